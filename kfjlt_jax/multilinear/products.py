"""Passes over a whole tensor: its norm, and its products with factors (MTTKRP).

On a mesh nothing is reshaped and each product contracts all its modes at once. Whichever mode is
sharded, devices then exchange only the result.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.loop import any_in_batch
from kfjlt_jax._jax.placement import on_auto_axes, replicated
from kfjlt_jax._numerics import abs2, binary_scale, contract, matmul, safe_divide, scaled
from kfjlt_jax.kronecker import balanced_split, kron_rows
from kfjlt_jax.multilinear.modes import Factors, Shape, padded, without


def outer_rows(factors: Sequence[jax.Array]) -> jax.Array:
    """Each component's outer product: factors `(R, n_k)` to `(R, n_1, ..., n_d)`."""

    def extend(outer: jax.Array, factor: jax.Array) -> jax.Array:
        return outer[..., None] * jnp.expand_dims(factor, range(1, outer.ndim))

    return functools.reduce(extend, factors)


def design_rows(factors: Sequence[jax.Array]) -> jax.Array:
    """`kron_rows` of factors `(R, n_k)`, by matrix products over an axis of two, one of them zero.

    XLA's own loop is ten times slower unless the last length is a multiple of the vector width,
    and it computes the factors again for each entry.
    """

    def pair(a: jax.Array, b: jax.Array) -> jax.Array:
        return matmul(padded(a[:, :, None], 2), padded(b[:, None], 2, axis=1)).reshape(len(a), -1)

    left = list(factors)
    while len(left) > 1:  # the smallest product first
        k = min(range(len(left) - 1), key=lambda k: left[k].shape[1] * left[k + 1].shape[1])
        left[k : k + 2] = [pair(left[k], left[k + 1])]
    return left[0]


def contract_modes(rows: jax.Array, tensor: jax.Array, modes: Sequence[int]) -> jax.Array:
    """`rows` `(R, *modes)` times `tensor`, `(R, *the rest)`, with both ends on every device."""
    product = contract(replicated(rows, tensor), tensor, range(1, rows.ndim), modes)
    # Without the barrier the product itself is replicated, by gathering the tensor.
    return replicated(lax.optimization_barrier(product), tensor)


def contract_others(rows: jax.Array, tensor: jax.Array, mode: int) -> jax.Array:
    """`contract_modes` over every mode but one."""
    return contract_modes(rows, tensor, without(range(tensor.ndim), mode))


@jax.custom_jvp
def norm(tensor: jax.Array) -> jax.Array:
    """‖tensor‖ at any scale, in one pass unless the squares overflow or vanish."""
    squares = jnp.sum(abs2(tensor))
    info = jnp.finfo(squares.dtype)

    def rescaled() -> jax.Array:
        scale = binary_scale(jnp.max(jnp.abs(tensor)))
        return scale * jnp.sqrt(jnp.sum(abs2(scaled(tensor, 1 / scale))))

    safe = (squares > float(info.tiny) ** 0.5) & (squares < float(info.max))
    return lax.cond(any_in_batch(~safe), rescaled, lambda: jnp.sqrt(squares))


@norm.defjvp
def _norm_jvp(primals: Any, tangents: Any) -> Any:
    value = norm(*primals)
    direction = safe_divide(primals[0], value.astype(primals[0].dtype))
    return value, jnp.sum((direction.conj() * tangents[0]).real)


def unit_and_total(size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A power of two near a norm, and the squared norm in that unit."""
    scale = binary_scale(size)
    return scale, (size / scale) ** 2


@Quick
def scale_and_total(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    return unit_and_total(on_auto_axes(norm, values))


def halves(shape: Shape) -> tuple[range, range]:
    """The modes on either side of the unfolding that is closest to square."""
    split = balanced_split(shape)
    return range(split), range(split, len(shape))


def contract_end(rows: jax.Array, tensor: jax.Array, leading: bool, sharded: bool) -> jax.Array:
    """`rows` times the leading modes of `tensor`, or else its trailing ones: `(R, the rest)`."""
    if sharded:
        sizes = itertools.accumulate(tensor.shape[:: 1 if leading else -1], operator.mul)
        count = list(sizes).index(rows.shape[1]) + 1
        modes = range(count) if leading else range(tensor.ndim - count, tensor.ndim)
        rows = rows.reshape(-1, *(tensor.shape[k] for k in modes))
        return contract_modes(rows, tensor, modes).reshape(len(rows), -1)
    if leading:
        return matmul(rows, tensor.reshape(rows.shape[1], -1))
    matrix = tensor.reshape(-1, rows.shape[1])
    if matrix.shape[0] >= matrix.shape[1]:
        return contract(rows, matrix, (1,), (1,))
    # On a wide matrix the rank-first product is several times slower than this one.
    return matmul(matrix, lax.optimization_barrier(rows.T)).T


def _from_the_end(factors: Factors) -> list[Factors]:
    """The groups in which to contract these modes. The first goes alone if it is most of them:
    that shrinks the tensor most, and is one product for all the short modes after it."""
    lengths = [rows.shape[1] for rows in factors]
    if len(factors) > 1 and lengths[0] > math.prod(lengths[1:]):
        return [factors[:1], factors[1:]]
    return [factors] if factors else []


def reduce_half(partial: jax.Array, factors: Factors, mode: int) -> jax.Array:
    """Contract each row of `(R, N)` with its own component in every mode but `mode`."""
    rank = len(partial)
    for group in _from_the_end(factors[:mode]):
        left = kron_rows(group)
        partial = matmul(left[:, None], partial.reshape(rank, left.shape[1], -1))[:, 0]
    for group in _from_the_end(factors[:mode:-1]):
        right = kron_rows(group[::-1])
        partial = matmul(partial.reshape(rank, -1, right.shape[1]), right[..., None])[..., 0]
    return partial


def mttkrp(
    tensor: Any,
    factors: Factors,
    mode: int,
    sharded: bool,
    read: Callable[..., jax.Array] = contract_end,
) -> jax.Array:
    """`tensor` contracted with each component in every mode but one, `(R, n_mode)`.

    The pass over the tensor, which `read` makes, contracts the half of the modes without `mode`.
    It is the same for every mode of a half, and XLA computes it once. So a sweep makes two passes.
    """
    if sharded:
        return contract_others(outer_rows(without(factors, mode)), tensor, mode)
    sides = halves(tensor.shape)
    late = mode in sides[1]
    own, other = sides[late], sides[not late]
    partial = read(design_rows([factors[k] for k in other]), tensor, late, sharded)
    return reduce_half(partial, factors[own.start : own.stop], mode - own.start)


def mttkrps(factors: Factors, tensor: jax.Array, sharded: bool) -> Factors:
    """The MTTKRP of every mode, by two passes."""
    return tuple(mttkrp(tensor, factors, mode, sharded) for mode in range(tensor.ndim))
