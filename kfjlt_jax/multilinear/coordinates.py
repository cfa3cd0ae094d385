"""A tensor's coordinates in bases for some of its modes, by one pass and with no copy of it."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.cpu import chunk_size
from kfjlt_jax._numerics import matmul
from kfjlt_jax.multilinear.products import contract

Bases = dict[int, jax.Array]  # rows `(p, n)`, by mode

_SLAB = 2**20  # entries: a few megabytes stay in cache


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
