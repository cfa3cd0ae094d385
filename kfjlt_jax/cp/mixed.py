"""KFJLT sampling: mix the tensor once, then read uniformly drawn fibres of the result.

This is CPRAND-MIX (Jin, Kolda and Ward, appendix B) with a real transform in place of the DFT.
Each mode is folded into short axes and gets a Hartley transform along each, as a matrix product.
That is O(N log N), keeps real data real, and runs at the speed of matrix products on any device.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._arrays import real_dtype
from kfjlt_jax._numerics import matmul
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.contract import contract
from kfjlt_jax.cp.dense import Dense
from kfjlt_jax.cp.model import Factors, without
from kfjlt_jax.cp.reduction.products import Bases, coordinates
from kfjlt_jax.cp.sample import Sample, take_fibres
from kfjlt_jax.cp.subspace import along
from kfjlt_jax.transforms.fast import take

# Beyond this length a transform's arithmetic costs more than a second pass over memory.
_LONGEST_AXIS = 96
_MOST_PADDING = 0.02
_FEWEST_FOR_SLABS = 2**21
# A mode this short is mixed with a small array in one product, by its whole matrix.
_WHOLE_MATRIX = 512
# Neighbours in the last mode share a cache line, and after mixing they are as different as any
# two fibres. Reading up to this many at once is nearly free.
_LONGEST_RUN = 8
_RUNS_PER_COMPONENT = 6


@functools.cache
def axes_of(size: int) -> tuple[int, ...]:
    """The fewest short axes whose product is `size`, or a little more."""
    if size <= _LONGEST_AXIS:
        return (size,)
    options = ((*axes_of(-(-size // last)), last) for last in range(2, _LONGEST_AXIS + 1))
    return min(
        options,
        key=lambda axes: (
            len(axes),
            max(math.prod(axes) - size * (1 + _MOST_PADDING), 0),
            sum(axes) + 4 * _LONGEST_AXIS * (math.prod(axes) / size - 1),
        ),
    )


def _hartley(size: int) -> np.ndarray:
    """The unitary Hartley matrix, which is symmetric and so its own inverse."""
    angles = 2 * np.pi / size * np.outer(np.arange(size), np.arange(size))
    return (np.cos(angles) + np.sin(angles)) / size**0.5


def _transform(x: jax.Array, axes: Sequence[int]) -> jax.Array:
    """Transform the trailing `axes` of flat data. Each product moves its axis to the front."""
    for size in reversed(axes):
        x = contract(jnp.asarray(_hartley(size), x.dtype), x.reshape(-1, size), (1,), (1,))
    return x


class Folded(NamedTuple):
    """One long mode's mixing, for a few rows at a time."""

    signs: jax.Array

    def _transform(self, rows: jax.Array) -> jax.Array:
        axes = axes_of(len(self.signs))
        padded = jnp.pad(rows, ((0, 0), (0, math.prod(axes) - rows.shape[1])))
        return _transform(padded, axes).reshape(padded.shape[::-1]).T

    def mix(self, rows: jax.Array) -> jax.Array:
        return self._transform(rows * self.signs)

    def unmix(self, rows: jax.Array) -> jax.Array:
        return self._transform(rows)[:, : len(self.signs)] * self.signs


class Whole(NamedTuple):
    """One mode's mixing, and its projection if it has one, as the rows of one matrix."""

    matrix: jax.Array

    def mix(self, rows: jax.Array) -> jax.Array:
        return along(rows, self.matrix)

    def unmix(self, rows: jax.Array) -> jax.Array:
        return matmul(rows, self.matrix)


def _mixer(signs: jax.Array, basis: jax.Array | None, dtype: np.dtype) -> Folded | Whole:
    axes = axes_of(len(signs))
    if basis is None and math.prod(axes) > _WHOLE_MATRIX:
        return Folded(signs)
    transform = functools.reduce(np.kron, map(_hartley, axes))[:, : len(signs)]
    matrix = (jnp.asarray(transform, signs.dtype) * signs).astype(dtype)
    return Whole(matrix if basis is None else matmul(matrix, basis))


class MixedRows(NamedTuple):
    """For each of the other modes, its mixing and the drawn indices `(m,)`."""

    mixers: tuple[Folded | Whole, ...]
    indices: Factors
    weights: jax.Array

    def design(self, others: Factors) -> tuple[jax.Array, jax.Array]:
        parts = zip(others, self.mixers, self.indices, strict=True)
        rows = (take(mixer.mix(f), [i]) for f, mixer, i in parts)
        return functools.reduce(jnp.multiply, rows), self.weights


class Mixed(NamedTuple):
    values: jax.Array
    mixers: tuple[Folded | Whole, ...]

    def sample(
        self, tensor: Dense | None, bits: jax.Array, factors: Factors | None, mode: int
    ) -> Sample:
        shape, count = self.values.shape, bits.shape[1]
        run = 1
        if factors and mode != len(shape) - 1:
            most = count // (_RUNS_PER_COMPONENT * len(factors[0]))
            run = max(min(most, _LONGEST_RUN, shape[-1]), 1)
        choices = without((*shape[:-1], -(-shape[-1] // run)), mode)
        drawn = list(
            (bits[:, : count // run] % np.array(choices, np.uint32)[:, None]).astype(jnp.int32)
        )
        weights = jnp.full(
            count // run, math.prod(choices) / (count // run), real_dtype(self.values.dtype)
        )
        if run == 1:
            fibres = take_fibres(self.values, drawn, mode)
        else:
            # The last run would overhang. It is moved back, and the overlap given no weight.
            starts = jnp.minimum(drawn[-1] * run, shape[-1] - run)
            fibres = take_fibres(self.values, [*drawn[:-1], starts], mode, run)
            last = starts[:, None] + jnp.arange(run, dtype=jnp.int32)
            weights = jnp.where(last >= drawn[-1][:, None] * run, weights[:, None], 0).ravel()
            drawn = [*(jnp.repeat(i, run) for i in drawn[:-1]), last.ravel()]
        return Sample(MixedRows(without(self.mixers, mode), tuple(drawn), weights), fibres)

    def unmix(self, fibres: jax.Array, mode: int) -> jax.Array:
        return self.mixers[mode].unmix(fibres)

    def coordinates(self, bases: Factors) -> jax.Array:
        """The scaled tensor in a basis for each mode."""
        mixed = {k: self.mixers[k].mix(basis) for k, basis in enumerate(bases)}
        return coordinates(self.values, mixed, room=1)


def _mix_whole(values: jax.Array, signs: Factors, axes: Sequence[tuple[int, ...]]) -> jax.Array:
    for mode, sign in enumerate(signs):
        values *= jnp.expand_dims(sign, without(range(values.ndim), mode))
    shape = [math.prod(a) for a in axes]
    padding = [(0, padded - n, 0) for padded, n in zip(shape, values.shape, strict=True)]
    values = lax.pad(values, jnp.zeros((), values.dtype), padding)
    return _transform(values, [n for a in axes for n in a if n > 1]).reshape(shape)


def _mix_by_slabs(values: jax.Array, signs: Factors, axes: Sequence[tuple[int, ...]]) -> jax.Array:
    """`_mix_whole` in two large buffers. For a chain of them, XLA often sets aside three."""
    (count, *within), size = axes[0], math.prod(axes[0])
    rows = np.minimum(np.arange(size), len(values) - 1).reshape(count, -1)
    first = jnp.pad(signs[0], (0, size - len(values))).reshape(count, -1)

    def mix_slab(slab: tuple[jax.Array, jax.Array]) -> jax.Array:
        taken = values.at[slab[0]].get(mode="promise_in_bounds")
        return _mix_whole(taken, (slab[1], *signs[1:]), [tuple(within), *axes[1:]])

    slabs = lax.map(mix_slab, (rows, first))
    mixed = matmul(jnp.asarray(_hartley(count), values.dtype), slabs.reshape(count, -1))
    return mixed.reshape(size, *slabs.shape[2:])


def mix(seed: jax.Array, tensor: Dense, bases: Bases) -> Mixed:
    """Project on the `bases`, then flip signs and transform every mode."""
    values = coordinates(tensor.values, bases, room=0.5)
    signs = draws.signs(seed, values.shape, values.dtype)
    axes = [axes_of(n) for n in values.shape]
    whole = bases or values.size < _FEWEST_FOR_SLABS or axes[0][0] < 4
    scaled = (signs[0] / tensor.scale, *signs[1:])
    values = (_mix_whole if whole else _mix_by_slabs)(values, scaled, axes)
    return Mixed(values, tuple(_mixer(s, bases.get(k), values.dtype) for k, s in enumerate(signs)))
