"""A tensor made ready for sweeps: mixed or sampled as the plan says."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from kfjlt_jax._numerics import binary_scale, safe_divide, safe_sqrt
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.compression.compressed import Compressed, split_rows
from kfjlt_jax.cp.dense import Dense
from kfjlt_jax.cp.leverage import Leverage
from kfjlt_jax.cp.makers import Maker
from kfjlt_jax.cp.mixed import Mixed, mix
from kfjlt_jax.cp.model import Factors, Model
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.reduction.core import Core
from kfjlt_jax.cp.reduction.projection import project_and_mix
from kfjlt_jax.cp.sample import Sample, Sampler, fresh_equations, unmixed_sample
from kfjlt_jax.cp.strategy import Sizes
from kfjlt_jax.cp.update import Equations
from kfjlt_jax.multilinear.products import Shared

_OVERSAMPLING = 10
_PROBE_ENTRIES = 2**17
_PROBE_FIBRES = (128, 2048)


class Problem(NamedTuple):
    """`sampler` gives fresh rows and `kept` holds rows drawn once, by mode.

    `probes` are rows that are never fitted. Using the same ones after every sweep makes
    differences between estimates far less noisy than the estimates themselves. `outside` is
    the squared norm that a projection hid from them. A `core` stands in for the tensor.
    """

    tensor: Dense | None
    sampler: Sampler | None
    kept: dict[int, Sample]
    probes: dict[int, Sample]
    norm: jax.Array
    l2: jax.Array
    outside: jax.Array | None = None
    core: Core | None = None

    @property
    def scale(self) -> jax.Array:
        return binary_scale(self.norm)

    @property
    def total(self) -> jax.Array:
        """The squared norm of the scaled tensor."""
        return self.core.squared_norm if self.core else (self.norm / self.scale) ** 2

    def with_tensor(self, data: Dense | Compressed) -> "Problem":
        return self._replace(tensor=data) if isinstance(data, Dense) else self

    def for_sizes(self, sizes: Sizes) -> "Problem":
        """Only what sweeps of these sizes read, so that a gradient carries nothing else."""
        if not any(sizes):
            return self._replace(sampler=None, kept={}, probes={}, outside=None)
        unread = all(sizes) and (self.sampler is None or isinstance(self.sampler, Mixed))
        return self._replace(tensor=None) if unread else self

    def equations(
        self, bits: jax.Array | None, factors: Factors, mode: int, shared: Shared
    ) -> Equations:
        """The normal equations of one mode: sketched, or exact without `bits`."""
        if mode in self.kept:
            return self.kept[mode].equations(factors, mode)
        if bits is not None and self.sampler is not None:
            return fresh_equations(self.sampler, self.tensor, bits, factors, mode)
        whole = self.core or self.tensor
        assert whole is not None
        return whole.equations(factors, mode, shared)

    def fibres(self, plan: Plan, seed: jax.Array, factors: Factors) -> Factors:
        """Rows `(m, n)` with about the strongest directions of each mode: a sample of its fibres.

        Where a mode is not sampled they are random sums of its fibres, which is the range finder.
        """
        shape, count = [f.shape[1] for f in factors], 2 * plan.rank + _OVERSAMPLING
        tests = draws.rows(seed, draws.Stream.RANGE_TEST, count, shape, factors[0].dtype)
        shared: Shared = {}

        def of_mode(mode: int, bits: jax.Array | None) -> jax.Array:
            if mode in self.kept:
                return self.kept[mode].fibres
            if bits is not None and self.sampler is not None:
                return unmixed_sample(self.sampler, self.tensor, bits, factors, mode).fibres
            return self.equations(None, tests, mode, shared).rhs

        drawn = draws.row_bits(seed, draws.Stream.RANGE_ROWS, plan.sizes)
        return tuple(of_mode(*pair) for pair in enumerate(drawn))

    def estimated_residual(self, model: Model) -> jax.Array:
        estimates = [probe.residual(model, mode) for mode, probe in self.probes.items()]
        inside = jnp.mean(jnp.stack(estimates))
        return inside if self.outside is None else inside + self.outside

    def residual(self, model: Model) -> jax.Array:
        """The squared error, exactly if the tensor is at hand."""
        whole = self.core or self.tensor
        return whole.residual(model) if whole else self.estimated_residual(model)

    def relative(self, squares: jax.Array) -> jax.Array:
        return safe_sqrt(safe_divide(squares, self.total))


def prepare(plan: Plan, seed: jax.Array, data: Dense | Compressed, l2: jax.Array) -> Problem:
    if isinstance(data, Compressed):
        return Problem(None, None, *split_rows(data), l2)
    if plan.exact:
        return Problem(data, None, {}, {}, data.norm, l2)
    sampler: Sampler = Leverage()
    outside = None
    if plan.projection:
        sampler, outside = project_and_mix(plan.projection, seed, data)
    elif plan.sketch == "kfjlt":
        sampler = mix(seed, data, {})
    mode, count = _probe_size(data.shape)
    bits = draws.bits(seed, draws.Stream.PROBE, (len(data.shape) - 1, count))
    probes = {mode: unmixed_sample(sampler, data, bits, None, mode)}
    if isinstance(plan.sketch, Maker):
        sampler = plan.sketch
    if plan.resample:
        return Problem(data, sampler, {}, probes, data.norm, l2, outside)
    drawn = enumerate(draws.row_bits(seed, draws.Stream.KEPT, plan.sizes))
    kept = {k: unmixed_sample(sampler, data, b, None, k) for k, b in drawn if b is not None}
    return Problem(data, None, kept, probes, data.norm, l2, outside)


def _probe_size(shape: tuple[int, ...]) -> tuple[int, int]:
    """The mode whose fibres make the probe, the last one unless it is extreme, and their number."""
    fewest, most = _PROBE_FIBRES
    usable = [k for k, n in enumerate(shape) if 16 <= n <= 4096]
    short = [k for k, n in enumerate(shape) if 1 < n < 16]
    mode = (usable or short or [shape.index(min(shape))])[-1]
    entries = min(_PROBE_ENTRIES, math.prod(shape) // 16)
    return mode, min(max(entries // shape[mode], fewest), most)
