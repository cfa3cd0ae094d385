"""Decomposes sharded tensors on four host devices, and prints what happened as JSON.

`test_transformations` runs it in a process of its own, since the number of devices is fixed at
start-up.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import kfjlt_jax as kf
from tests.cp.sharded import placed
from tests.sketches.sharded import exchanged
from tests.tucker.reference import KEY, RANKS, dense, error, gap, hooi, planted

X = planted((96, 80, 88))
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit


def ratio(model):
    return {"error ratio": error(X, model) / error(X, hooi(X, RANKS, 3))}


def eager(kind, mode):
    return ratio(kf.tucker(KEY, placed(X, kind, mode), RANKS).tucker)


def replicated(kind, mode):
    whole = NamedSharding(placed(X, kind, mode).sharding.mesh, PartitionSpec())
    return ratio(kf.tucker(KEY, jax.device_put(X, whole), RANKS).tucker)


def one_device(kind, mode):
    split = NamedSharding(jax.make_mesh((1,), ("d",), (kind,)), PartitionSpec("d"))
    return ratio(kf.tucker(KEY, jax.device_put(X, split), RANKS).tucker)


def blocks_with_a_placed_key(kind, mode):
    key = jax.device_put(KEY, NamedSharding(placed(X, kind, mode).sharding.mesh, PartitionSpec()))
    return ratio(kf.tucker(key, X, RANKS, max_memory=X.nbytes).tucker)


def compiled(kind, mode):
    x = placed(X, kind, mode)
    fit = jax.jit(lambda x: kf.tucker(KEY, x, RANKS)).lower(x).compile()
    return ratio(fit(x).tucker) | {"exchanged share": exchanged(fit) / X.size}


def energy(x):
    model = kf.tucker(KEY, x, RANKS).tucker
    return jnp.sum(model.core**2) / 2, model


def gradient(kind, mode):
    x = placed(X, kind, mode)
    with jax.set_mesh(x.sharding.mesh):
        found, model = jax.jit(jax.grad(energy, has_aux=True))(x)
    return ratio(model) | {"gradient gap": gap(found, dense(*model))}


def sparse(kind, mode):
    indices, values = (placed(x, kind, mode) for x in (np.argwhere(X + np.inf), X.ravel()))
    return ratio(kf.tucker(KEY, kf.Sparse(indices, values, X.shape), RANKS).tucker)


def mapped(kind, mode):
    batch, split = placed(np.stack([X] * 4), kind, mode), PartitionSpec("d")
    each = jax.vmap(jax.grad(energy, has_aux=True))
    each = jax.shard_map(each, mesh=batch.sharding.mesh, in_specs=split, out_specs=split)
    found, model = jax.tree.map(lambda x: np.asarray(x)[3], jax.jit(each)(batch))
    return ratio(model) | {"gradient gap": gap(found, dense(*model))}


CASES = {
    "few": [(compiled, EXPLICIT, 1)],
    "rest": [
        (eager, AUTO, 2),
        (eager, EXPLICIT, 0),
        (replicated, EXPLICIT, 0),
        (one_device, EXPLICIT, 0),
        (blocks_with_a_placed_key, EXPLICIT, 0),
        (compiled, AUTO, 0),
        (compiled, AUTO, 1),
        (compiled, AUTO, 2),
        (gradient, EXPLICIT, 2),
        (sparse, AUTO, 0),
        (sparse, EXPLICIT, 0),
        (mapped, EXPLICIT, 0),
    ],
}

if __name__ == "__main__":
    cases = CASES[sys.argv[1]]
    print(json.dumps({f"{f.__name__}, {kind}, {mode}": f(kind, mode) for f, kind, mode in cases}))
