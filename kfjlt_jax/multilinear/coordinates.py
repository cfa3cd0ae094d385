"""A tensor's coordinates in bases for some of its modes, by one pass and with no copy of it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.steps import in_pieces
from kfjlt_jax._numerics import contract, matmul
from kfjlt_jax.kronecker import mode_products

Bases = dict[int, jax.Array]  # rows `(p, n)`, by mode

_SLAB = 2**20  # entries: a few megabytes stay in cache
_LEAST_SLABS = 12


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Identity:
    """The basis of a mode that keeps its own indices. As a matrix it could dwarf the tensor."""

    length: int

    def __len__(self) -> int:
        return self.length

    @property
    def shape(self) -> tuple[int, int]:
        return self.length, self.length


def identities(shape: Sequence[int]) -> tuple[Any, ...]:
    """The bases in which a tensor is its own core."""
    return tuple(map(Identity, shape))


def all_but(bases: Sequence[Any], mode: int | None = None) -> Bases:
    """The bases to multiply by: those of the other modes that are matrices."""
    return {k: own for k, own in enumerate(bases) if k != mode and not isinstance(own, Identity)}


def _last_modes(tensor: jax.Array, bases: list[jax.Array]) -> jax.Array:
    """Multiply the last modes. Each product moves its mode to the front, so the next is last."""
    kept = tensor.shape[: tensor.ndim - len(bases)]
    if len(bases) == 1:  # without the barrier XLA takes the transpose in place, which is slower
        columns = lax.optimization_barrier(bases[0].conj().T)
        return matmul(tensor.reshape(-1, len(columns)), columns).reshape(*kept, -1)
    for basis in reversed(bases):
        tensor = contract(basis.conj(), tensor.reshape(-1, basis.shape[1]), (1,), (1,))
    return tensor.reshape(-1, math.prod(kept)).T.reshape(*kept, *map(len, bases))


def _last_goes_first(tensor: jax.Array, bases: Bases) -> bool:
    return tensor.ndim - 1 in bases and (0 not in bases or tensor.shape[0] <= tensor.shape[-1])


def _at_once(tensor: jax.Array, bases: Bases) -> jax.Array:
    """Only the modes at either end can be multiplied where they lie, so they go first."""
    if _last_goes_first(tensor, bases):
        first = next((k + 1 for k in reversed(range(tensor.ndim)) if k not in bases), 0)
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


def coordinates(tensor: jax.Array, bases: Bases, room: float = math.inf) -> jax.Array:
    """`tensor` in these `bases`, by slabs if a product would exceed `room` of it.

    A basis may have more rows than columns, as one does that is cut to a block of the tensor.
    """
    shrinking = {k: basis for k, basis in bases.items() if len(basis) < tensor.shape[k]}
    end = tensor.ndim - 1 if _last_goes_first(tensor, shrinking) else 0
    share = len(bases[end]) / tensor.shape[end] if end in shrinking else 1
    if shrinking.keys() <= {0} or share <= room or tensor.size <= _SLAB:
        tensor = _at_once(tensor, shrinking)
    else:
        tensor = _by_slabs(tensor, shrinking, room)
    return mode_products(tensor, {k: b.conj() for k, b in bases.items() if k not in shrinking})


Total = TypeVar("Total")
Slice = Callable[[jax.Array, int], jax.Array]


def fold_slabs(
    tensor: jax.Array, mode: int, add: Callable[..., Total], total: Total, size: int = 0
) -> Total:
    """`total = add(total, cut, first, new)` for each slab along `mode`, all of one `size`.

    `cut(x, axis)` takes the slab's indices, which start at `first`. The last slab moves back to
    end with the tensor, so only the indices that are `new` count.
    """
    n = tensor.shape[mode]

    def folded(size: int) -> Total:
        def step(number: jax.Array, total: Total) -> Total:
            first = jnp.minimum(number * size, n - size)
            new = first + jnp.arange(size, dtype=first.dtype) >= number * size
            return add(total, lambda x, k: lax.dynamic_slice_in_dim(x, first, size, k), first, new)

        return lax.fori_loop(0, -(-n // size), step, total)

    most = min(_SLAB * n // tensor.size, n // _LEAST_SLABS)
    return folded(size) if size else in_pieces(folded, n, tensor.size // n, most)


def slab_mode(shape: tuple[int, ...]) -> int:
    """The first mode that can be cut into thin slabs: theirs are the longest runs in memory."""
    return max(range(len(shape)), key=lambda k: min(shape[k], _LEAST_SLABS))


def _by_slabs(tensor: jax.Array, bases: Bases, room: float) -> jax.Array:
    mode = slab_mode(tensor.shape)
    others = {k: basis for k, basis in bases.items() if k != mode}
    if mode in bases and math.prod(len(b) / tensor.shape[k] for k, b in others.items()) <= room:
        # One product with the stacked slabs is faster than one with each.
        return _at_once(_by_slabs(tensor, others, room), {mode: bases[mode]})
    return slab_coordinates(tensor, bases, lambda cut, mode: cut(tensor, mode))


def slab_coordinates(
    tensor: jax.Array, bases: Bases, read: Callable[[Slice, int], jax.Array]
) -> jax.Array:
    """The `coordinates` of something like `tensor`, of which `read(cut, mode)` gives a slab."""
    mode = slab_mode(tensor.shape)
    others = {k: basis for k, basis in bases.items() if k != mode}

    def add(total: jax.Array, cut: Slice, first: jax.Array, new: jax.Array) -> jax.Array:
        own = _at_once(read(cut, mode), others)
        if mode not in bases:
            return lax.dynamic_update_slice_in_dim(total, own, first, mode)
        rows = jnp.where(new[None], cut(bases[mode], 1), 0)
        return total + mode_products(own, {mode: rows.conj()})

    shape = [len(bases[k]) if k in bases else n for k, n in enumerate(tensor.shape)]
    return fold_slabs(tensor, mode, add, jnp.zeros_like(tensor, shape=shape))
