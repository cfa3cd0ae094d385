"""A NumPy array in memory or in the page cache. Each pass cuts it to suit itself."""

import functools
import itertools
import math
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.memory import aligned, host_bytes
from kfjlt_jax._numerics import scaled
from kfjlt_jax.hooi.model import unfolded
from kfjlt_jax.hooi.sources.base import OVERSAMPLING, STEPS_ON_TENSOR, Formed, strongest
from kfjlt_jax.hooi.sources.blocks import SUMS_SHARE, Blocks, Cuts, added, complete, met, zeros
from kfjlt_jax.hooi.sources.dense import Dense
from kfjlt_jax.hooi.widths import by_shrinking, dense_widths, held_size, unfolding_size
from kfjlt_jax.inputs.arrays import Underflow, on_device
from kfjlt_jax.inputs.reading import DEFAULT_MEMORY, block_slices, mapping_of, release_pages
from kfjlt_jax.multilinear.coordinates import Bases, Slice, all_but, coordinates, fold_slabs
from kfjlt_jax.multilinear.modes import Factors, Shape, replaced
from kfjlt_jax.multilinear.sorting import hashes

_MOST_BUDGET = 2**26  # bytes for a pass: larger blocks only fall out of cache
_DEPTH = 8  # a block shrinks this much in the first mode that is projected, if the array does
_RUNS = 4  # of fibres, that fit side by side in a sketch
_PARTS = 8  # in which a block is read from a file
_CACHED = 1 / 4  # of the host's memory: a file no larger stays in the page cache between passes

Sketches = tuple[jax.Array, ...]


def is_resident(array: Any) -> bool:
    """Whether `array` is NumPy's, and a pass over it need not wait for a disk."""
    if not isinstance(array, np.ndarray):
        return False
    mapping = mapping_of(array)
    return mapping is None or len(mapping) <= _CACHED * host_bytes()


class Resident(Blocks):
    """`Blocks` that can be `Swept`. In those passes a block's modes keep their stored order."""

    def can_hold(self, ranks: Shape) -> bool:
        """Whether a sweep's two projections fit. By default they may exceed half of the tensor,
        as those of a JAX array do at large ranks: other ways take several times as long."""
        widths = self.widths(ranks)
        unfolding = unfolding_size(self.shape, widths, self.route(widths)[-1])
        size = max(held_size(self.shape, widths), unfolding) * self.dtype.itemsize
        return size <= SUMS_SHARE * (self.max_memory or DEFAULT_MEMORY)

    def widths(self, ranks: Shape) -> Shape:
        return dense_widths(self.shape, ranks)

    def route(self, widths: Shape) -> Shape:
        return by_shrinking(self.shape, widths)

    def start(self, mode: int, guess: jax.Array, signs: jax.Array) -> jax.Array:
        count = min(OVERSAMPLING * len(guess), max(self.room // (2 * self.shape[mode]), 1))
        sketch = self._sketch(mode, count, signs)
        return strongest(STEPS_ON_TENSOR, Formed(sketch, self.scale), guess)

    def holding(self, bases: Factors, mode: int) -> Dense:
        held = {mode: bases[mode]}
        return Dense(self._projected(held), self.scale, self.total, False, held)

    def unfolding(self, bases: Factors, mode: int) -> Formed:
        return Formed(_unfolded(mode, self._projected(all_but(bases, mode))), self.scale)

    @property
    def _axes(self) -> Shape:
        """The modes as they are stored, with the one that varies fastest last."""
        return tuple(sorted(range(len(self.shape)), key=lambda k: -abs(self.array.strides[k])))

    def _sketch(self, mode: int, count: int, signs: jax.Array) -> jax.Array:
        """`(n, about count)`: two sketches of a mode's fibres side by side, as in `folding`."""
        across = int(mode != self._axes[-1])  # fibres stay rows or columns, as they are stored
        shape = replaced((self.shape[mode],) * 2, across, max(count // 2, 1))
        sums = zeros(shape, self.dtype), zeros(shape, self.dtype)
        add = functools.partial(_add_fibres, self._axes, mode, across)
        cuts = self._cuts(mode, count)
        return _side_by_side(across, self._pass(cuts, self._copies(cuts), add, sums, signs))

    def _projected(self, bases: Bases) -> jax.Array:
        jax.block_until_ready(bases)  # the stage that made them has freed its memory
        shape = tuple(len(bases[k]) if k in bases else n for k, n in enumerate(self.shape))
        add = functools.partial(_add_coordinates, self._axes)
        first = next((k for k in self._axes if k in bases), self._axes[0])
        cuts = self._cuts(first, _DEPTH * shape[first])
        return self._pass(cuts, self._copies(cuts), add, zeros(shape, self.dtype), bases)

    def _cuts(self, mode: int, depth: int) -> Cuts:
        """Blocks that reach so far into one `mode`: a thin one would grow by its product."""
        least = tuple(depth if k == mode else 1 for k in range(len(self.shape)))
        # The budget allows for eight copies of a block. These passes make under four, but for the
        # pages of a file.
        budget = min(self.memory * (1 if mapping_of(self.array) else 2), _MOST_BUDGET)
        return _blocks(self._axes, self.shape, least, self.dtype, budget)

    def _copies(self, cuts: Cuts) -> Iterator[Any]:
        """Two buffers take turns: new memory for each block would cost more than filling it."""
        axes, most = self._axes, max(math.prod(s.stop - s.start for s in cut) for cut in cuts)
        buffers = [aligned(most, self.dtype) for _ in range(2)]
        for cut, buffer in zip(cuts, itertools.cycle(buffers)):
            yield _copied(self.array[cut].transpose(axes), buffer, self._underflow)


@functools.lru_cache(maxsize=16)
def _blocks(axes: Shape, shape: Shape, least: Shape, dtype: np.dtype, budget: int) -> Cuts:
    """Blocks of at `least` one shape if the `budget` allows, for modes stored as these `axes`."""
    shape, least = (tuple(own[k] for k in axes) for own in (shape, least))
    stored = types.SimpleNamespace(shape=shape, chunks=least, dtype=dtype)
    cuts, places = block_slices(stored, None, budget), np.argsort(axes)
    return [tuple(cut[k] for k in places) for cut in cuts]


def _parts(block: np.ndarray) -> list[slice]:
    """A file's pages are mapped with their neighbours, so a scattered block is read in parts."""
    scattered = mapping_of(block) and not block.flags.c_contiguous
    size = -(-len(block) // _PARTS) if scattered else len(block)
    return [slice(first, first + size) for first in range(0, len(block), size)]


def _copied(block: np.ndarray, buffer: np.ndarray, underflow: Underflow) -> Any:
    """`block` in the `buffer`, unless its cast needs a closer look."""
    if np.ma.is_masked(block):
        complete(block)  # which refuses it
    copy = buffer[: block.size].reshape(block.shape)
    try:
        with np.errstate(over="raise", under="ignore"):
            for part in _parts(block):
                np.copyto(copy[part], block[part])
                underflow.note(block[part])
                release_pages(block[part])
    except (FloatingPointError, TypeError):
        return on_device(complete(block), "X", whole=False)
    return copy


@functools.partial(Quick, static=1, donated=1)
def _add_coordinates(
    axes: Shape, total: jax.Array, block: jax.Array, start: jax.Array, bases: Bases
) -> jax.Array:
    """The modes of the `block` are in the order of these `axes`."""
    own = {
        axis: met(bases[k], start[k], block.shape[axis])
        for axis, k in enumerate(axes)
        if k in bases
    }
    part = coordinates(block, own).transpose(np.argsort(axes))
    return added(total, part, {k: start[k] for k in axes if k not in bases})


# Compiled quickly, this pass would not be vectorised.
@functools.partial(bounded_jit, static_argnums=(0, 1, 2), donate_argnums=3)
def _add_fibres(
    axes: Shape,
    mode: int,
    across: int,
    sums: Sketches,
    block: jax.Array,
    start: jax.Array,
    signs: jax.Array,
) -> Sketches:
    """Each run of fibres is added to each sketch with signs, at a place that is its hash.

    Blocks that hold parts of the same fibres give them the same signs and places.
    """
    fibres = unfolded(block, axes.index(mode)) if across else block.reshape(-1, block.shape[-1])
    count = sums[0].shape[across]
    size = min(max(count // _RUNS, 1), fibres.shape[across])
    repeated = jnp.resize(signs, (len(signs) + size,))

    def add(sums: Sketches, cut: Slice, first: jax.Array, new: jax.Array) -> Sketches:
        def with_run(copy: int, total: jax.Array) -> jax.Array:
            name = jnp.append(start.at[mode].set(0), jnp.array([first, copy, 0], start.dtype))
            word = (hashes(name[None])[0] >> 1).astype(start.dtype)
            own = lax.dynamic_slice_in_dim(repeated, word // count % len(signs), size)
            part = scaled(cut(fibres, across), jnp.expand_dims(jnp.where(new, own, 0), 1 - across))
            place = word % (count - size + 1)
            return added(total, part, {across: place, 1 - across: start[mode]})

        return tuple(itertools.starmap(with_run, enumerate(sums)))

    return fold_slabs(fibres, across, add, sums, size)


_unfolded = Quick(lambda mode, tensor: unfolded(tensor, mode), static=1)


@functools.partial(Quick, static=1)
def _side_by_side(across: int, sums: Sketches) -> jax.Array:
    return jnp.moveaxis(jnp.concatenate(sums, across), across, 1)
