"""Exact sweeps at the end, which remove the noise that the sketches left in the factors."""

import dataclasses

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.loop import select
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.stopping import HEAD_START, Spent, never
from kfjlt_jax.cp.sweep.sweep import Iterate, Modes, Problem, Sweep, first_iterate

# By default polishing goes on until as many sweeps again would gain under this share of the error.
_REMAINING = 1.2e-2
_MOST_SWEEPS = 256
# A fit that `max_sweeps` cut short was meant to be cheap.
SWEEPS_IF_CUT_SHORT = 2
# A model that converged on a core is off mostly in directions outside it. Those hardly interact,
# so one sweep removes them. It is enough if it gained no more than this share of the error, and
# it leaves about this share of what it removed.
_OUTSIDE_A_CORE, _LEFT_BY_ONE_SWEEP = 1e-2, 0.1


@dataclasses.dataclass(frozen=True)
class Polish:
    """So many `sweeps`, or by default as many as help. With 0 it only measures the true error."""

    modes: Modes
    sweeps: int | None

    def __call__(self, state: State, tensor: Prepared, wanted: jax.Array | bool = True) -> State:
        if self.sweeps == 0:
            return state.measured(tensor)
        spent = Spent(_REMAINING, first=_OUTSIDE_A_CORE)
        first = first_iterate(state.seed, state.model)
        watch = first.watch._replace(stalls=state.cored.astype(jnp.int32))
        budget = self.sweeps or jnp.where(state.converged, _MOST_SWEEPS, SWEEPS_IF_CUT_SHORT)
        last = self.run(
            Sweep(self.modes, never if self.sweeps else spent),
            first._replace(watch=watch),
            Problem(tensor.whole, tensor.l2),
            jnp.where(wanted & jnp.isfinite(state.error), budget, 0),
        )
        remaining = jnp.where(
            state.cored & (last.sweeps == 1),
            state.evidence.remaining + _LEFT_BY_ONE_SWEEP * last.shed,
            last.shed * (last.sweeps + HEAD_START).astype(last.shed.dtype),
        )
        return state._replace(
            model=last.model,
            error=last.error,
            objective=last.objective,
            converged=state.converged & (last.watch.settled | (self.sweeps is not None)),
            cored=jnp.zeros_like(state.cored),
        ).noting(remaining=remaining)

    def run(self, sweep: Sweep, first: Iterate, problem: Problem, wanted: jax.Array) -> Iterate:
        return sweep.run(first, problem, self.sweeps or _MOST_SWEEPS, wanted)


@dataclasses.dataclass(frozen=True)
class NoWorseThanStart:
    """If the sketches left the model worse than the one that was given, polish that instead.

    Polishing cannot harm it, and unlike handing it back it depends on the tensor.
    """

    polish: Polish

    def __call__(self, state: State, tensor: Prepared) -> State:
        given = state._replace(model=state.start).measured(tensor)
        worse = state.objective > given.objective
        return select(worse, self.polish(given, tensor, worse), state)
