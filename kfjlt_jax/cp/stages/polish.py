"""Exact steps at the end, which remove the noise that the sketches left in the factors."""

import dataclasses

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.loop import select
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep import spares as spare
from kfjlt_jax.cp.sweep.gauss_newton import GaussNewton
from kfjlt_jax.cp.sweep.stopping import Spent, Stalled, never
from kfjlt_jax.cp.sweep.sweep import Modes, Sweep, first_iterate

# By default polishing goes on until as many sweeps again would gain under this share of the error.
_REMAINING = 1.2e-2
_MOST_SWEEPS = 256
# A fit that `max_sweeps` cut short was meant to be cheap.
_SWEEPS_IF_CUT_SHORT = 2
# A model that converged on a core is off mostly in directions outside it. Those hardly interact,
# so one sweep removes them. It is enough if it gained no more than this share of the error, and
# it leaves about this share of what it removed.
_OUTSIDE_A_CORE, _LEFT_BY_ONE_SWEEP = 1e-2, 0.1


@dataclasses.dataclass(frozen=True)
class Polish:
    """So many `sweeps`, or by default as many as help. With 0 it only measures the true error."""

    modes: Modes
    sweeps: int | None

    def __call__(
        self,
        state: State,
        tensor: Prepared,
        spares: spare.Spares | None = None,
        wanted: jax.Array | bool = True,
    ) -> State:
        if self.sweeps == 0:
            return state.measured(tensor)
        sweep = Sweep(self.modes, never if self.sweeps else Spent(_REMAINING, _OUTSIDE_A_CORE))
        first = first_iterate(state.seed, state.model)
        watch = first.watch._replace(stalls=state.cored.astype(jnp.int32))
        budget = self.sweeps or jnp.where(state.cut_short, _SWEEPS_IF_CUT_SHORT, _MOST_SWEEPS)
        if spares:
            first = first._replace(decrease=spares.dropped)
            budget = jnp.where(spares.present, spare.MOST_SWEEPS, budget)
        last = sweep.run(
            first._replace(error=state.error, watch=watch),
            tensor.problem(tensor.whole, spares),
            self.sweeps or _MOST_SWEEPS,
            jnp.where(wanted, budget, 0).astype(jnp.int32),
        ).state
        settled = last.watch.settled | (self.sweeps is not None)
        after_a_core = state.remaining + _LEFT_BY_ONE_SWEEP * last.decrease
        remaining = jnp.where(state.cored & (last.sweeps == 1), after_a_core, last.remaining)
        no = jnp.zeros_like(state.cored)
        return state.after(last)._replace(settled=settled, remaining=remaining, cored=no)


@dataclasses.dataclass(frozen=True)
class NoWorseThanStart:
    """If the sketches left the model worse than the one that was given, polish that instead.

    Polishing cannot harm it, and unlike handing it back it depends on the tensor.
    """

    polish: Polish

    def __call__(self, state: State, tensor: Prepared) -> State:
        given = state._replace(model=state.start).measured(tensor)
        worse = state.objective > given.objective
        return select(worse, self.polish(given, tensor, wanted=worse), state)


@dataclasses.dataclass(frozen=True)
class Tail:
    """Gauss–Newton steps in place of up to `length` sweeps, for a rank too high for a core.

    A fit that was cut short gets none, nor does one whose sweeps had little left to gain.
    """

    length: int

    def __call__(self, state: State, tensor: Prepared) -> State:
        problem, residual = tensor.problem(tensor.whole), state.error**2 * tensor.whole.total
        wanted = ~state.cut_short & (state.remaining > _REMAINING * residual)
        budget = jnp.where(wanted, self.length, 0)
        first, method = first_iterate(state.seed, state.model), GaussNewton(Stalled(_REMAINING, 1))
        last, steps, _ = method.run(first, problem, self.length, budget.astype(jnp.int32))
        return select(steps > 0, state.after(last), state)
