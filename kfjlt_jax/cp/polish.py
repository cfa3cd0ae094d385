"""Exact sweeps at the end, which remove the noise that the sketches left in the factors."""

import functools
import os

import jax
import jax.numpy as jnp

from kfjlt_jax.cp.loop import scan_while
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.problem import Problem
from kfjlt_jax.cp.stopping import rounding_floor
from kfjlt_jax.cp.sweep import Iterate, first_iterate, objective, sweep

# By default polishing goes on while a sweep lowers the error by this share. So where the
# sketches missed something, exact sweeps finish the job.
_WORTHWHILE = float(os.environ.get("POL", 3e-4))
_MOST_SWEEPS = 64
# A fit that `max_sweeps` cut short was meant to be cheap.
_SWEEPS_IF_CUT_SHORT = 2


def _step(plan: Plan, iterate: Iterate, data: tuple[Problem, jax.Array]) -> tuple:
    problem, _ = data
    new, _, decrease = sweep(plan, (None,) * len(iterate.previous), iterate, problem)
    if plan.polish is None:
        # The error before the first sweep was only estimated, but the solves know what they shed.
        shed = jax.lax.stop_gradient(problem.relative(decrease))
        before = jnp.where(iterate.sweeps > 0, iterate.objective, jnp.hypot(new.objective, shed))
        small = before <= new.objective * (1 + _WORTHWHILE)
        overshot = (iterate.streak > 0) & (new.objective >= before)
        settled = (small & ~overshot) | (new.objective < rounding_floor(new.error.dtype))
        new = new._replace(watch=new.watch._replace(settled=settled))
    return new, new.error


def polish(
    plan: Plan, problem: Problem, model: Model, converged: jax.Array, wanted: jax.Array
) -> tuple[Iterate, jax.Array]:
    """The polished iterate, with its true error, and whether the fit still counts as converged."""
    iterate = first_iterate(jnp.zeros(2, jnp.uint32), model)  # exact sweeps draw nothing
    if plan.polish == 0:
        residual = problem.residual(model)
        value = objective(problem, model, residual)
        return iterate._replace(error=problem.relative(residual), objective=value), converged
    length = plan.polish or _MOST_SWEEPS
    budget = plan.polish or jnp.where(converged, _MOST_SWEEPS, _SWEEPS_IF_CUT_SHORT)
    exact = problem.for_sizes((None,))

    def step(state: tuple[Iterate, jax.Array], data: Problem) -> tuple:
        new, error = _step(plan, state[0], (data, state[1]))
        return (new, state[1]), error

    def running(state: tuple[Iterate, jax.Array]) -> jax.Array:
        iterate, budget = state
        return ~iterate.watch.settled & (iterate.sweeps < budget) & jnp.isfinite(iterate.error)

    budget = jnp.where(wanted, budget, 0).astype(jnp.int32)
    (iterate, _), _ = scan_while(step, running, (iterate, budget), exact, length)
    return iterate, converged & (iterate.watch.settled | (plan.polish is not None))
