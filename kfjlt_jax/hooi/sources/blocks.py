"""A dense tensor that stays where it is, on disk or on the host, and is read block by block."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from tqdm.auto import tqdm

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._numerics import matmul
from kfjlt_jax.hooi.model import Model, folded, squares, unfolded
from kfjlt_jax.hooi.sources.dense import difference
from kfjlt_jax.inputs.arrays import (
    Underflow,
    checked_contents,
    on_device,
    real_dtype,
    working_dtype,
)
from kfjlt_jax.inputs.reading import DEFAULT_MEMORY, block_slices, release_pages
from kfjlt_jax.multilinear import products
from kfjlt_jax.multilinear.coordinates import Identity, all_but, coordinates
from kfjlt_jax.multilinear.modes import Factors, Shape, replaced
from kfjlt_jax.tensors.base import bad_norm

ByMode = dict[int, jax.Array]
Cuts = list[tuple[slice, ...]]

_SHARE = 1 / 2  # of the tensor's size: the memory to work in, by default
SUMS_SHARE = 1 / 4  # of that memory, for what a pass adds up; the blocks leave about that much


@dataclasses.dataclass
class Blocks:
    """Each method is one pass over the `array`. Projections are divided by no scale."""

    array: Any
    max_memory: int | None
    progress: bool
    passes: int = 0
    # As `products.scale_and_total` gives them, once there has been a pass.
    scale: jax.Array = dataclasses.field(init=False)
    total: jax.Array = dataclasses.field(init=False)

    @property
    def shape(self) -> Shape:
        return tuple(self.array.shape)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        return working_dtype(self.array.dtype)

    @property
    def memory(self) -> int:
        """The bytes to work in."""
        size = math.prod(self.shape) * self.dtype.itemsize
        return self.max_memory or min(int(_SHARE * size), DEFAULT_MEMORY)

    @property
    def room(self) -> int:
        """The entries that the unfoldings of one pass may have."""
        return int(SUMS_SHARE * self.memory) // self.dtype.itemsize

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

    def residual(self, model: Model) -> jax.Array:
        """The squared error of a model of the tensor divided by `scale`."""
        return self._summed(_add_residual, zeros((), self.scale.dtype), model, self.scale)

    def _summed(self, add: Any, sums: Any, *args: Any) -> Any:
        return self._pass(self._stored_cuts, self._read(), add, sums, *args)

    @functools.cached_property
    def _stored_cuts(self) -> Cuts:
        return block_slices(self.array, self.max_memory, self.memory)

    def _read(self) -> Iterator[jax.Array]:
        for cut in self._stored_cuts:
            yield on_device(self._block(cut), "X", whole=False)
            release_pages(self.array)

    def _block(self, cut: tuple[slice, ...]) -> Any:
        block = complete(self.array[cut])
        self._underflow.note(block)
        return block

    @functools.cached_property
    def _underflow(self) -> Underflow:
        return Underflow(self.dtype, "X")

    def _pass(self, cuts: Cuts, blocks: Iterator[Any], add: Any, sums: Any, *args: Any) -> Any:
        """`sums = add(sums, block, start, *args)` for the `blocks` that lie at these `cuts`."""
        self.passes += 1
        bar = tqdm(cuts, f"tucker, pass {self.passes}", unit="block", disable=not self.progress)
        # A compiled call takes a NumPy array in a fraction of the time that `device_put` does.
        with jax.transfer_guard_host_to_device("allow"):
            blocks = self._measuring(cuts, blocks) if self.passes == 1 else blocks
            for cut, block in zip(bar, blocks, strict=True):
                # This block was read while the last was added. The reader gets no further ahead.
                sums = jax.block_until_ready(sums)
                sums = add(sums, block, np.array([s.start for s in cut], np.int32), *args)
        return jax.block_until_ready(sums)

    def _measuring(self, cuts: Cuts, blocks: Iterator[Any]) -> Iterator[Any]:
        """The `blocks`, whose norm is found and checked on the way."""
        norm = 0.0
        for cut, block in zip(cuts, blocks, strict=True):
            own = _norm(block)
            yield block  # so that it is being added while this waits
            norm = math.hypot(norm, jax.device_get(own))
            if not norm <= float(np.finfo(self.dtype).max):
                place = tuple(int(s.start) for s in cut)
                fix = "To leave such entries out, pass mask=np.isfinite(X). X is then held whole."
                raise bad_norm(block, f" in the block at {place}. {fix}")
        self._underflow.check()
        self.scale, self.total = products.scale_and_total(real_dtype(self.dtype).type(norm))


def complete(X: Any) -> Any:
    """The numbers in a block `X` as it stores them, if none of it is masked."""
    values, hidden = checked_contents(X, "X")
    if hidden is not None:
        raise ValueError(
            "X has masked entries, which cannot be left out while it is read in blocks. Pass it as "
            "a NumPy masked array with no max_memory, which is then held whole, as by kf.cp_als."
        )
    return values


zeros = Quick(jnp.zeros, static=2)
_norm = Quick(products.norm)
_adding = functools.partial(Quick, donated=1)


def _sliced(first: jax.Array, size: int, x: jax.Array, axis: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(x, first, size, axis)


def met(basis: jax.Array, first: jax.Array, size: int) -> jax.Array:
    """The columns of a basis that meet a block."""
    return _sliced(first, size, basis, 1)


def added(total: jax.Array, part: jax.Array, place: ByMode) -> jax.Array:
    """`total` plus a `part`, which starts at 0 along the axes that have no `place`."""
    corner = [place.get(axis, np.int32(0)) for axis in range(total.ndim)]
    before = lax.dynamic_slice(total, corner, part.shape)
    return lax.dynamic_update_slice(total, before + part, corner)


def _meeting(block: jax.Array, start: jax.Array, bases: Factors) -> tuple[list[Any], ByMode]:
    """The bases' columns that meet a block, and its place in the modes that have no basis."""
    matrices = all_but(bases)
    own = [
        met(matrices[k], start[k], n) if k in matrices else Identity(n)
        for k, n in enumerate(block.shape)
    ]
    return own, {k: start[k] for k in range(block.ndim) if k not in matrices}


@_adding
def _add_projections(sums: Any, block: jax.Array, start: jax.Array, bases: Factors) -> Any:
    (core, totals), (own, place) = sums, _meeting(block, start, bases)
    parts = {k: coordinates(block, all_but(own, k)) for k in totals}
    if parts:
        least = min(parts, key=lambda k: parts[k].size)
        core = added(core, coordinates(parts[least], {least: own[least]}), place)
    else:
        core = added(core, coordinates(block, all_but(own)), place)
    return core, {k: added(total, parts[k], place | {k: start[k]}) for k, total in totals.items()}


@_adding
def _add_pulls(
    sums: ByMode, block: jax.Array, start: jax.Array, bases: Factors, tests: ByMode
) -> ByMode:
    (own, place), widths = _meeting(block, start, bases), tuple(map(len, bases))

    def pulled(mode: int) -> jax.Array:
        rows = folded(tests[mode], mode, widths)
        for k, first in place.items():
            rows = _sliced(first, block.shape[k], rows, k)
        part = coordinates(block, all_but(own, mode))
        return matmul(unfolded(rows, mode).conj(), unfolded(part, mode).T)

    return {k: added(total, pulled(k), {1: start[k]}) for k, total in sums.items()}


@_adding
def _add_residual(
    total: jax.Array, block: jax.Array, start: jax.Array, model: Model, scale: jax.Array
) -> jax.Array:
    for k, n in enumerate(block.shape):
        model = model.part(k, functools.partial(_sliced, start[k], n))
    return total + squares(difference(block, scale, model))
