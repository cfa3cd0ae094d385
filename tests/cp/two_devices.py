"""Prints, as JSON, how far fits on two host devices are from closed forms.

`test_settings` runs it in a process of its own, since the number of devices is fixed at start-up.
"""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import kfjlt_jax as kf
from tests.cp.reference import KEY, dense, error, noisy_cp
from tests.cp.test_search import thin


def energy(key, X, **options):
    model = kf.cp_als(key, X, 2, **options).cp.to_dense()
    return jnp.sum(model**2) / 2, model


def gap(found, expected):
    return float(
        np.linalg.norm(np.subtract(*map(np.asarray, (found, expected)))) / np.linalg.norm(expected)
    )


def main():
    mesh, split = jax.make_mesh((2,), ("d",)), PartitionSpec("d")
    X = np.stack([noisy_cp((6, 4, 8), 2, seed=seed)[0] for seed in range(2)])
    batch = jax.device_put((jax.random.split(KEY), X), NamedSharding(mesh, split))
    each = functools.partial(jax.shard_map, mesh=mesh, in_specs=split, out_specs=split)

    def gradients(**options):
        return jax.vmap(jax.grad(functools.partial(energy, **options), 1, has_aux=True))

    def of_one_tensor(x):
        weights, factors = kf.cp_als(KEY, x, 2).cp
        inner = functools.reduce(jnp.multiply, (f.T @ f for f in factors))
        return weights @ inner @ weights / 2, (weights, factors)

    across = NamedSharding(mesh, PartitionSpec(None, "d"))
    hard, rank, _, _ = thin()
    with jax.set_mesh(mesh):
        gradient, model = jax.jit(jax.grad(of_one_tensor, has_aux=True))(
            jax.device_put(X[0], across)
        )
    gaps = {
        "shard_map": gap(*jax.jit(each(gradients()))(*batch)),
        "shard_map, unrolled": gap(*jax.jit(each(gradients(max_sweeps=20)))(*batch)),
        "a sharded batch": gap(*jax.jit(gradients())(*batch)),
        "a sharded tensor": gap(gradient, dense(*model)),
        "the search": error(hard, kf.cp_als(KEY, jax.device_put(hard, across), rank).cp),
    }
    print(json.dumps(gaps))


if __name__ == "__main__":
    main()
