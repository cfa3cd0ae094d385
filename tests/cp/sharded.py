"""Fits and compresses sharded tensors on four host devices, and prints what happened as JSON.

`test_sharding` runs it in a process of its own, since the number of devices is fixed at start-up.
"""

import json
import math
import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import kfjlt_jax as kf
from tests.cp.reference import KEY, best_error, error, noisy_cp
from tests.sketches.sharded import COLLECTIVE, exchanged, relative_error

SHAPE, RANK, ROWS = (96, 80, 88), 2, 24


def sweep_exchange(x, **options):
    """The entries of all the arrays that devices exchange in one sweep."""
    state = kf.cp_als_init(KEY, x, RANK, init="random", **options)
    compiled = jax.jit(lambda state: kf.cp_als_sweep(state)._iterate).lower(state).compile()
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(COLLECTIVE, compiled.as_text())))
    return sum(math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes)


def placed(X, kind, mode):
    mesh = jax.make_mesh((4,), ("d",), (kind,))
    return jax.device_put(X, NamedSharding(mesh, PartitionSpec(*[None] * mode, "d")))


def main():
    X, factors = noisy_cp(SHAPE, RANK)
    mask = np.random.default_rng(0).random(SHAPE) < 0.8
    whole, seen = kf.compress(KEY, X, ROWS), []
    cases = [(AxisType.Auto, None), (AxisType.Explicit, mask), (AxisType.Auto, None)]
    for mode, (kind, observed) in enumerate(cases):
        x, m = placed(X, kind, mode), None if observed is None else placed(observed, kind, mode)
        fit = jax.jit(lambda x, m: kf.cp_als(KEY, x, RANK, mask=m, sketch_size=ROWS))
        fit = fit.lower(x, m).compile()
        compress = jax.jit(lambda x: kf.compress(KEY, x, ROWS)).lower(x).compile()
        pairs = zip(compress(x)._fibres, whole._fibres, strict=True)
        true = error(X, fit(x, m).cp, True if observed is None else observed)
        seen.append({
            "error ratio": true / best_error(X, factors, observed),
            "reported ratio": float(fit(x, m).rel_error) / true,
            "fit": exchanged(fit),
            "compress": exchanged(compress),
            "compress gap": max(relative_error(a, np.array(b)) for a, b in pairs),
            "sweep": sweep_exchange(x, sketch_size=ROWS),
            "exact sweep": sweep_exchange(x, sketch="exact"),
        })  # fmt: skip
    print(json.dumps(seen))


if __name__ == "__main__":
    main()
