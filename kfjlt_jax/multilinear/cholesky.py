"""Small positive definite systems, one or a batch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.cpu import by_platform
from kfjlt_jax._numerics import adjoint, diagonal, matmul, plus_diagonal
from kfjlt_jax.multilinear.modes import padded

# Up to this size a GPU eliminates several times faster than it calls its library. Beyond it the
# steps take too long to compile.
_UNROLLED = 16
# A CPU eliminates so many rows together, once a matrix has over three times as many.
_BLOCK = 16


def definite(gram: jax.Array) -> jax.Array:
    """`gram`, shifted at the level of rounding so that a singular one is positive definite."""
    eps = float(jnp.finfo(gram.dtype).eps)
    return plus_diagonal(gram, 8 * eps * (diagonal(gram).sum(-1, keepdims=True) + eps))


@jax.custom_jvp
@jax.jit
def inverse_cholesky(gram: jax.Array) -> jax.Array:
    """L⁻¹ for `gram` = L Lᴴ."""
    if gram.shape[-1] > _UNROLLED:
        return by_platform(gram, cpu=_by_elimination, accelerator=_by_library)
    return by_platform(gram, cpu=_by_elimination, accelerator=_unrolled, tpu=_by_library)


def _by_library(gram: jax.Array) -> jax.Array:
    """A library gives NaN where rounding makes a pivot negative, so a stiffer copy goes along."""
    stiffer = plus_diagonal(gram, float(jnp.finfo(gram.dtype).eps) ** 0.5 * diagonal(gram))
    own, spare = lax.linalg.cholesky(jnp.stack([gram, stiffer]), symmetrize_input=False)
    root = jnp.where(jnp.isnan(own).any((-2, -1), keepdims=True), spare, own)
    identity = plus_diagonal(jnp.zeros_like(gram), 1.0)
    return lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)


def _by_elimination(gram: jax.Array) -> jax.Array:
    """At these sizes this is as fast as LAPACK, whose threads fight XLA's inside a loop, and whose
    batched calls can deadlock a small CPU (JAX 0.10).
    """
    if gram.shape[-1] > 3 * _BLOCK:
        return _by_blocks(gram)
    return lax.fori_loop(0, gram.shape[-1], _eliminate, gram)


def _by_blocks(gram: jax.Array) -> jax.Array:
    """Turns [G I] into [Lᴴ L⁻¹] a block of rows at a time, so the work is matrix products."""
    size = gram.shape[-1]
    length = size + -size % _BLOCK
    whole = padded(padded(gram, length), length, -2)
    identity = plus_diagonal(jnp.zeros_like(whole), 1.0)
    whole = plus_diagonal(whole, jnp.arange(length, dtype=np.int32) >= size)
    given = jnp.concatenate([whole, identity], -1)

    def extend(number: jax.Array, done: jax.Array) -> jax.Array:
        def block(x: jax.Array, axis: int) -> jax.Array:
            return lax.dynamic_slice_in_dim(x, number * _BLOCK, _BLOCK, axis)

        rows = block(given, -2) - matmul(adjoint(block(done, -1)), done)
        rows = matmul(_by_elimination(block(rows, -1)), rows)
        return lax.dynamic_update_slice_in_dim(done, rows, number * _BLOCK, -2)

    done = lax.fori_loop(0, length // _BLOCK, extend, jnp.zeros_like(given))
    return done[..., :size, length : length + size]


def _unrolled(matrix: jax.Array) -> jax.Array:
    """Two steps make a kernel. Each more would multiply the entries that it reads by four."""
    for j in range(matrix.shape[-1]):
        matrix = _eliminate(np.int32(j), matrix)
        matrix = lax.optimization_barrier(matrix) if j % 2 else matrix
    return matrix


@jax.jit
def _eliminate(j: jax.Array, matrix: jax.Array) -> jax.Array:
    """Left of column j the rows hold the inverse so far, and from it on what remains to factor."""

    def at_j(x: jax.Array, axis: int) -> jax.Array:
        return lax.dynamic_slice_in_dim(x, j, 1, axis, allow_negative_indices=False)

    j = jnp.asarray(j)  # with `jit` disabled a loop counts in Python
    i, k = (lax.broadcasted_iota(j.dtype, matrix.shape, matrix.ndim - n) for n in (2, 1))
    row, column = at_j(matrix, -2), at_j(matrix, -1)
    # Only rounding makes a pivot negative, and then its size serves as well.
    scale = lax.rsqrt(jnp.abs(at_j(row, -1).real)).astype(matrix.dtype)
    row = jnp.where(k == j, 1, row) * scale
    rest = jnp.where(k == j, 0, matrix) - jnp.where(i > j, column, 0) * scale * row
    return jnp.where(i == j, jnp.where(k <= j, row, 0), rest)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse = inverse_cholesky(*primals)
    change = matmul(matmul(inverse, tangents[0]), adjoint(inverse))
    return inverse, -matmul(jnp.tril(change) + jnp.tril(change, -1), inverse) / 2
