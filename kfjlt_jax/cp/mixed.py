"""KFJLT sampling: mix the tensor once, then read uniformly drawn fibres of the result.

This is CPRAND-MIX (Jin, Kolda and Ward, appendix B) with a real transform in place of the DFT.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax.cp import draws
from kfjlt_jax.cp.dense import Dense
from kfjlt_jax.cp.hartley import Mixer, mix_tensor, mixer
from kfjlt_jax.cp.model import Factors, without
from kfjlt_jax.cp.sample import Sample, take_fibres
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.multilinear.coordinates import Bases, coordinates
from kfjlt_jax.transforms.fast import take

_LARGE = 2**21  # entries, from which the copies that mixing makes count
# Neighbours in the last mode share a cache line, and after mixing they are as different as any
# two fibres. Reading up to this many at once is nearly free.
_LONGEST_RUN = 8
_RUNS_PER_COMPONENT = 6


class MixedRows(NamedTuple):
    """For each of the other modes, its mixing and the drawn indices `(m,)`."""

    mixers: tuple[Mixer, ...]
    indices: Factors
    weights: jax.Array

    def design(self, others: Factors) -> tuple[jax.Array, jax.Array]:
        parts = zip(others, self.mixers, self.indices, strict=True)
        rows = (take(own.mix(f), [i]) for f, own, i in parts)
        return functools.reduce(jnp.multiply, rows), self.weights


class Mixed(NamedTuple):
    values: jax.Array
    mixers: tuple[Mixer, ...]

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


def mix(seed: jax.Array, tensor: Dense, bases: Bases) -> Mixed:
    """Project on the `bases`, then flip signs and transform every mode."""
    values = coordinates(tensor.values, bases, room=0.5)
    signs = draws.signs(seed, values.shape, values.dtype)
    mixers = tuple(mixer(s, bases.get(k), values.dtype) for k, s in enumerate(signs))
    scaled = (signs[0] / tensor.scale, *signs[1:])
    return Mixed(mix_tensor(values, scaled, large=not bases and values.size >= _LARGE), mixers)
