"""The compiled fit: start, sweep, polish, and keep the best."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import scan_while, select
from kfjlt_jax.cp import draws, progress
from kfjlt_jax.cp.compression.compressed import Compressed
from kfjlt_jax.cp.dense import Dense
from kfjlt_jax.cp.implicit import with_implicit_derivative
from kfjlt_jax.cp.model import Model, from_cp, to_cp
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.polish import polish
from kfjlt_jax.cp.problem import Problem, prepare
from kfjlt_jax.cp.reduction.refine import refine
from kfjlt_jax.cp.result import Fit, Status
from kfjlt_jax.cp.starts import start
from kfjlt_jax.cp.sweep import Iterate, first_iterate, objective, running, step
from kfjlt_jax.structured import CP


class Outcome(NamedTuple):
    model: Model
    error: jax.Array
    objective: jax.Array
    sweeps: jax.Array
    history: jax.Array
    converged: jax.Array


def set_up(
    plan: Plan, key: jax.Array, data: Dense | Compressed, init: CP | None, l2: jax.Array
) -> tuple[Problem, Callable[[jax.Array | int], Iterate]]:
    """The prepared problem, and a function from the number of a start to its first iterate."""
    seed = draws.seed_from(key)
    problem = prepare(plan, seed, data, l2)
    given = init and from_cp(init, problem.scale, plan.free, plan.nonnegative)
    like = jax.ShapeDtypeStruct(data.shape, data.dtype)

    def begin(number: jax.Array | int) -> Iterate:
        own = draws.for_start(seed, number)
        return first_iterate(own, start(plan, own, problem, like, given, number))

    return problem, begin


def _run_sweeps(plan: Plan, problem: Problem, iterate: Iterate) -> tuple[Iterate, jax.Array]:
    """Scan over the sweeps. Gives the last iterate and the history."""
    last, errors = scan_while(
        functools.partial(step, plan),
        functools.partial(running, plan.max_sweeps),
        iterate,
        problem.for_sizes(plan.sizes),
        plan.max_sweeps,
        progress.report if plan.progress else None,
    )
    if plan.progress:
        progress.close(last)
    return last, jnp.where(jnp.arange(plan.max_sweeps) < last.sweeps, errors, last.error)


def _no_worse(
    plan: Plan, problem: Problem, first: Model, last: Iterate, converged: jax.Array
) -> Iterate:
    """`last`, unless the sketches left it worse than the model that the user gave."""
    residual = problem.residual(first)
    worse = last.objective > objective(problem, first, residual)
    if plan.implicit:
        # The start is then as good a solution, and takes the fixed point's derivative.
        values = lax.stop_gradient((first, problem.relative(residual)))
        model, error = jax.tree.map(
            lambda value, fitted: value + (fitted - lax.stop_gradient(fitted)),
            values,
            (last.model, last.error),
        )
        return select(worse, last._replace(model=model, error=error), last)
    # Polishing the start cannot harm it, and unlike handing it back it depends on the tensor.
    return select(worse, polish(plan, problem, first, converged, worse)[0], last)


def _fit_from(plan: Plan, problem: Problem, first: Iterate) -> Outcome:
    if plan.implicit:
        swept, history = _run_sweeps(plan, *jax.tree.map(lax.stop_gradient, (problem, first)))
        model = with_implicit_derivative(plan, problem, swept.model, first.model)
    else:
        swept, history = _run_sweeps(plan, problem, first)
        model = swept.model
    converged = swept.watch.settled
    if plan.exact and plan.polish == 0 and not plan.implicit:
        last = swept  # exact sweeps know their error, and never raise it
    else:
        refined, on_core = refine(plan, problem, swept._replace(model=model))
        finite = jnp.isfinite(swept.error)
        last, converged = polish(plan, problem, refined, converged, finite, on_core)
        if plan.start == "given" and (plan.core_width or not plan.exact):
            last = _no_worse(plan, problem, first.model, last, converged)
    if plan.implicit:  # the way to a fixed point has no derivative, but its end does
        settled = jnp.arange(plan.max_sweeps) >= swept.sweeps - 1
        end = last.error if plan.exact else problem.relative(problem.estimated_residual(model))
        history += jnp.where(settled, end - lax.stop_gradient(end), 0)
    return Outcome(last.model, last.error, last.objective, swept.sweeps, history, converged)


def public_model(plan: Plan, scale: jax.Array, model: Model, init: CP | None) -> CP:
    fixed = {k: f for k, f in enumerate(init.factors) if k not in plan.free} if init else {}
    return to_cp(model, scale, plan.signed, fixed)


def fit(
    plan: Plan, key: jax.Array, data: Dense | Compressed, init: CP | None, l2: jax.Array
) -> Fit:
    problem, begin = set_up(plan, key, data, init, l2)
    if plan.n_starts == 1:
        best = _fit_from(plan, problem, begin(0))
    else:
        outcomes = lax.map(lambda i: _fit_from(plan, problem, begin(i)), jnp.arange(plan.n_starts))
        index = jnp.argmin(outcomes.objective)
        best = jax.tree.map(lambda stacked: stacked[index], outcomes)
    cp = public_model(plan, problem.scale, best.model, init)
    # The error is computed from the factors, so it shows what they hold.
    checked = (cp.weights, best.error, best.history[-1], problem.norm, init)
    finite = (l2 >= 0) & jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(checked)]).all()
    # Multiplying spoils the derivatives too, where selecting would make them a plausible zero.
    spoil = jnp.where(finite, 1, jnp.nan).astype(best.error.dtype)
    cp, error, history = jax.tree.map(lambda x: x * spoil, (cp, best.error, best.history))
    status = jnp.where(best.converged, Status.CONVERGED, Status.MAX_SWEEPS)
    status = jnp.where(finite, status, Status.NONFINITE).astype(jnp.int32)
    return Fit(cp, error, best.sweeps, history, status, plan.sketch_name)
