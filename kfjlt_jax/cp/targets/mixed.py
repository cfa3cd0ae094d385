"""KFJLT sampling: mix the tensor once, then read uniformly drawn fibres of the result.

This is CPRAND-MIX (Jin, Kolda and Ward, appendix B) with a real transform in place of the DFT.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.export import tagged
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.sample import Runs, Sample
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


@tagged("Uniform")
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Uniform:
    """Draws `count` fibres, in runs. After mixing, neighbours are as different as any two."""

    tensor: Dense
    count: int = dataclasses.field(metadata=STATIC)
    run: int = dataclasses.field(metadata=STATIC)

    def sample(self, seed: jax.Array, mode: int, factors: Any) -> Sample:
        runs = Runs(self.tensor.shape, mode, self.count, self.run)
        drawn = runs.words(seed) % np.array(runs.choices, np.uint32)[:, None]
        odds = jnp.asarray(float(math.prod(without(runs.choices, mode))), self.tensor.total.dtype)
        return self.tensor.read(runs.indexed(drawn.astype(jnp.int32), odds), mode, runs.length)
