"""One sweep of alternating least squares, with momentum."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.export import tagged
from kfjlt_jax._jax.interrupts import halted
from kfjlt_jax._jax.loop import Ran, any_in_batch, run, select
from kfjlt_jax._numerics import cancels, row_dots, safe_divide, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model, unit_rows
from kfjlt_jax.cp.sweep.solve import solve
from kfjlt_jax.cp.sweep.spares import Spares
from kfjlt_jax.cp.sweep.stopping import HEAD_START, Progress, Rule, Watch, new_watch, rounding_floor
from kfjlt_jax.cp.targets.base import Target, relative
from kfjlt_jax.multilinear.modes import Factors, replaced

_MOST_MOMENTUM = 0.97
# The sweeps that it takes an oscillation to die down.
_REST = 8
# An exact sweep that raises the error by this share overshot; less may be rounding.
_OVERSHOOT = 2e-4
# When fresh sketches stall, each step goes only this share of the way. The factors then average
# several sketches, as if from that many times the rows, and there is no second sweep to compile.
_POOLED_STEP = 1 / 3
# The damping at the start of a warm-up, as a share of the squared error.
_FIRST_DAMPING = 1e-2
# A sample's Gram matrix sums hundreds of rows, and a solve must not chase the rounding in that.
_SAMPLE_ROUNDINGS = 1024


class Problem(NamedTuple):
    """Minimise the squared error on `target`, plus `l2` · ‖weights‖²."""

    target: Target
    l2: jax.Array
    spares: Spares | None = None
    signal: jax.Array | None = None  # of Ctrl-C

    def objective(self, model: Model, residual: jax.Array) -> jax.Array:
        """The root of the penalised error, relative to the target, with no derivative."""
        squares = residual + self.l2 * jnp.sum(model.weights**2)
        value = relative(self.target, squares)
        if self.spares:
            value += self.spares.penalty(model.weights, self.target.total)
        return lax.stop_gradient(value)


@tagged("Modes")
class Modes(NamedTuple):
    """The modes to fit, and those of them to keep nonnegative."""

    free: tuple[int, ...]
    nonnegative: tuple[int, ...]

    @property
    def signed(self) -> tuple[int, ...]:
        """The modes that are neither fixed nor constrained."""
        return tuple(mode for mode in self.free if mode not in self.nonnegative)

    def chosen(self, free: Factors, fixed: Factors) -> Factors:
        return tuple(free[k] if k in self.free else rows for k, rows in enumerate(fixed))


@tagged("Iterate")
class Iterate(NamedTuple):
    """Where a run of sweeps stands."""

    model: Model
    previous: Factors  # the factors a sweep earlier
    error: jax.Array
    objective: jax.Array
    decrease: jax.Array  # of the squared error, by the last sweep's solves
    streak: jax.Array  # the sweeps for which momentum has built up; below 0 it rests
    sweeps: jax.Array
    seed: jax.Array
    watch: Watch

    @property
    def remaining(self) -> jax.Array:
        """The squared error that as many sweeps again might remove."""
        return self.decrease * (self.sweeps + HEAD_START).astype(self.decrease.dtype)


def first_iterate(seed: jax.Array, model: Model) -> Iterate:
    one, zero = (fill(model.weights, shape=()) for fill in (jnp.ones_like, jnp.zeros_like))
    count = zero.astype(jnp.int32)
    return Iterate(model, model.factors, one, one, zero, count, count, seed, new_watch(zero))


class Update(NamedTuple):
    """A model with every free mode solved for once, and what the solves revealed."""

    model: Model
    explained: jax.Array
    decrease: jax.Array


class Damping(NamedTuple):
    """What holds the solves back. Each goes a `step` of the way.

    The `ridge` penalises the rows, and `proximal` their change. `scarce_ridge` and `sampled` do the
    same in units of the equations' `scarcity`. Behind a mask some unknowns are barely determined,
    and would run off to fit noise: their curvature is raised to a share `faint` of the others'.
    That only slows them. The part of it below the `floor` is a ridge too, which holds them.
    """

    step: jax.Array | float = 1.0
    ridge: jax.Array | float = 0.0
    proximal: jax.Array | float = 0.0
    scarce_ridge: jax.Array | float = 0.0
    sampled: float = 0.0
    faint: jax.Array | float = 0.0
    floor: jax.Array | float = 0.0


def update_modes(
    modes: Modes, problem: Problem, model: Model, ahead: Factors, seed: jax.Array, damping: Damping
) -> Update:
    """Solve for each free mode in turn, from the factors `ahead`. ALS seeks a fixed point."""
    weights, factors, decrease = model.weights, ahead, jnp.zeros_like(model.weights, shape=())
    rounding = _SAMPLE_ROUNDINGS * float(jnp.finfo(weights.dtype).eps)
    for mode in modes.free:
        equations = problem.target.equations(factors, mode, seed)
        ridge = problem.l2 + damping.ridge + damping.scarce_ridge * equations.scarcity
        proximal = damping.proximal + damping.sampled * (equations.scarcity + rounding)
        proximal = equations.steadying(proximal, damping.faint)
        held = equations.with_ridge(equations.steadying(ridge, damping.faint, damping.floor))
        rows, bounded = scaled(factors[mode], weights[:, None]), mode in modes.nonnegative
        rows, gain = solve(held, rows, damping.step, proximal, bounded)
        weights, directions = unit_rows(rows, model.factors[mode])
        factors, decrease = replaced(factors, mode, directions), decrease + gain
    return Update(Model(weights, factors), equations.explained(rows), decrease)


def _moves(to: Factors, first: Factors, second: Factors) -> jax.Array:
    """For each component, the inner product of the moves `to` these factors from two others."""
    end, a, b = (jnp.concatenate(own, axis=1) for own in (to, first, second))
    return row_dots(end - a, end - b)


def distance(a: Model, b: Model) -> jax.Array:
    """How far apart two models' parameters are, relative to the largest component."""
    a, b = lax.stop_gradient((a, b))
    moved = _moves(a.factors, b.factors, b.factors)
    squares = moved * a.weights**2 + (a.weights - b.weights) ** 2
    return jnp.sqrt(safe_divide(squares.max(), jnp.max(a.weights**2)))


def exact_residual(target: Target, update: Update) -> jax.Array:
    """The squared error from the last solve, or from a pass over the tensor where that cancels."""
    free = target.total - update.explained
    unsure = cancels(free, target.total + jnp.sum(update.model.weights**2))
    # The pass corrects only the value: a derivative through the branch would fill tensors of zeros.
    target, model, value = lax.stop_gradient((target, update.model, free))
    passed = lax.cond(any_in_batch(unsure), lambda: target.residual(model), lambda: value)
    return jnp.where(unsure, passed + (free - value), free)


def finished(iterate: Iterate, problem: Problem) -> jax.Array:
    over = iterate.watch.settled | ~jnp.isfinite(iterate.error)
    over = over if problem.signal is None else over | halted(problem.signal, iterate.sweeps)
    return over | ~problem.spares.wanted if problem.spares else over


@tagged("Sweep")
@dataclasses.dataclass(frozen=True)
class Sweep:
    """The settings of a sweep. `rows` says what its target gives: all, or a kept or fresh sketch.

    From a drawn start the first solves overreach, and leave components that cancel for good:
    surplus ones, or any where a mask leaves few entries for each unknown. So they are damped,
    less and less over the first `warm_up` sweeps. The damping follows the squared error: a ridge
    that followed the data would share a large offset out among all the components.
    """

    modes: Modes
    rule: Rule
    rows: Literal["all", "kept", "fresh"] = "all"
    warm_up: int = 0

    def __call__(self, iterate: Iterate, problem: Problem) -> tuple[Iterate, jax.Array]:
        """The next iterate, and its error."""
        ahead, target = self.extrapolated(iterate), problem.target
        seed = draws.child(iterate.seed, draws.Stream.SWEEP + iterate.sweeps)
        damping = self._damping(iterate, problem)
        update = update_modes(self.modes, problem, iterate.model, ahead, seed, damping)
        model, exact = update.model, self.rows == "all"
        residual = exact_residual(target, update) if exact else target.residual(model)
        value = problem.objective(model, residual)
        new = iterate._replace(
            model=model,
            previous=iterate.model.factors,
            error=relative(target, residual),
            objective=value,
            decrease=lax.stop_gradient(update.decrease),
            streak=self._streak(iterate, problem, ahead, update, value),
        )
        if exact:  # without momentum a sweep cannot raise the error, so one that did is undone
            overshot = (iterate.streak > 0) & (value > iterate.objective * (1 + _OVERSHOOT))
            undone = iterate._replace(streak=jnp.zeros_like(new.streak))
            new = select(overshot, undone, new)
        # The error before the first sweep is not known, but the solves know its decrease.
        first = jnp.sqrt(value**2 + safe_divide(new.decrease, lax.stop_gradient(target.total)))
        progress = Progress(
            sweeps=(iterate.sweeps + 1).astype(value.dtype),
            streak=iterate.streak,
            before=jnp.where(iterate.sweeps > 0, iterate.objective, first),
            error=new.objective,
            moved=distance(model, iterate.model._replace(factors=ahead)),
        )
        new, watch = new._replace(sweeps=iterate.sweeps + 1), self.rule(iterate.watch, progress)
        if problem.spares:
            turns = _moves(model.factors, iterate.model.factors, iterate.model.factors)
            stand = new.sweeps, new.objective**2 * target.total, new.remaining
            watch = problem.spares.watched(watch, *stand, model.weights, turns)
        return new._replace(watch=watch), new.error

    def run(
        self,
        first: Iterate,
        problem: Problem,
        length: int,
        budget: jax.Array,
        report: Callable[[Iterate], None] | None = None,
    ) -> Ran:
        """Sweeps until the rule says stop, with the error after each."""
        return run(self, first, problem, finished, length, budget, self.rows != "all", report)

    def extrapolated(self, iterate: Iterate) -> Factors:
        """Nesterov's step beyond the factors, away from those before."""
        streak = jnp.maximum(iterate.streak, 0).astype(iterate.error.dtype)
        momentum = jnp.minimum(streak / (streak + 3), _MOST_MOMENTUM)

        def ahead(mode: int, rows: jax.Array) -> jax.Array:
            rows += scaled(rows - iterate.previous[mode], momentum)
            return jnp.where(rows < 0, 0, rows) if mode in self.modes.nonnegative else rows

        return tuple(ahead(*own) for own in enumerate(iterate.model.factors))

    def _damping(self, iterate: Iterate, problem: Problem) -> Damping:
        # A sample of a slice may hold fewer entries than unknowns, however late it is drawn.
        real, damping = iterate.error.dtype, Damping(sampled=float(self.rows != "all"))
        if self.rows == "fresh":
            step = jnp.where(iterate.watch.pooling, _POOLED_STEP, 1).astype(real)
            damping = damping._replace(step=step)
        if self.warm_up:
            left = jnp.maximum(1 - (iterate.sweeps + 1).astype(real) / self.warm_up, 0)
            share = left**3 * iterate.error**2
            damping = damping._replace(scarce_ridge=share, proximal=_FIRST_DAMPING * share)
        if problem.spares:
            norm = iterate.error * jnp.sqrt(problem.target.total)
            ridge = problem.spares.ridge(iterate.model.weights, norm)
            if self.warm_up:
                ridge += problem.spares.restraint(iterate.model, iterate.error, iterate.sweeps)
            held = problem.spares.proximal(iterate.model.weights, iterate.decrease)
            floor = problem.spares.floor(iterate.model.weights, norm)
            damping = damping._replace(
                proximal=damping.proximal + held, ridge=ridge, faint=iterate.error, floor=floor
            )
        return damping

    def _streak(
        self, iterate: Iterate, problem: Problem, ahead: Factors, update: Update, value: jax.Array
    ) -> jax.Array:
        """One more if momentum is kept. The move from an arbitrary start is not followed."""
        longer = jnp.where(iterate.sweeps > 0, iterate.streak + 1, 0)
        if self.rows == "fresh":
            return jnp.where(value < iterate.objective, longer, 0)
        # It is dropped when the solves pull against the direction of travel. Unlike a test on the
        # error, this works until the factors themselves stop moving.
        onward = _moves(update.model.factors, ahead, iterate.model.factors).sum() > 0
        streak = jnp.where(onward | (iterate.streak < 0), longer, 0)
        if not problem.spares:
            return streak
        # It can also spiral outwards, and keep a search from settling. Then the error rises though
        # the solves gain more than rounding.
        plenty = update.decrease > 4 * rounding_floor(value.dtype) * problem.target.total
        rose = (value > iterate.objective) & (iterate.streak > _REST)
        return jnp.where(plenty & rose, -_REST, streak)
