"""A sketch of a mode's unfolding that costs two additions for each entry of the tensor.

The fibres are cut into slabs, which are added up with signs, each moved one place further than the
last. A fibre's sign is its slab's times its place's, and its bucket the sum of their numbers. That
is TensorSketch with fixed hashes. Every fibre keeps its weight, so a spike is never missed. Two
spikes in one bucket would pass for one, so a second sketch moves the slabs the other way.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import scaled
from kfjlt_jax.multilinear.coordinates import Slice, fold_slabs
from kfjlt_jax.multilinear.modes import replaced, without

# Slabs of the modes before are runs in memory, and this many of them make a small enough sketch.
_MANY = 32

Pair = tuple[jax.Array, jax.Array]


def folded_fibres(tensor: jax.Array, mode: int, count: int, signs: jax.Array) -> jax.Array:
    """`(n, about count)`, whose Gram matrix estimates twice that of the mode's unfolding.

    `signs` are random, and are used round and round.
    """
    before, after = math.prod(tensor.shape[:mode]), math.prod(tensor.shape[mode + 1 :])
    n = tensor.shape[mode]
    # XLA does not vectorise a loop whose last axis has length 1.
    view = tensor.reshape(before, n, after) if after > 1 else tensor.reshape(before, n)
    axis, across = (0, after) if before >= min(after, _MANY) else (2, before)
    size = min(max(count // (2 * across), 1), view.shape[axis])
    slab = replaced(view.shape, axis, size)
    moving = axis if size >= across else 2 - axis
    shifts = min(-(-view.shape[axis] // size), slab[moving])
    of_places = jnp.resize(signs, replaced(slab, 1, 1))

    def add(totals: Pair, cut: Slice, first: jax.Array, new: jax.Array) -> Pair:
        number = -(-first // size)
        counted = jnp.expand_dims(new, without(range(view.ndim), axis))
        own = jnp.where(counted, of_places, 0) * signs[-1 - number % len(signs)]
        part = scaled(cut(view, axis), own)

        def added(total: jax.Array, shift: jax.Array) -> jax.Array:
            old = lax.dynamic_slice_in_dim(total, shift % shifts, slab[moving], moving)
            return lax.dynamic_update_slice_in_dim(total, old + part, shift % shifts, moving)

        return added(totals[0], number), added(totals[1], number // shifts - number)

    zeros = jnp.zeros_like(view, shape=replaced(slab, moving, slab[moving] + shifts - 1))
    totals = fold_slabs(view, axis, add, (zeros, zeros), size)
    return jnp.concatenate([jnp.moveaxis(total, 1, 0).reshape(n, -1) for total in totals], 1)
