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

from kfjlt_jax.cp.contract import contract
from kfjlt_jax.cp.dense import Dense
from kfjlt_jax.cp.model import Factors, without
from kfjlt_jax.cp.sample import Sample, take_fibres

# Beyond this length a transform's arithmetic costs more than a second pass over memory.
_LONGEST_AXIS = 96
_MOST_PADDING = 0.02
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


def _transform_rows(rows: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """The transform of rows `(R, n)`, padded to the product of `axes`."""
    size = math.prod(axes)
    if size <= _WHOLE_MATRIX:
        matrix = functools.reduce(np.kron, map(_hartley, axes))[: rows.shape[1]]
        return contract(rows, jnp.asarray(matrix, rows.dtype), (1,), (0,))
    padded = jnp.pad(rows, ((0, 0), (0, size - rows.shape[1])))
    return _transform(padded, axes).reshape(size, -1).T


class MixedRows(NamedTuple):
    """For each of the other modes, its signs `(n,)` and the drawn indices `(m,)`."""

    signs: Factors
    indices: Factors
    weights: jax.Array

    def design(self, others: Factors) -> tuple[jax.Array, jax.Array]:
        parts = zip(others, self.signs, self.indices, strict=True)
        rows = (_transform_rows(f * s, axes_of(len(s)))[:, i] for f, s, i in parts)
        return functools.reduce(jnp.multiply, rows), self.weights


class Mixed(NamedTuple):
    values: jax.Array
    signs: Factors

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
        weights = jnp.full(count // run, math.prod(choices) / (count // run), self.signs[0].dtype)
        if run == 1:
            fibres = take_fibres(self.values, drawn, mode)
        else:
            # The last run would overhang. It is moved back, and the overlap given no weight.
            starts = jnp.minimum(drawn[-1] * run, shape[-1] - run)
            fibres = take_fibres(self.values, [*drawn[:-1], starts], mode, run)
            last = starts[:, None] + jnp.arange(run, dtype=jnp.int32)
            weights = jnp.where(last >= drawn[-1][:, None] * run, weights[:, None], 0).ravel()
            drawn = [*(jnp.repeat(i, run) for i in drawn[:-1]), last.ravel()]
        return Sample(MixedRows(without(self.signs, mode), tuple(drawn), weights), fibres)

    def unmix(self, fibres: jax.Array, mode: int) -> jax.Array:
        signs = self.signs[mode]
        return _transform_rows(fibres, axes_of(len(signs)))[:, : len(signs)] * signs


def mix(signs: Factors, tensor: Dense) -> Mixed:
    """Flip signs and transform every mode."""
    values, order = tensor.values / tensor.scale, len(tensor.shape)
    for mode, sign in enumerate(signs):
        values *= jnp.expand_dims(sign, without(range(order), mode))
    axes = [axes_of(n) for n in tensor.shape]
    shape = [math.prod(a) for a in axes]
    padding = [(0, padded - n, 0) for padded, n in zip(shape, tensor.shape, strict=True)]
    values = lax.pad(values, jnp.zeros((), values.dtype), padding)
    return Mixed(_transform(values, [n for a in axes for n in a if n > 1]).reshape(shape), signs)
