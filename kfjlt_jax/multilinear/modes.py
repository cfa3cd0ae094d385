"""One array for each mode, and the same as a stack `(d, R, n)` that is padded with zeros.

Work that treats every mode alike, such as finding bases, compiles once for a stack.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax

Factors = tuple[jax.Array, ...]  # rows `(R, n_k)`, by mode
Shape = tuple[int, ...]

_LONG = 2**18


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


def unstack(stacked: jax.Array, shape: Shape) -> Factors:
    return tuple(
        lax.slice_in_dim(lax.index_in_dim(stacked, k, keepdims=False), 0, n, axis=-1)
        for k, n in enumerate(shape)
    )


def is_long(shape: Shape) -> bool:
    """Whether padding, to a stack or to empty slots, costs more than the compiling it saves."""
    return max(shape) > _LONG


def by_stacks(f: Callable[[slice], jax.Array], shape: Shape) -> Factors:
    """Each mode's array, where `f` gives the stack of some modes. Long modes go one at a time."""
    parts = [slice(k, k + 1) for k in range(len(shape))] if is_long(shape) else [slice(None)]
    return tuple(own for modes in parts for own in unstack(f(modes), shape[modes]))


def products_of_others(stacked: jax.Array) -> jax.Array:
    """For each mode of a stack, the entrywise product of all the other modes' arrays."""
    modes = lax.broadcasted_iota(jnp.int32, stacked.shape, 0)
    terms = (jnp.where(modes == k, 1, stacked[k, None]) for k in range(len(stacked)))
    return functools.reduce(jnp.multiply, terms)
