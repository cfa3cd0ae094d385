"""Makes the data ready for the stages: as it is, mixed, or with a sampler."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from kfjlt_jax.cp import draws
from kfjlt_jax.cp.compression.compressed import Compressed
from kfjlt_jax.cp.stages.state import Prepared
from kfjlt_jax.cp.targets.base import Target, Whole
from kfjlt_jax.cp.targets.compressed import as_target
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.leverage import Energy, Leverage
from kfjlt_jax.cp.targets.makers import Applied, Maker
from kfjlt_jax.cp.targets.mixed import Uniform, mix
from kfjlt_jax.cp.targets.projection import Projection, project_and_mix
from kfjlt_jax.cp.targets.rebased import Rebased
from kfjlt_jax.cp.targets.sampled_entries import IndexedEntries, SampledEntries
from kfjlt_jax.cp.targets.sketched import Kept, PartlySketched, Sampler, Sketched
from kfjlt_jax.multilinear.modes import Shape

_PROBE_ENTRIES = 2**17
_PROBE_FIBRES = (128, 2048)

Preparation = Callable[[jax.Array, Any, jax.Array], Prepared]  # from a seed, the data and `l2`


def as_it_is(seed: jax.Array, tensor: Whole, l2: jax.Array) -> Prepared:
    return Prepared.plain(tensor, tensor.scale, l2)


def from_compressed(seed: jax.Array, tensor: Compressed, l2: jax.Array) -> Prepared:
    return Prepared.plain(*as_target(tensor), l2)


@dataclasses.dataclass(frozen=True)
class Sampling:
    """So many `rows` for each of these `modes`, `fresh` for each problem or else drawn once."""

    rows: int
    modes: tuple[int, ...]
    fresh: bool

    def target(
        self, seed: jax.Array, tensor: Dense, sampler: Sampler, prober: Callable[[int], Sampler]
    ) -> Any:
        """`tensor` read through `sampler`. `prober` makes a sampler of rows that suit any model."""
        if not self.fresh:
            own = draws.child(seed, draws.Stream.KEPT)
            sampler = Kept({mode: sampler.sample(own, mode, None) for mode in self.modes})
        mode, count = _probe_size(tensor.shape)
        probe = prober(count).sample(draws.child(seed, draws.Stream.PROBE), mode, None)
        return Sketched(sampler, {mode: probe}, 0.0, tensor.total, tensor.shape)

    def completed(self, sketched: Sketched, tensor: Dense) -> Target:
        every = len(self.modes) == len(tensor.shape)
        return sketched if every else PartlySketched(sketched, tensor, self.modes)


@dataclasses.dataclass(frozen=True)
class Mixing:
    """The KFJLT, after a `projection` if there is one. Fibres are read `run` at a time.

    Unless the factors must be `nonnegative`, the stages work in the mixed coordinates.
    """

    sampling: Sampling
    projection: Projection | None
    run: int
    nonnegative: bool

    def __call__(self, seed: jax.Array, tensor: Dense, l2: jax.Array) -> Prepared:
        if self.projection:
            mixed, basis, outside = project_and_mix(self.projection, seed, tensor)
        else:
            (mixed, basis), outside = mix(seed, tensor, {}), jnp.zeros_like(tensor.total)
        sampler = Uniform(mixed, self.sampling.rows, self.run)
        sketched = self.sampling.target(seed, mixed, sampler, lambda m: Uniform(mixed, m, 1))
        sketched = dataclasses.replace(sketched, outside=outside, total=tensor.total)
        sketch, plain = self.sampling.completed(sketched, mixed), as_it_is(seed, tensor, l2)
        if self.nonnegative:
            return plain._replace(sketch=Rebased(sketch, basis))
        return plain._replace(sketch=sketch, mixed=mixed, basis=basis)


@dataclasses.dataclass(frozen=True)
class InPlace:
    """Sketches of the tensor where it lies: by a `maker`, or else by leverage, `run` at a time."""

    sampling: Sampling
    maker: Maker | None
    run: int

    def __call__(self, seed: jax.Array, tensor: Dense, l2: jax.Array) -> Prepared:
        rows = self.sampling.rows
        scored = (Leverage if self.sampling.fresh else Energy)(tensor, rows, self.run)
        sampler = Applied(tensor, rows, self.maker) if self.maker else scored
        sketched = self.sampling.target(seed, tensor, sampler, lambda m: Energy(tensor, m))
        return as_it_is(seed, tensor, l2)._replace(sketch=self.sampling.completed(sketched, tensor))


@dataclasses.dataclass(frozen=True)
class ByLeverage:
    """So many fresh `rows` of a sparse tensor for each problem."""

    rows: int

    def __call__(self, seed: jax.Array, tensor: IndexedEntries, l2: jax.Array) -> Prepared:
        sketch = SampledEntries.of(tensor, seed, self.rows)
        return as_it_is(seed, tensor, l2)._replace(sketch=sketch)


def _probe_size(shape: Shape) -> tuple[int, int]:
    """The mode whose fibres make the probe, the last one unless it is extreme, and their number."""
    fewest, most = _PROBE_FIBRES
    usable = [k for k, n in enumerate(shape) if 16 <= n <= 4096]
    short = [k for k, n in enumerate(shape) if 1 < n < 16]
    mode = (usable or short or [shape.index(min(shape))])[-1]
    entries = min(_PROBE_ENTRIES, math.prod(shape) // 16)
    return mode, min(max(entries // shape[mode], fewest), most)
