"""A NumPy array in memory. It can be read in any order, so each pass cuts it to suit itself."""

import dataclasses
import functools
import itertools
import math
import mmap
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.memory import private_copy
from kfjlt_jax._numerics import scaled
from kfjlt_jax.hooi.model import unfolded
from kfjlt_jax.hooi.sources.blocks import Blocks, Cuts, zeros
from kfjlt_jax.hooi.sources.checks import complete
from kfjlt_jax.inputs.reading import block_slices
from kfjlt_jax.multilinear.coordinates import Bases, Slice, coordinates, fold_slabs
from kfjlt_jax.multilinear.modes import Shape, replaced
from kfjlt_jax.multilinear.sorting import hashes

_MOST_MEMORY = 2**25  # bytes for a pass: larger blocks only fall out of cache
_DEPTH = 8  # a block shrinks this much in the first mode that is projected, if the array does
_RUNS = 4  # of fibres, that fit side by side in a sketch

Sketches = tuple[jax.Array, ...]


def is_in_memory(array: Any) -> bool:
    """Whether `array` is NumPy's, and maps no file."""
    owner = array
    while isinstance(owner, np.ndarray) and owner.base is not None:
        owner = owner.base
    return isinstance(array, np.ndarray) and not isinstance(owner, mmap.mmap)


@dataclasses.dataclass(kw_only=True)
class Resident(Blocks):
    """`Blocks` that also make the passes of a sweep, for which they stay in their stored order."""

    memory: int  # bytes

    @property
    def _axes(self) -> Shape:
        """The modes as they are stored, with the one that varies fastest last."""
        return tuple(sorted(range(len(self.shape)), key=lambda k: -abs(self.array.strides[k])))

    def sketch(self, mode: int, count: int, signs: jax.Array) -> jax.Array:
        """`(n, about count)`: two sketches of a mode's fibres side by side, as in `folding`."""
        across = int(mode != self._axes[-1])  # fibres stay rows or columns, as they are stored
        shape = replaced((self.shape[mode],) * 2, across, max(count // 2, 1))
        sums = zeros(shape, self.dtype), zeros(shape, self.dtype)
        add = functools.partial(_add_fibres, self._axes, mode, across)
        cuts = self._cuts(mode, count)
        return _side_by_side(across, self._pass(cuts, self._copies(cuts), add, sums, signs))

    def coordinates(self, bases: Bases) -> jax.Array:
        """The array in these `bases`."""
        shape = tuple(len(bases[k]) if k in bases else n for k, n in enumerate(self.shape))
        add = functools.partial(_add_coordinates.outermost, self._axes)
        first = next(k for k in self._axes if k in bases)
        cuts = self._cuts(first, _DEPTH * shape[first])
        return self._pass(cuts, self._copies(cuts), add, zeros(shape, self.dtype), bases)

    def _cuts(self, mode: int, depth: int) -> Cuts:
        """Blocks that reach so far into one `mode`: a thin one would grow by its product."""
        axes, places = self._axes, np.argsort(self._axes)
        shape, chunks = zip(
            *((self.shape[k], depth if k == mode else 1) for k in axes), strict=True
        )
        stored = types.SimpleNamespace(shape=shape, chunks=chunks, dtype=self.dtype)
        # The budget allows for eight copies of a block, and these passes make under four.
        cuts = block_slices(stored, None, 2 * min(self.memory, _MOST_MEMORY))
        return [tuple(cut[k] for k in places) for cut in cuts]

    def _copies(self, cuts: Cuts) -> Iterator[Any]:
        """Two buffers take turns: new memory for each block would cost more than filling it."""
        axes, most = self._axes, max(math.prod(s.stop - s.start for s in cut) for cut in cuts)
        buffers = [private_copy(np.zeros(most, bool), self.dtype) for _ in range(2)]
        for cut, buffer in zip(cuts, itertools.cycle(buffers)):
            yield _copied(self.array[cut].transpose(axes), buffer)


def _copied(block: np.ndarray, buffer: np.ndarray) -> Any:
    """`block` in the `buffer`, unless it has a mask or its cast needs a closer look."""
    if np.ma.is_masked(block):
        return complete(block)
    copy = buffer[: block.size].reshape(block.shape)
    try:
        with np.errstate(over="raise", under="raise"):
            np.copyto(copy, block)
    except (FloatingPointError, TypeError):
        return complete(block)
    return copy


@functools.partial(Quick, static=1, donated=1)
def _add_coordinates(
    axes: Shape, total: jax.Array, block: jax.Array, start: jax.Array, bases: Bases
) -> jax.Array:
    """The modes of the `block` are in the order of these `axes`."""
    own = {
        axis: lax.dynamic_slice_in_dim(bases[k], start[k], block.shape[axis], 1)
        for axis, k in enumerate(axes)
        if k in bases
    }
    part = coordinates(block, own).transpose(np.argsort(axes))
    place = [0 * first if k in bases else first for k, first in enumerate(start)]
    return _added(total, part, place)


# Compiled quickly, this pass would not be vectorised.
@functools.partial(jax.jit, static_argnums=(0, 1, 2), donate_argnums=3)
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
        def added(copy: int, total: jax.Array) -> jax.Array:
            name = jnp.append(start.at[mode].set(0), jnp.array([first, copy, 0], start.dtype))
            word = (hashes(name[None])[0] >> 1).astype(start.dtype)
            own = lax.dynamic_slice_in_dim(repeated, word // count % len(signs), size)
            part = scaled(cut(fibres, across), jnp.expand_dims(jnp.where(new, own, 0), 1 - across))
            place = word % (count - size + 1)
            return _added(total, part, (start[mode], place) if across else (place, start[mode]))

        return tuple(itertools.starmap(added, enumerate(sums)))

    return fold_slabs(fibres, across, add, sums, size)


def _added(total: jax.Array, part: jax.Array, place: Any) -> jax.Array:
    before = lax.dynamic_slice(total, place, part.shape)
    return lax.dynamic_update_slice(total, before + part, place)


@functools.partial(Quick, static=1)
def _side_by_side(across: int, sums: Sketches) -> jax.Array:
    return jnp.moveaxis(jnp.concatenate(sums, across), across, 1)
