"""Small positive definite systems, one or a batch."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.cpu import by_platform
from kfjlt_jax._numerics import adjoint, diagonal, matmul, plus_diagonal

# Up to this size a GPU eliminates several times faster than it calls its library. Beyond it the
# steps take too long to compile.
_UNROLLED = 16
# Columns that a CPU eliminates together: the most of which a matrix has over three. Each block
# costs a pass over the matrix, and its pivot is eliminated by the smaller blocks.
_BLOCKS = 64, 16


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
    size = gram.shape[-1]
    if not (block := next((block for block in _BLOCKS if size > 3 * block), 0)):
        return lax.fori_loop(0, size, _eliminate, gram)
    spare = -size % block
    whole = jnp.pad(gram, [(0, 0)] * (gram.ndim - 2) + [(0, spare)] * 2)
    whole = plus_diagonal(whole, jnp.arange(size + spare, dtype=np.int32) >= size)
    step = functools.partial(_eliminate_block, block)
    return lax.fori_loop(0, (size + spare) // block, step, whole)[..., :size, :size]


def _eliminate_block(block: int, number: jax.Array, matrix: jax.Array) -> jax.Array:
    """`_eliminate` for a block of columns, whose work is then matrix products."""
    j = jnp.asarray(number).astype(np.int32) * block
    rows, columns = (lax.dynamic_slice_in_dim(matrix, j, block, axis) for axis in (-2, -1))
    pivot = _by_elimination(lax.dynamic_slice_in_dim(rows, j, block, -1))
    rows = lax.dynamic_update_slice_in_dim(matmul(pivot, rows), pivot, j, -1)
    i, k = (lax.broadcasted_iota(np.int32, matrix.shape, matrix.ndim - n) for n in (2, 1))
    below = jnp.where(i[..., :block] >= j + block, matmul(columns, adjoint(pivot)), 0)
    rest = jnp.where((k >= j) & (k < j + block), 0, matrix) - matmul(below, rows)
    done = jnp.where(k[..., :block, :] < j + block, rows, 0)
    return lax.dynamic_update_slice_in_dim(rest, done, j, -2)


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
