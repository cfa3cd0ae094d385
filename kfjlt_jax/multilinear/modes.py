"""One array for each mode, and the same as a single array padded with zeros.

A stack `(d, R, n)` lets one piece of compiled code serve every mode. Where the modes are too uneven
for that, a sweep keeps the factors apart, and the functions that it needs take either form.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

Factors = tuple[jax.Array, ...]  # rows `(R, n_k)`, by mode
Shape = tuple[int, ...]


def replaced(items: Sequence, mode: int, item: object) -> tuple:
    return (*items[:mode], item, *items[mode + 1 :])


def without(items: Sequence, mode: int) -> tuple:
    return (*items[:mode], *items[mode + 1 :])


def padded(x: jax.Array, length: int, axis: int = -1) -> jax.Array:
    """`x` followed by zeros along `axis`."""
    ends = replaced([(0, 0, 0)] * x.ndim, axis % x.ndim, (0, length - x.shape[axis], 0))
    return lax.pad(x, jnp.zeros_like(x, shape=()), ends)


def stack(factors: Sequence[jax.Array]) -> jax.Array:
    length = max(f.shape[-1] for f in factors)
    return jnp.stack([padded(f, length) for f in factors])


def unstack(stacked: jax.Array | Factors, shape: Shape) -> Factors:
    if isinstance(stacked, tuple):
        return stacked
    return tuple(
        lax.slice_in_dim(lax.index_in_dim(stacked, k, keepdims=False), 0, n, axis=-1)
        for k, n in enumerate(shape)
    )


def of_mode(stacked: jax.Array | Factors, mode: Any) -> jax.Array:
    if isinstance(stacked, tuple):
        return stacked[mode]
    return lax.dynamic_index_in_dim(stacked, mode, keepdims=False, allow_negative_indices=False)


def with_mode(stacked: jax.Array | Factors, mode: Any, own: jax.Array) -> Any:
    if isinstance(stacked, tuple):
        return replaced(stacked, mode, own)
    return lax.dynamic_update_index_in_dim(stacked, own, mode, 0, allow_negative_indices=False)


def product_of_others(stacked: jax.Array, mode: jax.Array | int) -> jax.Array:
    """The entrywise product over every mode but `mode`, which may be traced."""
    first, *rest = (lax.index_in_dim(stacked, k, keepdims=False) for k in range(len(stacked)))
    product = jnp.where(mode == 0, 1, first)
    for k, own in enumerate(rest, 1):
        product = product * jnp.where(mode == k, 1, own)
    return product
