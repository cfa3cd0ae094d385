"""A target whose problems are shrunk by a sampler, and whose error is estimated."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.export import tagged
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, Target
from kfjlt_jax.cp.targets.sample import Sample
from kfjlt_jax.multilinear.modes import Factors, Shape


class Sampler(Protocol):
    """A way to sketch a tensor's problems."""

    def sample(self, seed: jax.Array, mode: int, factors: Any) -> Sample:
        """A few rows of one mode's problem. Some samplers draw them to suit the `factors`."""


@tagged("Kept")
class Kept(NamedTuple):
    """Samples that were drawn once, by mode."""

    samples: dict[int, Sample]

    def sample(self, seed: jax.Array, mode: int, factors: Any) -> Sample:
        return self.samples[mode]


@tagged("Sketched")
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Sketched:
    """`probes` are rows that are never fitted, by mode.

    Using the same ones after every sweep makes differences between estimates far less noisy than
    the estimates themselves. `outside` is the squared norm that a projection hid from them.
    """

    sampler: Sampler
    probes: dict[int, Sample]
    outside: jax.Array | float
    total: jax.Array
    shape: Shape = dataclasses.field(metadata=STATIC)

    def equations(self, factors: Factors, mode: int, seed: jax.Array) -> Equations:
        return self.sampler.sample(seed, mode, factors).equations(factors)

    def residual(self, model: Model) -> jax.Array:
        estimates = [probe.residual(model, mode) for mode, probe in self.probes.items()]
        return sum(estimates, jnp.zeros_like(self.total)) / len(estimates) + self.outside

    def fibres(self, factors: Factors, seed: jax.Array) -> Factors:
        return tuple(self.fibres_of(mode, factors, seed) for mode in range(len(self.shape)))

    def fibres_of(self, mode: int, factors: Factors, seed: jax.Array) -> jax.Array:
        return self.sampler.sample(draws.child(seed, draws.Stream.FIBRES), mode, factors).fibres


@tagged("PartlySketched")
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class PartlySketched:
    """Only the `sampled` modes are sketched. The others have too few fibres to sample."""

    sketched: Sketched
    exact: Target
    sampled: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    @property
    def shape(self) -> Shape:
        return self.sketched.shape

    @property
    def total(self) -> jax.Array:
        return self.sketched.total

    def equations(self, factors: Factors, mode: int, seed: jax.Array) -> Equations:
        target = self.sketched if mode in self.sampled else self.exact
        return target.equations(factors, mode, seed)

    def residual(self, model: Model) -> jax.Array:
        return self.sketched.residual(model)

    def fibres(self, factors: Factors, seed: jax.Array) -> Factors:
        return tuple(
            self.sketched.fibres_of(mode, factors, seed) if mode in self.sampled else sums
            for mode, sums in enumerate(self.exact.fibres(factors, seed))
        )
