"""A dense tensor that stays where it is, on disk or on the host, and is read block by block."""

import dataclasses
import functools
import math
import mmap
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from tqdm.auto import tqdm

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._numerics import matmul
from kfjlt_jax.hooi.model import Model, squares, unfolded
from kfjlt_jax.hooi.sources.checks import check_norm, complete
from kfjlt_jax.hooi.sources.dense import difference
from kfjlt_jax.inputs.arrays import real_dtype, working_dtype
from kfjlt_jax.inputs.reading import release_pages
from kfjlt_jax.multilinear import products
from kfjlt_jax.multilinear.coordinates import Bases, coordinates
from kfjlt_jax.multilinear.folding import folded_fibres
from kfjlt_jax.multilinear.modes import Factors, Shape, replaced, without
from kfjlt_jax.multilinear.sorting import hashes

ByMode = dict[int, jax.Array]


@dataclasses.dataclass
class Blocks:
    """Each method is one pass over the `array`. Unlike a `Source`, it divides by no scale."""

    array: Any
    cuts: list[tuple[slice, ...]]
    room: int  # the entries that the unfoldings of one pass may have
    progress: bool
    norm: float = math.nan  # found by the first pass
    passes: int = 0

    @property
    def shape(self) -> Shape:
        return tuple(self.array.shape)

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.array.dtype)

    @property
    def in_memory(self) -> bool:
        array = self.array
        while isinstance(array, np.ndarray) and array.base is not None:
            array = array.base
        return isinstance(self.array, np.ndarray) and not isinstance(array, mmap.mmap)

    def scale_and_total(self) -> tuple[jax.Array, jax.Array]:
        """As `products.scale_and_total`, once there has been a pass."""
        return products.scale_and_total(jax.device_put(real_dtype(self.dtype).type(self.norm)))

    def sketch(self, mode: int, count: int, signs: jax.Array) -> jax.Array:
        """`folded_fibres`, with exactly `count` columns."""
        add = functools.partial(_add_fibres, mode)
        return self._summed(add, _zeros((self.shape[mode], count), self.dtype), signs)

    def coordinates(self, bases: Bases) -> jax.Array:
        shape = tuple(len(bases[k]) if k in bases else n for k, n in enumerate(self.shape))
        return self._summed(_add_coordinates, _zeros(shape, self.dtype), bases)

    def project(self, bases: Factors, modes: list[int]) -> tuple[jax.Array, ByMode]:
        """The core, and for each of the `modes` the tensor with all the others projected."""
        widths = tuple(map(len, bases))
        parts = {k: _zeros(replaced(widths, k, self.shape[k]), self.dtype) for k in modes}
        sums = _zeros(widths, self.dtype), parts
        return self._summed(_add_projections, sums, bases)

    def pull(self, bases: Factors, tests: ByMode) -> ByMode:
        """`Unfolding.pull` for each mode that has `tests`."""
        sums = {k: _zeros((len(own), self.shape[k]), self.dtype) for k, own in tests.items()}
        return self._summed(_add_pulls, sums, bases, tests)

    def residual(self, model: Model, scale: jax.Array) -> jax.Array:
        """The squared error of a model of the tensor divided by `scale`."""
        return self._summed(_add_residual, jax.device_put(np.zeros((), scale.dtype)), model, scale)

    def _summed(self, add: Any, sums: Any, *args: Any) -> Any:
        for block, start in self._read():
            # Waiting keeps the reader from running ahead of the budget.
            sums = jax.block_until_ready(add(sums, block, start, *args))
        return sums

    def _read(self) -> Iterator[tuple[jax.Array, jax.Array]]:
        self.passes, norm = self.passes + 1, 0.0
        name = f"tucker, pass {self.passes}"
        for cut in tqdm(self.cuts, name, unit="block", disable=not self.progress):
            block, start = complete(self.array[cut]), tuple(int(s.start) for s in cut)
            if self.passes == 1:
                norm = math.hypot(norm, jax.device_get(_norm(block)))
                check_norm(norm, block, f" in the block at {start}")
            yield block, jax.device_put(np.array(start, np.int32))
            release_pages(self.array)
        self.norm = norm if self.passes == 1 else self.norm


def _zeros(shape: Shape, dtype: np.dtype) -> jax.Array:
    return jax.device_put(np.zeros(shape, dtype))


_norm = Quick(products.norm)
_adding = functools.partial(Quick, donated=1)


def _own(bases: Factors, block: jax.Array, start: jax.Array) -> Factors:
    """The columns of each basis that meet the block."""
    sizes = zip(bases, start, block.shape, strict=True)
    return tuple(lax.dynamic_slice_in_dim(basis, first, size, 1) for basis, first, size in sizes)


def _all_but(block: jax.Array, bases: Factors, mode: int) -> jax.Array:
    return coordinates(block, dict(without(list(enumerate(bases)), mode)))


def _added(total: jax.Array, part: jax.Array, first: jax.Array, axis: int) -> jax.Array:
    before = lax.dynamic_slice_in_dim(total, first, part.shape[axis], axis)
    return lax.dynamic_update_slice_in_dim(total, before + part, first, axis)


@functools.partial(_adding, static=1)
def _add_fibres(
    mode: int, total: jax.Array, block: jax.Array, start: jax.Array, signs: jax.Array
) -> jax.Array:
    """Blocks that hold parts of the same fibres give them the same signs and buckets."""
    count, chance = total.shape[1], hashes(jnp.append(start.at[mode].set(0), 0)[None])[0] >> 1
    own = folded_fibres(block, mode, count, jnp.roll(signs, chance.astype(np.int32)))
    own = jnp.pad(own, [(0, 0), (0, -own.shape[1] % count)]).reshape(len(own), -1, count).sum(1)
    return _added(total, jnp.roll(own, chance.astype(np.int32), 1), start[mode], 0)


@_adding
def _add_coordinates(
    total: jax.Array, block: jax.Array, start: jax.Array, bases: Bases
) -> jax.Array:
    own = {k: lax.dynamic_slice_in_dim(b, start[k], block.shape[k], 1) for k, b in bases.items()}
    part = coordinates(block, own)
    place = [0 * first if k in bases else first for k, first in enumerate(start)]
    return lax.dynamic_update_slice(
        total, lax.dynamic_slice(total, place, part.shape) + part, place
    )


@_adding
def _add_projections(sums: Any, block: jax.Array, start: jax.Array, bases: Factors) -> Any:
    (core, totals), own = sums, _own(bases, block, start)
    parts = {k: _all_but(block, own, k) for k in totals or [0]}
    least = min(parts, key=lambda k: parts[k].size)
    core += coordinates(parts[least], {least: own[least]})
    return core, {k: _added(total, parts[k], start[k], k) for k, total in totals.items()}


@_adding
def _add_pulls(
    sums: ByMode, block: jax.Array, start: jax.Array, bases: Factors, tests: ByMode
) -> ByMode:
    own = _own(bases, block, start)
    parts = {k: matmul(tests[k].conj(), unfolded(_all_but(block, own, k), k).T) for k in sums}
    return {k: _added(total, parts[k], start[k], 1) for k, total in sums.items()}


@_adding
def _add_residual(
    total: jax.Array, block: jax.Array, start: jax.Array, model: Model, scale: jax.Array
) -> jax.Array:
    own = Model(model.core, _own(model.bases, block, start))
    return total + squares(difference(block, scale, own))
