"""One sweep of alternating least squares, with momentum."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import any_in_batch
from kfjlt_jax._numerics import cancels, row_dots, row_squares, safe_divide
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Factors, Model, replaced, unit_rows
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.problem import Problem
from kfjlt_jax.cp.stopping import Watch, new_watch, observe
from kfjlt_jax.cp.strategy import Sizes
from kfjlt_jax.cp.update import Equations, solve
from kfjlt_jax.multilinear.products import Shared

_MOST_MOMENTUM = 0.9
# With fresh rows the error wanders, so momentum survives a rise smaller than this share. It
# amplifies the noise too, so once the sketches are being pooled any rise drops it.
_NOISE_ALLOWANCE = 0.01
# An exact sweep that raises the error by this share overshot; less may be rounding.
_OVERSHOOT = 2e-4
_SCARCE = 8  # observed entries for each unknown
_WARM_UP_SWEEPS = 80  # over which the ridge against scarcity fades


class Iterate(NamedTuple):
    """Where a fit stands. `streak` counts the sweeps since momentum was last dropped."""

    model: Model
    previous: Factors
    error: jax.Array
    objective: jax.Array
    seed: jax.Array
    streak: jax.Array
    sweeps: jax.Array
    watch: Watch


class Update(NamedTuple):
    """A model with every free mode solved for once, and what the solves revealed."""

    model: Model
    explained: jax.Array
    decrease: jax.Array


def first_iterate(seed: jax.Array, model: Model) -> Iterate:
    dtype, zero = model.weights.dtype, jnp.zeros((), jnp.int32)
    one = jnp.ones((), dtype)
    return Iterate(model, model.factors, one, one, seed, zero, zero, new_watch(dtype))


def _scarcity_ridge(equations: Equations, model: Model) -> jax.Array:
    """A ridge as strong as the data where a mask leaves few entries for each unknown.

    Without it the first sweeps overfit those entries, and the components diverge for good.
    """
    rank, shape = len(model.weights), [f.shape[1] for f in model.factors]
    # With unit factors, the Gram matrices' diagonals average the observed share.
    observed = jnp.trace(equations.gram, axis1=1, axis2=2).real.mean() / rank
    plenty = observed * (math.prod(shape) / (rank * sum(shape)) / _SCARCE)
    return 2 * observed * jnp.maximum(1 - observed, 0) / (1 + plenty**2)


def update_modes(
    plan: Plan,
    problem: Problem,
    model: Model,
    bits: Sequence[jax.Array | None],
    ahead: Factors | None = None,
    step_size: jax.Array | None = None,
    caution: jax.Array | None = None,
) -> Update:
    """Solve for each free mode in turn. This is the map whose fixed point ALS seeks.

    The solves start from `ahead` if it is given, and go `step_size` of the way. `caution` is
    the share of `_scarcity_ridge` to add.
    """
    weights, factors = model.weights, ahead or model.factors
    decrease = jnp.zeros((), weights.dtype)
    shared: Shared = {}
    for mode in plan.free:
        equations = problem.equations(bits[mode], factors, mode, shared)
        ridged = equations.with_ridge(problem.l2)
        if caution is not None and equations.gram.ndim == 3:
            ridged = ridged.with_ridge(caution * _scarcity_ridge(equations, model))
        before = weights[:, None] * factors[mode]
        step = None if bits[mode] is None else step_size
        after, shed = solve(ridged, before, mode in plan.nonnegative, step)
        decrease += shed
        weights, directions = unit_rows(after, model.factors[mode])
        factors = replaced(factors, mode, directions)
    return Update(Model(weights, factors), equations.explained(after), decrease)


def objective(problem: Problem, model: Model, residual: jax.Array) -> jax.Array:
    """The root of the penalised error, relative to the tensor. It steers, so it is a constant."""
    return lax.stop_gradient(problem.relative(residual + problem.l2 * jnp.sum(model.weights**2)))


def _extrapolated(plan: Plan, iterate: Iterate) -> Factors:
    """Nesterov's step beyond the model, away from the one before."""
    weights, factors = iterate.model
    streak = iterate.streak.astype(weights.dtype)
    momentum = jnp.minimum(streak / (streak + 3), _MOST_MOMENTUM)
    for mode in plan.free:
        ahead = factors[mode] + momentum * (factors[mode] - iterate.previous[mode])
        ahead = jnp.where(ahead < 0, 0, ahead) if mode in plan.nonnegative else ahead
        factors = replaced(factors, mode, ahead)
    return factors


def _exact_residual(problem: Problem, update: Update) -> jax.Array:
    """The squared error from the last solve, or from a pass over the tensor where that cancels."""
    free = problem.total - update.explained
    unsure = cancels(free, problem.total + jnp.sum(update.model.weights**2))
    # The pass corrects only the value: a derivative through the branch would fill tensors of zeros.
    problem, model, value = lax.stop_gradient((problem, update.model, free))
    passed = lax.cond(any_in_batch(unsure), lambda: problem.residual(model), lambda: value)
    return jnp.where(unsure, passed + (free - value), free)


def distance(a: Model, b: Model) -> jax.Array:
    """How far apart two models' parameters are, relative to the largest component."""
    a, b = lax.stop_gradient((a, b))
    moved = sum(row_squares(f - g) for f, g in zip(a.factors, b.factors, strict=True))
    squares = moved * a.weights**2 + (a.weights - b.weights) ** 2
    return jnp.sqrt(safe_divide(squares.max(), jnp.max(a.weights**2)))


def sweep(
    plan: Plan, sizes: Sizes, iterate: Iterate, problem: Problem, warm_up: bool = False
) -> tuple[Iterate, jax.Array, jax.Array]:
    """The next iterate, the `distance` that the solves moved, and the squared error they shed."""
    exact = not any(sizes)
    ahead = _extrapolated(plan, iterate)
    bits = draws.row_bits(iterate.seed, draws.Stream.SWEEP + iterate.sweeps, sizes)
    noisy = plan.noisy and not exact
    step_size = iterate.watch.step_size if noisy else None
    caution = None
    if warm_up:
        age = iterate.sweeps.astype(iterate.error.dtype)
        caution = (
            jnp.maximum(1 - (age + 1) / min(_WARM_UP_SWEEPS, (plan.max_sweeps + 1) // 2), 0) ** 3
        )
    update = update_modes(plan, problem, iterate.model, bits, ahead, step_size, caution)
    model = update.model
    residual = _exact_residual(problem, update) if exact else problem.estimated_residual(model)
    value = objective(problem, model, residual)
    if not noisy:
        # Restart when the solves pull against the direction of travel. Unlike a test on the
        # error, this works until the factors themselves stop moving.
        triples = zip(model.factors, ahead, iterate.model.factors, strict=True)
        onward = jnp.sum(sum(row_dots(new - at, new - old) for new, at, old in triples)) > 0
    else:
        onward = value < iterate.objective * (1 + _NOISE_ALLOWANCE * (iterate.watch.stalls == 0))
    new = iterate._replace(
        model=model,
        previous=iterate.model.factors,
        error=problem.relative(residual),
        objective=value,
        # The first sweep's move from an arbitrary start is no direction to follow.
        streak=jnp.where(onward & (iterate.sweeps > 0), iterate.streak + 1, 0),
    )
    if exact:  # without momentum a sweep cannot raise the error, so one that did is undone
        overshot = (iterate.streak > 0) & (value > iterate.objective * (1 + _OVERSHOOT))
        undone = iterate._replace(streak=jnp.zeros_like(new.streak))
        new = lax.cond(overshot, lambda: undone, lambda: new)
    moved = distance(model, iterate.model._replace(factors=ahead))
    return new._replace(sweeps=iterate.sweeps + 1), moved, update.decrease


def running(most_sweeps: jax.Array | int, iterate: Iterate) -> jax.Array:
    """Whether another sweep is due."""
    unfinished = ~iterate.watch.settled & (iterate.sweeps < most_sweeps)
    return unfinished & jnp.isfinite(iterate.error)


def step(plan: Plan, iterate: Iterate, problem: Problem) -> tuple[Iterate, jax.Array]:
    """One sweep as the plan has it, seen by the stopping rule. Gives its error too."""
    new, moved, _ = sweep(plan, plan.sizes, iterate, problem, warm_up=plan.start != "given")
    return new._replace(watch=observe(plan, new.watch, new.sweeps, new.objective, moved)), new.error
