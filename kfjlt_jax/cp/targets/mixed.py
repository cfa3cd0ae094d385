"""KFJLT sampling: mix the tensor once, then read uniformly drawn fibres of the result.

This is CPRAND-MIX (Jin, Kolda and Ward, appendix B) with a real transform in place of the DFT.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.sample import Indexed, Sample
from kfjlt_jax.multilinear.basis import Basis
from kfjlt_jax.multilinear.coordinates import Bases, coordinates
from kfjlt_jax.multilinear.hartley import mix_tensor, mixer
from kfjlt_jax.multilinear.modes import without

_LARGE = 2**21  # entries, from which the copies that mixing makes count


def mix(seed: jax.Array, tensor: Dense, bases: Bases) -> tuple[Dense, Basis]:
    """Project on the `bases`, then flip signs and transform every mode."""
    values = coordinates(tensor.values, bases, room=0.5)
    signs = draws.signs(seed, values.shape, values.dtype)
    mixers = tuple(mixer(s, bases.get(k), values.dtype) for k, s in enumerate(signs))
    scaled = (signs[0] / tensor.scale, *signs[1:])
    mixed = mix_tensor(values, scaled, large=not bases and values.size >= _LARGE)
    return Dense.already_scaled(mixed), Basis(mixers, tensor.shape, mixed.shape)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Uniform:
    """Draws `count` fibres, in groups of `run` neighbours in the last mode.

    Neighbours share a cache line, and after mixing they are as different as any two fibres.
    """

    tensor: Dense
    count: int = dataclasses.field(metadata=STATIC)
    run: int = dataclasses.field(metadata=STATIC)

    def draw(self, seed: jax.Array, mode: jax.Array | int, factors: Any) -> Indexed:
        shape, last = self.tensor.shape, len(self.tensor.shape) - 1
        k, j = (lax.broadcasted_iota(jnp.int32, (len(shape), self.count), axis) for axis in (0, 1))
        choices = (*shape[:-1], -(-shape[-1] // self.run))
        # The last mode's own fibres have no neighbours to read.
        position = k * self.count + jnp.where(mode == last, j, j // self.run)
        drawn = draws.words(seed, mode, position) % np.array(choices, np.uint32)[:, None]
        drawn = drawn.astype(jnp.int32)
        # The last run would overhang. It is moved back, and the overlap given no weight.
        within = jnp.minimum(drawn * self.run, shape[-1] - self.run) + j % self.run
        repeated = (within < drawn * self.run)[last] & (mode != last)
        fibres = [
            math.prod(without((*choices[:-1], choices[-1] * self.run), i)) for i in range(last + 1)
        ]
        weight = jnp.asarray(np.array(fibres, float) / self.count, self.tensor.total.dtype)[mode]
        return Indexed(jnp.where(k == last, within, drawn), jnp.where(repeated, 0, weight), mode)

    def read(self, drawn: Indexed, mode: int) -> Sample:
        run = 1 if mode == len(self.tensor.shape) - 1 else self.run
        return self.tensor.read(drawn, drawn.indices, mode, run)
