"""A tensor's coordinates in bases for some of its modes, by one pass and with no copy of it."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.cpu import chunk_size
from kfjlt_jax._numerics import matmul
from kfjlt_jax.multilinear.modes import without
from kfjlt_jax.multilinear.products import contract
from kfjlt_jax.structured import mode_products

Bases = dict[int, jax.Array]  # rows `(p, n)`, by mode

_SLAB = 2**20  # entries: a few megabytes stay in cache
_LEAST_SLABS = 12


def _last_modes(tensor: jax.Array, bases: list[jax.Array]) -> jax.Array:
    """Multiply the last modes. Each product moves its mode to the front, so the next is last."""
    kept = tensor.shape[: tensor.ndim - len(bases)]
    if len(bases) == 1:  # without the barrier XLA takes the transpose in place, which is slower
        columns = lax.optimization_barrier(bases[0].conj().T)
        return matmul(tensor.reshape(-1, len(columns)), columns).reshape(*kept, -1)
    for basis in reversed(bases):
        tensor = contract(basis.conj(), tensor.reshape(-1, basis.shape[1]), (1,), (1,))
    return tensor.reshape(-1, math.prod(kept)).T.reshape(*kept, *map(len, bases))


def _at_once(tensor: jax.Array, bases: Bases) -> jax.Array:
    """Only the modes at either end can be multiplied where they lie, so they go first."""
    first = next((k + 1 for k in reversed(range(tensor.ndim)) if k not in bases), 0)
    if first < tensor.ndim and (0 not in bases or tensor.shape[0] <= tensor.shape[-1]):
        tensor = _last_modes(tensor, [bases[k] for k in range(first, tensor.ndim)])
        return _at_once(tensor, {k: basis for k, basis in bases.items() if k < first})
    if not bases:
        return tensor
    mode = min(bases)
    basis, before, after = bases[mode].conj(), tensor.shape[:mode], tensor.shape[mode + 1 :]
    matrices = tensor.reshape(math.prod(before), basis.shape[1], -1)
    # Where they are small, copies of the basis save XLA from transposing the tensor.
    if before and math.prod(after) >= 4 * len(basis):
        basis = jnp.broadcast_to(basis, (len(matrices), *basis.shape))
    tensor = matmul(basis, matrices if before else matrices[0]).reshape(*before, -1, *after)
    return _at_once(tensor, {k: basis for k, basis in bases.items() if k != mode})


def coordinates(tensor: jax.Array, bases: Bases, room: float) -> jax.Array:
    """`tensor` in these `bases`. It goes by slabs if a product would exceed `room` of it."""
    ends = [len(bases[k]) / tensor.shape[k] for k in (0, tensor.ndim - 1) if k in bases]
    if bases.keys() <= {0} or min(ends, default=1) <= room or tensor.size <= _SLAB:
        return _at_once(tensor, bases)
    inner = {k - 1: basis for k, basis in bases.items() if k}
    count = chunk_size(len(tensor), _SLAB // math.prod(tensor.shape[1:]))
    slab = functools.partial(coordinates, bases=inner, room=room)
    slabs = lax.map(slab, tensor, batch_size=count if count > 1 else None)
    return _at_once(slabs, {0: bases[0]} if 0 in bases else {})


def block_coordinates(block: jax.Array, bases: Bases) -> jax.Array:
    """A block's share of the coordinates. Its `bases` may have more rows than columns."""
    shrinking = {k: basis for k, basis in bases.items() if len(basis) < block.shape[k]}
    rest = {k: basis.conj() for k, basis in bases.items() if k not in shrinking}
    return mode_products(_at_once(block, shrinking), rest)


Slice = Callable[[jax.Array, int], jax.Array]


def fold_slabs(
    tensor: jax.Array, mode: int, add: Callable[..., jax.Array], total: jax.Array
) -> jax.Array:
    """`total = add(total, cut, first, new)` for each slab along `mode`, all of one thickness.

    `cut(x, axis)` takes the slab's indices, which start at `first`. The last slab moves back to
    end with the tensor, so only the indices that are `new` count.
    """
    n = tensor.shape[mode]
    size = chunk_size(n, min(_SLAB * n // tensor.size, n // _LEAST_SLABS))

    def step(number: jax.Array, total: jax.Array) -> jax.Array:
        first = jnp.minimum(number * size, n - size)
        new = first + jnp.arange(size, dtype=first.dtype) >= number * size
        return add(total, lambda x, k: lax.dynamic_slice_in_dim(x, first, size, k), first, new)

    return lax.fori_loop(0, -(-n // size), step, total)


def slab_mode(shape: tuple[int, ...]) -> int:
    """The first mode that can be cut into thin slabs: theirs are the longest runs in memory."""
    return max(range(len(shape)), key=lambda k: min(shape[k], _LEAST_SLABS))


def lean_coordinates(tensor: jax.Array, bases: Bases, room: float) -> jax.Array:
    """`coordinates` in which no product but the result has more than `room` entries."""
    if tensor.size <= room or not bases:
        return block_coordinates(tensor, bases)
    ends = {k: len(bases[k]) / tensor.shape[k] for k in (0, tensor.ndim - 1) if k in bases}
    if ends and ends[end := min(ends, key=ends.__getitem__)] * tensor.size <= room:
        rest = {k: basis for k, basis in bases.items() if k != end}
        return block_coordinates(_at_once(tensor, {end: bases[end]}), rest)
    mode = slab_mode(tensor.shape)

    def add(total: jax.Array, cut: Slice, first: jax.Array, new: jax.Array) -> jax.Array:
        if mode not in bases:
            own = block_coordinates(cut(tensor, mode), bases)
            return lax.dynamic_update_slice_in_dim(total, own, first, mode)
        rows = jnp.where(new[None], cut(bases[mode], 1), 0)
        own = block_coordinates(cut(tensor, mode), {k: b for k, b in bases.items() if k != mode})
        return total + mode_products(own, {mode: rows.conj()})

    shape = [len(bases[k]) if k in bases else n for k, n in enumerate(tensor.shape)]
    return fold_slabs(tensor, mode, add, jnp.zeros_like(tensor, shape=shape))


def power_step(tensor: jax.Array, inside: jax.Array, mode: int) -> jax.Array:
    """A basis times a mode's Gram matrix, from the tensor's coordinates `inside` that basis."""
    others, rows, n = without(range(tensor.ndim), mode), inside.shape[mode], tensor.shape[mode]
    if mode == 0:
        return contract(inside.reshape(rows, -1).conj(), tensor.reshape(n, -1), (1,), (1,))
    if mode == tensor.ndim - 1:
        return matmul(inside.reshape(-1, rows).conj().T, tensor.reshape(-1, n))
    # XLA transposes its operands for a product over the modes on both sides.
    along = others[slab_mode(without(tensor.shape, mode))]

    def add(total: jax.Array, cut: Slice, _: jax.Array, new: jax.Array) -> jax.Array:
        counted = jnp.expand_dims(new, without(range(tensor.ndim), along))
        own = jnp.where(counted, cut(inside, along).conj(), 0)
        return total + contract(own, cut(tensor, along), others, others)

    return fold_slabs(tensor, along, add, jnp.zeros_like(tensor, shape=(rows, n)))
