"""Exact sweeps at the end, which remove the noise that the sketches left in the factors."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.loop import scan_while
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.problem import Problem
from kfjlt_jax.cp.stopping import rounding_floor
from kfjlt_jax.cp.sweep import Iterate, first_iterate, objective, running, sweep

# By default polishing goes on until as many sweeps again would lower the error by less than this
# share, so where the sketches missed something, exact sweeps finish the job. The sketched sweeps
# count as a head start.
_REMAINING = 1.2e-2
_HEAD_START = 24
_MOST_SWEEPS = 256
# A fit that `max_sweeps` cut short was meant to be cheap.
_SWEEPS_IF_CUT_SHORT = 2
# A model that converged on a core is off mostly in directions outside it. Those hardly interact,
# so one sweep removes them, and it is enough if it gained no more than this share.
_OUTSIDE_A_CORE = 1e-2


class State(NamedTuple):
    iterate: Iterate
    budget: jax.Array  # the most sweeps to run
    from_core: jax.Array


def _step(plan: Plan, state: State, problem: Problem) -> tuple[State, jax.Array]:
    iterate = state.iterate
    new, _, decrease = sweep(plan, (None,) * len(iterate.previous), iterate, problem)
    if plan.polish is None:
        # The error before the first sweep was only estimated, but the solves know what they shed.
        shed = jax.lax.stop_gradient(problem.relative(decrease))
        before = jnp.where(iterate.sweeps > 0, iterate.objective, jnp.hypot(new.objective, shed))
        prospect = (before - new.objective) * (new.sweeps + _HEAD_START) / _REMAINING
        # Before momentum has built up, a sweep gains several times less than later ones will.
        small = prospect * jnp.where(iterate.streak < 2, 4, 1) <= new.objective
        if plan.core_width:
            # Under heavy noise it is the small explained part that a gain is measured against.
            size = jnp.minimum(new.objective, 1 - new.objective)
            slight = before - new.objective <= _OUTSIDE_A_CORE * size
            small |= state.from_core & (iterate.sweeps == 0) & slight
        overshot = (iterate.streak > 0) & (new.objective == before)
        settled = (small & ~overshot) | (new.objective < rounding_floor(new.error.dtype))
        new = new._replace(watch=new.watch._replace(settled=settled))
    return state._replace(iterate=new), new.error


def polish(
    plan: Plan,
    problem: Problem,
    model: Model,
    converged: jax.Array,
    wanted: jax.Array,
    from_core: jax.Array | bool = False,
) -> tuple[Iterate, jax.Array]:
    """The polished iterate, with its true error, and whether the fit still counts as converged.

    `from_core` says that `model` has settled on a core.
    """
    iterate = first_iterate(jnp.zeros(2, jnp.uint32), model)  # exact sweeps draw nothing
    if plan.polish == 0:
        residual = problem.residual(model)
        value = objective(problem, model, residual)
        return iterate._replace(error=problem.relative(residual), objective=value), converged
    length = plan.polish or _MOST_SWEEPS
    budget = plan.polish or jnp.where(converged, _MOST_SWEEPS, _SWEEPS_IF_CUT_SHORT)
    budget = jnp.where(wanted, budget, 0).astype(jnp.int32)
    (iterate, *_), _ = scan_while(
        functools.partial(_step, plan),
        lambda state: running(state.budget, state.iterate),
        State(iterate, budget, jnp.asarray(from_core)),
        problem.for_sizes((None,)),
        length,
    )
    return iterate, converged & (iterate.watch.settled | (plan.polish is not None))
