"""Numerical guards, each with its reason."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._dot import dot

einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)

Axis = int | tuple[int, ...] | None


def matmul(a: Any, b: Any) -> jax.Array:
    """`a @ b` at full precision."""
    if a.dtype != b.dtype or a.shape[:-2] != b.shape[:-2]:  # promotion or broadcasting
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    batch = range(a.ndim - 2)
    return dot(a, b, (*batch, -1, -2)[-a.ndim :], (*batch, -2, -3)[: b.ndim], (-2,))


def contract(a: Any, b: Any, a_axes: Sequence[int], b_axes: Sequence[int]) -> Any:
    """Sum the products of `a` and `b` over these axes."""
    if a.dtype != b.dtype:
        return jnp.tensordot(a, b, (list(a_axes), list(b_axes)), precision=lax.Precision.HIGHEST)
    shared = dict(zip(b_axes, a_axes, strict=True))
    return dot(a, b, range(a.ndim), [shared.get(k, a.ndim + k) for k in range(b.ndim)], a_axes)


def scrambled(words: Any) -> Any:
    """The finaliser of MurmurHash3: a bijection of 32-bit words in which each bit affects all."""
    words = (words ^ words >> 16) * np.uint32(0x85EBCA6B)
    words = (words ^ words >> 13) * np.uint32(0xC2B2AE35)
    return words ^ words >> 16


def abs2(x: jax.Array) -> jax.Array:
    """|x|², smooth at zero, where the derivative of `abs` is not."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def diagonal(matrix: jax.Array) -> jax.Array:
    """The real part of small matrices' diagonals, by a strided slice and so with no gather."""
    *batch, _, size = matrix.shape
    return lax.slice_in_dim(matrix.reshape(*batch, size * size), 0, None, size + 1, -1).real


def scaled(x: jax.Array, factor: jax.Array | float) -> jax.Array:
    """`x` times real numbers. The cast lets complex `x` pass under strict type promotion."""
    return x * jnp.asarray(factor).astype(x.dtype)


def adjoint(matrix: jax.Array) -> jax.Array:
    return jnp.matrix_transpose(matrix).conj()


def plus_diagonal(matrix: jax.Array, values: jax.Array | float) -> jax.Array:
    """`matrix` with `values`, which broadcast to its diagonals `(..., R)`, added there."""
    i, k = (lax.broadcasted_iota(jnp.int32, matrix.shape, matrix.ndim - n) for n in (2, 1))
    values = lax.convert_element_type(values, matrix.dtype)
    axes = range(matrix.ndim - 1 - values.ndim, matrix.ndim - 1)
    return lax.select(i == k, matrix + lax.broadcast_in_dim(values, matrix.shape, axes), matrix)


def gram_of(a: jax.Array, b: jax.Array | None = None) -> jax.Array:
    """conj(a) · bᵀ for rows `(..., R, n)`. By default `b` is `a`."""
    batch = range(a.ndim - 2)
    return dot(a.conj(), a if b is None else b, (*batch, -1, -2), (*batch, -3, -2), (-2,))


def row_dots(a: jax.Array, b: jax.Array) -> jax.Array:
    """Re Σ conj(a) · b along each row."""
    return jnp.sum((a.conj() * b).real, axis=-1)


def row_squares(rows: jax.Array) -> jax.Array:
    return row_dots(rows, rows)


def cancels(difference: jax.Array, terms: jax.Array) -> jax.Array:
    """Whether a `difference` of `terms` this large has fewer than about three digits left."""
    return difference < 2000 * float(jnp.finfo(difference.dtype).eps) * terms


def safe_sqrt(x: jax.Array) -> jax.Array:
    """√max(x, 0), with derivative 0 and not infinity at 0. NaN stays NaN."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def safe_divide(x: jax.Array, y: jax.Array) -> jax.Array:
    """x / y, and 0 with derivative 0 where y is 0."""
    zero = y == 0
    return jnp.where(zero, 0, x / jnp.where(zero, 1, y))


def binary_scale(magnitude: jax.Array) -> jax.Array:
    """A power of two near `magnitude`, or 1 for 0 and for non-finite values.

    Dividing by it is exact, and keeps squares from overflowing or vanishing. It is piecewise
    constant, so it carries no derivative.
    """
    magnitude = lax.stop_gradient(magnitude)
    info = jnp.finfo(magnitude.dtype)
    bits = jnp.uint32 if info.bits == 32 else jnp.uint64
    usable = jnp.isfinite(magnitude) & (magnitude > 0)
    # The upper limit keeps the reciprocal a normal number: XLA flushes the others to zero.
    clipped = jnp.clip(jnp.where(usable, magnitude, 1), info.tiny, 1 / info.tiny)
    exponent = lax.bitcast_convert_type(clipped, bits) >> info.nmant << info.nmant
    return lax.bitcast_convert_type(exponent, magnitude.dtype)


def safe_norm(x: jax.Array, axis: Axis = None, keepdims: bool = False) -> jax.Array:
    """The 2-norm over `axis`, right at any scale, and with derivative 0 at 0."""
    scale = binary_scale(jnp.max(jnp.abs(lax.stop_gradient(x)), axis, keepdims=True))
    norm = scale * safe_sqrt(jnp.sum(abs2(x / scale.astype(x.dtype)), axis, keepdims=True))
    return norm if keepdims else jnp.squeeze(norm, axis)


def eigenvector_turn(change: jax.Array, gaps: jax.Array, tied: jax.Array) -> jax.Array:
    """The skew matrix by which eigenvectors follow a matrix, which in their basis changes by
    `change` plus its adjoint. Those whose eigenvalues are `tied` have no derivative, and stay."""
    weights = safe_divide(jnp.ones_like(gaps), jnp.where(tied, 0, gaps))
    return scaled(change + adjoint(change), weights)
