"""Single entries of a CP model, from its factors `(n_k, R)`."""

import functools
import operator
from collections.abc import Sequence

import jax

from kfjlt_jax._jax.steps import map_in_steps
from kfjlt_jax._numerics import matmul

_CHUNK = 2**14  # entries whose rows exist at once on a CPU


def row_products(factors: Sequence[jax.Array], indices: jax.Array) -> jax.Array:
    """Rows `(m, R)` of the Khatri-Rao product, at `indices` `(d, m)` that are in bounds."""
    rows = (
        f.at[i].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for f, i in zip(factors, indices, strict=True)
    )
    return functools.reduce(operator.mul, rows)


def model_entries(
    weights: jax.Array, factors: Sequence[jax.Array], indices: jax.Array
) -> jax.Array:
    """The entries at `indices` `(count, d)`, which are in bounds."""

    def entries(own: jax.Array) -> jax.Array:
        return matmul(row_products(factors, own.T), weights)

    return map_in_steps(entries, indices, len(weights), _CHUNK * len(weights))
