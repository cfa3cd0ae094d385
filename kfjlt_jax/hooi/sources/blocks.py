"""A dense tensor that stays where it is, on disk or on the host, and is read block by block."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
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
from kfjlt_jax.multilinear.coordinates import coordinates
from kfjlt_jax.multilinear.modes import Factors, Shape, replaced, without

ByMode = dict[int, jax.Array]
Cuts = list[tuple[slice, ...]]


@dataclasses.dataclass
class Blocks:
    """Each method is one pass over the `array`. Unlike a `Source`, it divides by no scale."""

    array: Any
    cuts: Cuts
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

    def scale_and_total(self) -> tuple[jax.Array, jax.Array]:
        """As `products.scale_and_total`, once there has been a pass."""
        return products.scale_and_total(jax.device_put(real_dtype(self.dtype).type(self.norm)))

    def project(self, bases: Factors, modes: list[int]) -> tuple[jax.Array, ByMode]:
        """The core, and for each of the `modes` the tensor with all the others projected."""
        widths = tuple(map(len, bases))
        parts = {k: zeros(replaced(widths, k, self.shape[k]), self.dtype) for k in modes}
        sums = zeros(widths, self.dtype), parts
        return self._summed(_add_projections, sums, bases)

    def pull(self, bases: Factors, tests: ByMode) -> ByMode:
        """`Unfolding.pull` for each mode that has `tests`."""
        sums = {k: zeros((len(own), self.shape[k]), self.dtype) for k, own in tests.items()}
        return self._summed(_add_pulls, sums, bases, tests)

    def residual(self, model: Model, scale: jax.Array) -> jax.Array:
        """The squared error of a model of the tensor divided by `scale`."""
        return self._summed(_add_residual, zeros((), scale.dtype), model, scale)

    def _summed(self, add: Any, sums: Any, *args: Any) -> Any:
        return self._pass(self.cuts, self._read(), add, sums, *args)

    def _read(self) -> Iterator[jax.Array]:
        for cut in self.cuts:
            yield complete(self.array[cut])
            release_pages(self.array)

    def _pass(self, cuts: Cuts, blocks: Iterator[Any], add: Any, sums: Any, *args: Any) -> Any:
        """`sums = add(sums, block, start, *args)` for the `blocks` that lie at these `cuts`."""
        self.passes, norm = self.passes + 1, 0.0
        bar = tqdm(cuts, f"tucker, pass {self.passes}", unit="block", disable=not self.progress)
        # A compiled call takes a NumPy array in a fraction of the time that `device_put` does.
        with jax.transfer_guard_host_to_device("allow"):
            for cut, block in zip(bar, blocks, strict=True):
                # This block was read while the last was added. The reader gets no further ahead.
                sums, start = jax.block_until_ready(sums), tuple(int(s.start) for s in cut)
                if self.passes == 1:
                    norm = math.hypot(norm, jax.device_get(_norm.outermost(block)))
                    check_norm(norm, block, f" in the block at {start}")
                sums = add(sums, block, np.array(start, np.int32), *args)
        self.norm = norm if self.passes == 1 else self.norm
        return jax.block_until_ready(sums)


def zeros(shape: Shape, dtype: np.dtype) -> jax.Array:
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
