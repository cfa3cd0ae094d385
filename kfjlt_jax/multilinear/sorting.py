"""Sorts a sparse tensor's entries: on the host where the indices are known, ten times faster."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._numerics import scrambled


def known(indices: jax.Array) -> Any:
    """`indices` as a NumPy array, unless they are traced."""
    return indices if isinstance(indices, jax.core.Tracer) else np.asarray(jax.device_get(indices))


def in_parts(x: Any, parts: int) -> Any:
    """`x` as `(part, entry, ...)`, padded with zeros so that no part is empty."""
    size, xp = max(-(-len(x) // parts), 1), np if isinstance(x, np.ndarray) else jnp
    if size * parts > len(x):
        x = xp.pad(x, [(0, size * parts - len(x)), *[(0, 0)] * (x.ndim - 1)])
    return x.reshape(parts, size, *x.shape[1:])


def ascending(keys: Any) -> Any:
    """The stable order, along the last axis, of 32-bit `keys` that are not negative."""
    if isinstance(keys, jax.Array):
        places = jax.lax.broadcasted_iota(np.int32, keys.shape, keys.ndim - 1)
        return jax.lax.sort_key_val(keys, places)[1]
    # NumPy sorts plain words with vector instructions, so each key carries its place.
    words = keys.astype(np.uint64)
    words <<= np.uint64(32)
    words |= np.arange(keys.shape[-1], dtype=np.uint32)
    words.sort()
    return words.astype(np.int32)


def slice_orders(indices: Any, parts: int) -> list[Any]:
    """For each mode, the order `(part, entry)` that sorts each part's entries by it."""
    split = in_parts(indices, parts)
    return [ascending(split[..., mode]) for mode in range(indices.shape[1])]


def first_of_equals(indices: Any) -> Any:
    """For each row of `indices`, the number of the first that equals it, or None if all differ.

    Traced indices never give None.
    """
    if not isinstance(indices, jax.Array) and _hashes_differ(indices):
        return None
    xp: Any = jnp if isinstance(indices, jax.Array) else np
    order = places = xp.arange(len(indices), dtype=np.int32)
    for column in indices.T:
        order = order[ascending(column[order])]
    rows = indices[order]
    starts = xp.where((rows != xp.roll(rows, 1, axis=0)).any(1), places, 0)
    latest = np.maximum.accumulate if xp is np else jax.lax.cummax
    first = order[latest(starts)][ascending(order)]
    return None if xp is np and (first == places).all() else first


def hashes(indices: Any) -> Any:
    """A 32-bit word for each row of `indices`, the same from NumPy and from JAX."""
    words = indices[:, 0].astype(np.uint32)
    for k in range(1, indices.shape[1]):
        words = scrambled(words) + indices[:, k].astype(np.uint32)
    return words


def _hashes_differ(indices: np.ndarray) -> bool:
    words = np.zeros(len(indices), np.uint64)
    for column in indices.T:
        words *= np.uint64(0x9E3779B97F4A7C15)
        words += column.view(np.uint32)
    words.sort()
    return bool((words[1:] != words[:-1]).all())
