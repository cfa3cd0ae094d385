"""Gathers and scatters along a batch of vectors, or with `columns` along a matrix's columns."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.cpu import by_platform, chunk_size, computed_once
from kfjlt_jax._jax.linear_map import linear_map

Arrays = Sequence[jax.Array]

# A CPU's scatter runs through the batch for each index. This many entries stay in its first cache.
_NEAR = 2**13
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(x: jax.Array, rows: Arrays, columns: bool = False) -> jax.Array:
    """Entries `(..., m)` of the last `len(rows)` axes, at indices known to be in range."""
    return x.at[(*rows, ...) if columns else (..., *rows)].get(**_IN_RANGE)


def add_at(x: jax.Array, rows: Arrays, shape: Sequence[int], columns: bool = False) -> jax.Array:
    """The transpose of `take`: sums `(..., *shape)` of the entries of `x` that share an index."""
    if columns:
        return jnp.zeros_like(x, shape=(*shape, x.shape[-1])).at[*rows].add(x, **_IN_RANGE)
    batch = x.shape[: x.ndim - rows[0].ndim]

    def at_once(x: jax.Array) -> jax.Array:
        sums = jnp.zeros_like(x, shape=(*x.shape[: x.ndim - rows[0].ndim], *shape))
        return sums.at[..., *rows].add(x, **_IN_RANGE)

    count, most = math.prod(batch), max(1, _NEAR // (rows[0].size + math.prod(shape)))
    if jax.export.is_symbolic_dim(count) or count <= most:
        return at_once(x)

    def in_groups(x: jax.Array) -> jax.Array:
        vectors, size = x.reshape(count, *rows[0].shape), chunk_size(count, most)
        # XLA would copy all of `x`, only to move an axis of length 1.
        sums = jax.lax.map(at_once, vectors, batch_size=size if size > 1 else None)
        return sums.reshape(*batch, *shape)

    return by_platform(x, cpu=in_groups, accelerator=at_once)


def take_batch(x: jax.Array, rows: Arrays, columns: bool = False) -> jax.Array:
    """`take` for a large batch. Narrow unsigned indices are the cheapest to load and to clamp."""
    shape = x.shape[:-1] if columns else x.shape[-len(rows) :]
    rows = [computed_once(jnp.asarray(i).astype(np.min_scalar_type(max(shape)))) for i in rows]
    return take(x, rows, columns) if columns or x.ndim == len(rows) else _take_vectors(x, rows)


@jax.custom_jvp
def _take_vectors(x: jax.Array, rows: Arrays) -> jax.Array:
    """`take`, whose transpose is `add_at`."""
    return take(x, rows)


@_take_vectors.defjvp
def _take_vectors_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, rows), y = primals, _take_vectors(*primals)
    pull = functools.partial(add_at, shape=x.shape[-len(rows) :])
    return y, linear_map(lambda i, x: take(x, i), lambda i, y: pull(y, i), rows, tangents[0], y)
