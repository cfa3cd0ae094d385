"""The model that a fit starts from."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._numerics import row_squares, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model, among
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.multilinear.modes import Shape
from kfjlt_jax.multilinear.subspace import leading


def _drawn(state: State, shape: Shape, count: int) -> jax.Array:
    return draws.rows(state.seed, draws.Stream.START, count, shape, state.model.factors.dtype)


def _unit(rows: jax.Array) -> jax.Array:
    return scaled(rows, lax.rsqrt(row_squares(rows))[..., None])


def _as_start(rows: jax.Array, state: State, modes: Modes) -> Model:
    """A model with no weight, whose components are the first `rows`, made to obey the bounds."""
    slots = len(state.model.weights)
    rows = rows[:, :slots]
    if modes.nonnegative:
        rows = jnp.where(among(modes.nonnegative, len(rows)), jnp.abs(rows), rows)
    live = jnp.arange(slots, dtype=jnp.int32)[None, :, None] < state.rank
    return Model(jnp.zeros_like(state.model.weights), jnp.where(live, rows, 0))


@dataclasses.dataclass(frozen=True)
class RandomStart:
    """Random directions."""

    modes: Modes

    def __call__(self, state: State, tensor: Prepared) -> State:
        rows = _unit(_drawn(state, tensor.sketch.shape, len(state.model.weights)))
        return state._replace(model=_as_start(rows, state, self.modes))


@dataclasses.dataclass(frozen=True)
class LeadingStart:
    """Each mode's strongest directions, as in the HOSVD, for one start in `every`.

    The other starts, and the components beyond a mode's length, are random. It finds `width`
    directions, as many as a core does, so that the two share their compiled code.
    """

    modes: Modes
    width: int
    every: int = 1

    def __call__(self, state: State, tensor: Prepared) -> State:
        shape = tensor.sketch.shape
        drawn = _drawn(state, shape, self.width)
        fibres = tensor.sketch.fibres(drawn, state.seed)
        # The strongest directions are the same for every seed, and further starts must differ.
        strongest = leading(fibres, drawn, rough=state.number > 0)
        usable = np.arange(self.width)[:, None] < np.array(shape)[:, None, None]
        rows = jnp.where(usable & (state.number % self.every == 0), strongest, _unit(drawn))
        return state._replace(model=_as_start(rows, state, self.modes))


@dataclasses.dataclass(frozen=True)
class GivenStart:
    """The user's model for the first start. It supplies the fixed modes of the later, random ones."""

    modes: Modes

    def __call__(self, state: State, tensor: Prepared) -> State:
        given, first = state.model, state.number == 0
        rows = _unit(_drawn(state, tensor.whole.shape, len(given.weights)))
        drawn = _as_start(rows, state, self.modes)
        # A zero column would stay zero for ever, so it gets a drawn direction.
        usable = first & (row_squares(given.factors)[..., None] > 0)
        fixed = ~among(self.modes.free, len(rows))
        # For the zero tensor zero weights are exact, where shrinking them would never finish.
        weights = jnp.where(first & (tensor.whole.total > 0), given.weights, 0)
        start = Model(weights, jnp.where(usable | fixed, given.factors, drawn.factors))
        inside = start._replace(factors=tensor.basis.into(start.factors))
        return state._replace(model=inside, start=start)
