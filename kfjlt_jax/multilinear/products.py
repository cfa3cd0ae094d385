"""Passes over a whole tensor: its norm, its products with factors, and a model's residual.

On a mesh nothing is reshaped and each product contracts all its modes at once. Whichever mode is
sharded, devices then exchange only the result.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.cpu import chunk_size
from kfjlt_jax._jax.loop import any_in_batch
from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._numerics import abs2, binary_scale, matmul, safe_divide
from kfjlt_jax.cp.model import Factors, without
from kfjlt_jax.structured import balanced_split, kron_rows

_RESIDUAL_CHUNK = 2**20  # entries of the model that exist at once: a few megabytes stay in cache

Shared = dict[bool, jax.Array]  # the passes over the tensor that a sweep has made, by half


def contract(a: jax.Array, b: jax.Array, a_axes: Sequence[int], b_axes: Sequence[int]) -> Any:
    """Sum the products of `a` and `b` over these axes."""
    return lax.dot_general(a, b, ((a_axes, b_axes), ((), ())), precision=lax.Precision.HIGHEST)


def outer_rows(factors: Sequence[jax.Array]) -> jax.Array:
    """Each component's outer product: factors `(R, n_k)` to `(R, n_1, ..., n_d)`."""

    def extend(outer: jax.Array, factor: jax.Array) -> jax.Array:
        return outer[..., None] * jnp.expand_dims(factor, range(1, outer.ndim))

    return functools.reduce(extend, factors)


def contract_others(rows: jax.Array, tensor: jax.Array, mode: int) -> jax.Array:
    """`rows` `(R, *other modes)` times `tensor`, `(R, n_mode)`, with both ends on every device."""
    axes = range(1, tensor.ndim), without(range(tensor.ndim), mode)
    # Without the barrier the product itself is replicated, by gathering the tensor.
    product = lax.optimization_barrier(contract(replicated(rows, tensor), tensor, *axes))
    return replicated(product, tensor)


@jax.custom_jvp
def norm(tensor: jax.Array) -> jax.Array:
    """‖tensor‖ at any scale, in one pass unless the squares overflow or vanish."""
    squares = jnp.sum(abs2(tensor))
    info = jnp.finfo(squares.dtype)

    def rescaled() -> jax.Array:
        scale = binary_scale(jnp.max(jnp.abs(tensor)))
        return scale * jnp.sqrt(jnp.sum(abs2(tensor / scale)))

    safe = (squares > info.tiny**0.5) & (squares < info.max)
    return lax.cond(any_in_batch(~safe), rescaled, lambda: jnp.sqrt(squares))


@norm.defjvp
def _norm_jvp(primals: Any, tangents: Any) -> Any:
    value = norm(*primals)
    return value, jnp.sum((safe_divide(primals[0], value).conj() * tangents[0]).real)


def mttkrp(
    tensor: jax.Array, factors: Factors, mode: int, sharded: bool, shared: Shared | None = None
) -> jax.Array:
    """`tensor` contracted with each component in every mode but one: `(R, n_mode)`.

    The modes are split in two halves, and the pass over the tensor contracts the half without
    `mode`. It is the same for every mode of a half, so a sweep, which takes the modes in order,
    keeps it in `shared` and makes two passes.
    """
    if sharded:
        return contract_others(outer_rows(without(factors, mode)), tensor, mode)
    split, shared = balanced_split(tensor.shape), {} if shared is None else shared
    late = mode >= split
    own, other = (factors[split:], factors[:split]) if late else (factors[:split], factors[split:])
    if late not in shared:
        shared[late] = contract_end(kron_rows(other), tensor, leading=late)
    return _reduce(shared[late], own, mode - split if late else mode)


def contract_end(rows: jax.Array, tensor: jax.Array, leading: bool) -> jax.Array:
    """`rows` times the leading modes of `tensor`, or else its trailing ones: `(R, the rest)`."""
    if leading:
        return matmul(rows, tensor.reshape(rows.shape[1], -1))
    matrix = tensor.reshape(-1, rows.shape[1])
    if matrix.shape[0] >= matrix.shape[1]:
        return contract(rows, matrix, (1,), (1,))
    # On a wide matrix the rank-first product is several times slower than this one.
    return matmul(matrix, lax.optimization_barrier(rows.T)).T


def _reduce(partial: jax.Array, factors: Factors, mode: int) -> jax.Array:
    """Contract `(R, N)` with every factor of its half except the one at `mode`."""
    rank, size = factors[mode].shape
    if before := factors[:mode]:
        left = kron_rows(before)
        partial = matmul(left[:, None], partial.reshape(rank, left.shape[1], -1))[:, 0]
    if after := factors[mode + 1 :]:
        partial = matmul(partial.reshape(rank, size, -1), kron_rows(after)[..., None])[..., 0]
    return partial


def _whole_residual(tensor: jax.Array, mask: Any, scale: jax.Array, factors: Factors) -> jax.Array:
    longest = max(range(tensor.ndim), key=tensor.shape.__getitem__)
    left, right = replicated((outer_rows(without(factors, longest)), factors[longest]), tensor)
    model = contract(left, right, (0,), (0,))
    return _squares(tensor / scale - jnp.moveaxis(model, -1, longest), mask)


def _squares(gap: jax.Array, mask: jax.Array | None) -> jax.Array:
    return jnp.sum(abs2(gap) if mask is None else abs2(gap) * mask)


@jax.custom_jvp
def _chunked_residual(tensor: jax.Array, mask: Any, scale: jax.Array, factors: Factors) -> Any:
    split = balanced_split(tensor.shape)
    sides = [kron_rows(factors[:split]).T, kron_rows(factors[split:])]
    shape = (len(sides[0]), sides[1].shape[1])
    axis = int(shape[1] > shape[0])
    width = chunk_size(shape[axis], _RESIDUAL_CHUNK // shape[1 - axis])

    def part(start: Any, size: int) -> jax.Array:
        def cut(x: jax.Array) -> jax.Array:
            return lax.dynamic_slice_in_dim(x, start, size, axis)

        model = matmul(*(cut(side) if k == axis else side for k, side in enumerate(sides)))
        observed = None if mask is None else cut(mask.reshape(shape))
        return _squares(cut(tensor.reshape(shape)) / scale - model, observed)

    count, rest = divmod(shape[axis], width)
    if count == 1:
        return part(0, shape[axis])
    zero = jnp.zeros((), scale.dtype)
    total = lax.fori_loop(0, count, lambda i, total: total + part(i * width, width), zero)
    return total + part(count * width, rest) if rest else total


@_chunked_residual.defjvp
def _chunked_residual_jvp(primals: Any, tangents: Any) -> Any:
    # Transposing the loop would cost a pass over the tensor for each chunk.
    return _chunked_residual(*primals), jax.jvp(_whole_residual, primals, tangents)[1]


def residual(
    tensor: jax.Array, mask: jax.Array | None, scale: jax.Array, factors: Factors, sharded: bool
) -> jax.Array:
    """‖tensor / scale − Σ outer products‖² over the observed entries, free of cancellation."""
    return (_whole_residual if sharded else _chunked_residual)(tensor, mask, scale, factors)
