"""Kronecker products and mode products of plain arrays, in C order."""

import functools
import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.promotion import times
from kfjlt_jax._numerics import contract


def mode_products(tensor: jax.Array, matrices: Mapping[int, jax.Array]) -> jax.Array:
    """`tensor` with mode k multiplied by `matrices[k]`. What shrinks it most goes first."""
    for mode in sorted(matrices, key=lambda k: len(matrices[k]) / tensor.shape[k]):
        product = contract(matrices[mode], tensor, (1,), (mode,))
        tensor = jnp.moveaxis(product, 0, mode)
    return tensor


@bounded_jit
def kron_rows(factors: Sequence[jax.Array]) -> jax.Array:
    """Kronecker products along the last axis: arrays `(..., n_k)` to one array `(..., N)`."""

    def pair(a: jax.Array, b: jax.Array) -> jax.Array:
        outer = times(a[..., :, None], b[..., None, :])
        return outer.reshape(*outer.shape[:-2], a.shape[-1] * b.shape[-1])

    return functools.reduce(pair, factors)


def kron_columns(factors: Sequence[jax.Array]) -> jax.Array:
    """Kronecker products of columns: matrices `(n_k, R)` to one matrix `(N, R)`."""
    return functools.reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, a.shape[1]), factors)


def balanced_split(shape: Sequence[int]) -> int:
    """The k in 1..d-1 at which the unfolding `shape[:k]` by `shape[k:]` is closest to square."""
    splits = reversed(range(1, len(shape)))  # of two as good, the tall one multiplies faster
    return min(splits, key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))
