"""The model that a fit starts from."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._numerics import row_squares, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model, among
from kfjlt_jax.cp.stages.state import Prepared, Stage, State, run
from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.cp.targets.base import SparseTarget, Target


def _random(state: State, target: Target) -> jax.Array:
    """Signed rows have no overlap with a few scattered entries, where positive ones find a mean."""
    weights, factors = state.model
    rows = draws.rows(state.seed, draws.Stream.START, len(weights), target.shape, factors.dtype)
    rows = jnp.abs(rows).astype(rows.dtype) if isinstance(target, SparseTarget) else rows
    return scaled(rows, lax.rsqrt(row_squares(rows))[..., None])


def _as_start(rows: jax.Array, state: State, modes: Modes) -> Model:
    """A model with no weight, whose components are these `rows`, made to obey the bounds."""
    slots = len(state.model.weights)
    if modes.nonnegative:
        rows = jnp.where(among(modes.nonnegative, len(rows)), jnp.abs(rows), rows)
    live = jnp.arange(slots, dtype=jnp.int32)[None, :, None] < state.rank
    return Model(jnp.zeros_like(state.model.weights), jnp.where(live, rows, 0))


@dataclasses.dataclass(frozen=True)
class RandomStart:
    """Random directions."""

    modes: Modes

    def __call__(self, state: State, tensor: Prepared) -> State:
        rows = _random(state, tensor.sketch)
        return state._replace(model=_as_start(rows, state, self.modes))


@dataclasses.dataclass(frozen=True)
class LeadingStart:
    """The strongest `directions` of each mode, as in the HOSVD, for one start in `every`.

    The other starts, and the components beyond a mode's length, are random.
    """

    modes: Modes
    every: int = 1

    def __call__(self, state: State, tensor: Prepared) -> State:
        assert state.directions is not None
        shape, slots = tensor.sketch.shape, len(state.model.weights)
        rows = state.directions[:, :slots]
        if self.every > 1 or slots > min(shape):
            usable = np.arange(slots)[:, None] < np.array(shape)[:, None, None]
            usable = usable & (state.number % self.every == 0)
            rows = jnp.where(usable, rows, _random(state, tensor.sketch))
        return state._replace(model=_as_start(rows, state, self.modes), directions=None)


@dataclasses.dataclass(frozen=True)
class GivenStart:
    """The user's model for the first start. The later, random ones take its fixed modes."""

    modes: Modes

    def __call__(self, state: State, tensor: Prepared) -> State:
        given, first = state.start, state.number == 0
        rows = _random(state, tensor.whole)
        drawn = _as_start(rows, state, self.modes)
        # A zero column would stay zero for ever, so it gets a drawn direction.
        usable = first & (row_squares(given.factors)[..., None] > 0)
        fixed = ~among(self.modes.free, len(rows))
        # For the zero tensor zero weights are exact, where shrinking them would never finish.
        weights = jnp.where(first & (tensor.whole.total > 0), given.weights, 0)
        start = Model(weights, jnp.where(usable | fixed, given.factors, drawn.factors))
        inside = start._replace(factors=tensor.basis.into(start.factors))
        return state._replace(model=inside, start=start)


@dataclasses.dataclass(frozen=True)
class BestOf:
    """The `stages` from each of so many `starts`, and the best of their ends."""

    stages: tuple[Stage, ...]
    starts: int

    def __call__(self, state: State, tensor: Prepared) -> State:
        def from_start(number: jax.Array) -> State:
            seed = jnp.where(number == 0, state.seed, draws.child(~state.seed, number))
            return run(self.stages, state._replace(number=number, seed=seed), tensor)

        ends = lax.map(from_start, jnp.arange(self.starts, dtype=jnp.int32))
        best = jnp.argmin(ends.objective)
        return jax.tree.map(lambda stacked: stacked[best], ends)
