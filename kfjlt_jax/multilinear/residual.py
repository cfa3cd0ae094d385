"""A tensor less a CP model, reduced without forming the difference."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.cpu import chunk_size
from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._jax.turns import sparse_jvp
from kfjlt_jax._numerics import abs2, matmul, scaled
from kfjlt_jax.multilinear.modes import Factors, Shape, without
from kfjlt_jax.multilinear.products import contract, contract_end, halves, outer_rows
from kfjlt_jax.structured import kron_rows

_CHUNK = 2**20  # entries that exist at once: a few megabytes stay in cache

Cut = Callable[[jax.Array], jax.Array]


class Difference(NamedTuple):
    """(`tensor` / `scale` − the sum of the `factors`' outer products) · `mask`, if there is one."""

    tensor: jax.Array
    scale: jax.Array
    factors: Factors
    mask: jax.Array | None = None

    def formed(self) -> jax.Array:
        longest = max(range(self.tensor.ndim), key=self.tensor.shape.__getitem__)
        sides = outer_rows(without(self.factors, longest)), self.factors[longest]
        left, right = replicated(sides, self.tensor)
        model = jnp.moveaxis(contract(left, right, (0,), (0,)), -1, longest)
        return self._less(model, lambda x: x)

    def chunks(self) -> Callable[[Cut], jax.Array]:
        """From a `Cut` of the balanced unfolding to that part of the difference."""
        left, right = (kron_rows([self.factors[k] for k in half]) for half in halves(self.shape))
        shape = unfolded(self.shape)

        def chunk(cut: Cut) -> jax.Array:
            model = matmul(left.T, cut(right)) if _axis(shape) else matmul(cut(left.T), right)
            return self._less(model, lambda x: cut(x.reshape(shape)))

        return chunk

    @property
    def shape(self) -> Shape:
        return self.tensor.shape

    def _less(self, model: jax.Array, cut: Cut) -> jax.Array:
        gap = scaled(cut(self.tensor), 1 / self.scale) - model
        return gap if self.mask is None else scaled(gap, cut(self.mask))


def unfolded(shape: Shape) -> tuple[int, int]:
    rows, columns = (math.prod(shape[k] for k in half) for half in halves(shape))
    return rows, columns


def _axis(shape: tuple[int, int]) -> int:
    """The axis of a matrix along which it is cut."""
    return int(shape[1] > shape[0])


def fold_chunks(shape: Shape, add: Callable[[Any, Cut, Any], Any], total: Any) -> Any:
    """`total = add(total, cut, start)` for each chunk of the balanced unfolding of `shape`.

    `cut` takes the chunk from a matrix, and `start` is its first row and column. Given the whole
    matrix at once, XLA would store every intermediate in full.
    """
    sides = unfolded(shape)
    axis = _axis(sides)
    width = chunk_size(sides[axis], min(_CHUNK, max(math.prod(shape) // 16, 2**16)) // min(sides))

    def part(total: Any, first: jax.Array, size: int) -> Any:
        def cut(x: jax.Array) -> jax.Array:
            return lax.dynamic_slice_in_dim(x, first, size, axis, allow_negative_indices=False)

        return add(total, cut, (0 * first, first) if axis else (first, 0 * first))

    count, rest = divmod(sides[axis], width)
    total = lax.fori_loop(0, count, lambda i, total: part(total, i * width, width), total)
    return part(total, jnp.asarray(count * width), rest) if rest else total


def _formed_squares(difference: Difference) -> jax.Array:
    return jnp.sum(abs2(difference.formed()))


@jax.custom_jvp
@jax.jit
def _chunked_squares(difference: Difference) -> jax.Array:
    chunk, zero = difference.chunks(), jnp.zeros_like(difference.scale)
    return fold_chunks(difference.shape, lambda sum, cut, _: sum + abs2(chunk(cut)).sum(), zero)


@functools.partial(_chunked_squares.defjvp, symbolic_zeros=True)
def _chunked_squares_jvp(primals: Any, tangents: Any) -> Any:
    # Transposing the loop would cost a pass over the tensor for each chunk.
    return _chunked_squares(*primals), sparse_jvp(_formed_squares, primals, tangents)[1]


def squared_norm(difference: Difference, sharded: bool) -> jax.Array:
    """The squared error of the model, free of cancellation."""
    whole = sharded or difference.tensor.size <= _CHUNK
    return (_formed_squares if whole else _chunked_squares)(difference)


def side_sums(
    shape: Shape, chunk: Callable[[Cut], jax.Array], like: jax.Array, largest: bool = False
) -> Factors:
    """The row and column sums of a nonnegative unfolding, or the `largest` entries."""
    reduce, combine = (jnp.max, jnp.maximum) if largest else (jnp.sum, jnp.add)

    def add(sides: Factors, cut: Cut, start: Any) -> Factors:
        def updated(side: jax.Array, own: jax.Array, first: jax.Array) -> jax.Array:
            before = lax.dynamic_slice_in_dim(side, first, len(own))
            return lax.dynamic_update_slice_in_dim(side, combine(before, own), first, 0)

        part = chunk(cut)
        return tuple(map(updated, sides, (reduce(part, 1), reduce(part, 0)), start))

    return fold_chunks(shape, add, tuple(jnp.zeros_like(like, shape=n) for n in unfolded(shape)))


class Unfolding:
    """The balanced unfolding of a `Difference` that has no mask, as a linear map on rows."""

    def __init__(self, difference: Difference, sharded: bool) -> None:
        self._difference, self._sharded = difference, sharded
        rows, columns = unfolded(difference.shape)
        self.halves = halves(difference.shape)[:: 1 if rows <= columns else -1]  # the short first

    def short_side(self, factors: Factors) -> jax.Array:
        return kron_rows([factors[k] for k in self.halves[0]])

    def from_short(self, rows: jax.Array) -> jax.Array:
        """The conjugates of `rows` on the short side, times the matrix."""
        if self._sharded:  # one at a time, since the devices exchange each long product
            return lax.map(lambda row: self._times(row[None].conj(), *self.halves)[0], rows)
        return self._times(rows.conj(), *self.halves)

    def from_long(self, rows: jax.Array) -> jax.Array:
        return self._times(rows.conj(), *self.halves[::-1])

    def _times(self, rows: jax.Array, own: range, other: range) -> jax.Array:
        tensor, scale, factors, _ = self._difference
        near, far = (kron_rows([factors[k] for k in half]) for half in (own, other))
        data = scaled(contract_end(rows, tensor, own.start == 0, self._sharded), 1 / scale)
        return data - matmul(contract(rows, near, (1,), (1,)), far)

    def peaks(self, signed: bool) -> jax.Array:
        """For each index of the short side its largest entry, in size if `signed`."""
        size = jnp.abs if signed else functools.partial(jnp.maximum, 0)
        difference, chunk = self._difference, self._difference.chunks()
        if self._sharded:
            largest = size(difference.formed()).max(tuple(self.halves[1]))
            return replicated(largest, difference.tensor).ravel()
        sides = side_sums(difference.shape, lambda cut: size(chunk(cut)), difference.scale, True)
        return sides[self.halves[0].start > 0]
