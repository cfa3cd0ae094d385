"""Passes over a tensor that is never stored whole, such as a residual or the observed entries.

A pass forms one chunk of the balanced unfolding at a time. Given the whole matrix at once, XLA
would store every intermediate in full.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from kfjlt_jax._jax.steps import in_pieces
from kfjlt_jax._numerics import contract
from kfjlt_jax.multilinear.modes import Factors, Shape
from kfjlt_jax.multilinear.products import contract_end, halves, mttkrp

_CHUNK = 2**20  # the most entries that exist at once on a CPU
# A megabyte stays in a core's own cache, but a chunk with fewer rows makes slow products.
_CACHED, _FEWEST_ROWS = 2**18, 128

Cut = Callable[[jax.Array], jax.Array]


class Lazy(Protocol):
    """A tensor that is computed when it is read. It is a pytree."""

    @property
    def shape(self) -> Shape: ...

    def formed(self) -> jax.Array:
        """All of it."""

    def chunks(self) -> Callable[[Cut], jax.Array]:
        """From a `Cut` of the balanced unfolding to that part."""


def is_chunked(shape: Shape) -> bool:
    return math.prod(shape) > _CHUNK


def unfolded(shape: Shape) -> tuple[int, int]:
    rows, columns = (math.prod(shape[k] for k in half) for half in halves(shape))
    return rows, columns


def cut_axis(shape: Shape) -> int:
    """The axis along which the unfolding is cut."""
    rows, columns = unfolded(shape)
    return int(columns > rows)


def fold_chunks(shape: Shape, add: Callable[[Any, Cut, Any], Any], total: Any) -> Any:
    """`total = add(total, cut, start)` for each chunk of the balanced unfolding of `shape`.

    `cut` takes the chunk from a matrix, and `start` is its first row and column.
    """
    sides, axis = unfolded(shape), cut_axis(shape)
    room = min(_CHUNK, max(math.prod(shape) // 16, 2**16))
    most = min(room, max(_CACHED, _FEWEST_ROWS * min(sides))) // min(sides)

    def part(total: Any, first: jax.Array, size: int) -> Any:
        def cut(x: jax.Array) -> jax.Array:
            return lax.dynamic_slice_in_dim(x, first, size, axis, allow_negative_indices=False)

        return add(total, cut, (0 * first, first) if axis else (first, 0 * first))

    def folded(width: int) -> Any:
        count, rest = divmod(sides[axis], width)
        sums = lax.fori_loop(0, count, lambda i, sums: part(sums, i * width, width), total)
        return part(sums, jnp.asarray(count * width), rest) if rest else sums

    return in_pieces(folded, sides[axis], min(sides), most)


def _sparse_jvp(f: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` that does no work for the symbolic zeros among the `tangents`."""
    leaves, tree = jax.tree.flatten(primals)
    moving = {
        k: t for k, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)
    }

    def of_moving(moved: dict[int, Any]) -> Any:
        return f(*jax.tree.unflatten(tree, [moved.get(k, x) for k, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))


def chunked_pass(by_chunks: Callable[..., Any], whole: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a `Lazy` tensor and further arrays, from two ways to compute it.

    The `whole` way serves a small tensor, and derivatives: transposing the loop would cost a pass
    over the tensor for each chunk.
    """
    large = jax.custom_jvp(jax.jit(by_chunks))

    @functools.partial(large.defjvp, symbolic_zeros=True)
    def large_jvp(primals: Any, tangents: Any) -> Any:
        return large(*primals), _sparse_jvp(whole, primals, tangents)[1]

    return lambda tensor, *args: (large if is_chunked(tensor.shape) else whole)(tensor, *args)


@functools.cache
def _product(leading: bool) -> Callable[[Lazy, jax.Array], jax.Array]:
    def whole(tensor: Lazy, rows: jax.Array) -> jax.Array:
        return contract_end(rows, tensor.formed(), leading, sharded=False)

    def by_chunks(tensor: Lazy, rows: jax.Array) -> jax.Array:
        axis, chunks = cut_axis(tensor.shape), tensor.chunks()

        def add(total: jax.Array, cut: Cut, start: Any) -> jax.Array:
            chunk, first = chunks(cut), start[axis]
            summed = (1,), (0 if leading else 1,)
            if leading == bool(axis):  # the chunks lie along the result
                own = contract(rows, chunk, *summed)
                return lax.dynamic_update_slice_in_dim(total, own, first, 1)
            part = lax.dynamic_slice_in_dim(rows, first, chunk.shape[axis], 1)
            return total + contract(part, chunk, *summed)

        size = len(rows), unfolded(tensor.shape)[leading]
        return fold_chunks(tensor.shape, add, jnp.zeros_like(rows, shape=size))

    return chunked_pass(by_chunks, whole)


def lazy_end(rows: jax.Array, tensor: Lazy, leading: bool, sharded: bool) -> jax.Array:
    """`contract_end` over one of the `halves`."""
    if sharded:
        return contract_end(rows, tensor.formed(), leading, sharded)
    return _product(leading)(tensor, rows)


def lazy_mttkrp(tensor: Lazy, factors: Factors, mode: int, sharded: bool) -> jax.Array:
    """As `products.mttkrp`."""
    return mttkrp(tensor.formed() if sharded else tensor, factors, mode, sharded, lazy_end)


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
