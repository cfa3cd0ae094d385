"""Fits sparse tensors whose entries are split over four host devices, and prints JSON.

`test_sharding` runs it in a process of its own, since the number of devices is fixed at start-up.
"""

import json

import jax
import numpy as np
from jax.sharding import AxisType

import kfjlt_jax as kf
from tests.cp.reference import KEY, SHAPE, als, dense, noisy_cp
from tests.cp.sharded import RANK, placed, sweep_exchange
from tests.cp.test_sparse import listed, relative


def main():
    X, factors = noisy_cp(rank=RANK)
    seen = np.random.default_rng(0).permutation(X.size).reshape(SHAPE) < 8000
    x, found = listed(X, seen), {}
    for kind, mask in [(AxisType.Auto, None), (AxisType.Explicit, "stored")]:
        split = jax.tree.map(lambda own, kind=kind: placed(own, kind, 0), x)
        expected = dense(*als(X * seen, factors, mask=seen if mask else None))
        found[str(mask)] = {
            "gap": relative(dense(*kf.cp_als(KEY, split, RANK, mask=mask).cp), expected),
            "sweep": sweep_exchange(split, mask=mask),
        }
        counts = listed(np.round(np.abs(X)), seen)
        split = jax.tree.map(lambda own, kind=kind: placed(own, kind, 0), counts)
        whole, apart = (kf.cp_als(KEY, own, 1, loss="poisson").cp for own in (counts, split))
        found[str(mask)]["Poisson gap"] = relative(dense(*apart), dense(*whole))
    print(json.dumps(found))


if __name__ == "__main__":
    main()
