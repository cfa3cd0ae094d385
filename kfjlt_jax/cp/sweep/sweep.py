"""One sweep of alternating least squares, with momentum."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import any_in_batch, scan_while
from kfjlt_jax._jax.turns import Turn, take_turns
from kfjlt_jax._numerics import cancels, row_dots, safe_divide, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model, among, unit_rows
from kfjlt_jax.cp.sweep.solve import solve
from kfjlt_jax.cp.sweep.stopping import Progress, Rule, Watch, new_watch
from kfjlt_jax.cp.targets.base import SparseTarget, Target, relative
from kfjlt_jax.multilinear.modes import of_mode, stack, unstack, with_mode

_MOST_MOMENTUM = 0.9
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

    def objective(self, model: Model, residual: jax.Array) -> jax.Array:
        """The root of the penalised error, relative to the target, with no derivative."""
        penalty = self.l2 * jnp.sum(model.weights**2)
        return lax.stop_gradient(relative(self.target, residual + penalty))


class Modes(NamedTuple):
    """The modes to fit, and those of them to keep nonnegative."""

    free: tuple[int, ...]
    nonnegative: tuple[int, ...]

    @property
    def signed(self) -> tuple[int, ...]:
        """The modes that are neither fixed nor constrained."""
        return tuple(mode for mode in self.free if mode not in self.nonnegative)


class Iterate(NamedTuple):
    """Where a run of sweeps stands."""

    model: Model
    previous: jax.Array  # the factors a sweep earlier
    error: jax.Array
    objective: jax.Array
    shed: jax.Array  # the squared error that the last sweep's solves removed
    streak: jax.Array  # the sweeps since momentum was last dropped
    sweeps: jax.Array
    seed: jax.Array
    watch: Watch


def first_iterate(seed: jax.Array, model: Model) -> Iterate:
    one, zero = (fill(model.weights, shape=()) for fill in (jnp.ones_like, jnp.zeros_like))
    count = zero.astype(jnp.int32)
    return Iterate(model, model.factors, one, one, zero, count, count, seed, new_watch(zero))


class Update(NamedTuple):
    """A model with every free mode solved for once, and what the solves revealed."""

    model: Model
    explained: jax.Array
    shed: jax.Array


class Restraint(NamedTuple):
    """What holds the solves back.

    Each goes a `step` of the way. `ridge` is a share of its equations' `scarcity`, and `inertia` of
    that and a sample's rounding. `damping` is more inertia, perhaps for each component.
    """

    step: jax.Array | float = 1.0
    ridge: jax.Array | float = 0.0
    inertia: float = 0.0
    damping: jax.Array | float = 0.0


def _update_mode(modes: Modes, turn: Turn, carry: Any, data: Any) -> tuple[Update, Any]:
    (((weights, factors), _, shed), scratch), (problem, fallback, seed, restraint) = carry, data
    equations, scratch = problem.target.equations(factors, turn, seed, scratch)
    ridged = equations.with_ridge(problem.l2 + restraint.ridge * equations.scarcity)
    before = scaled(of_mode(factors, turn.mode), weights[:, None])
    rounding = _SAMPLE_ROUNDINGS * float(jnp.finfo(weights.dtype).eps)
    inertia = restraint.inertia * (equations.scarcity + rounding) + restraint.damping
    solver = functools.partial(solve, ridged, before, restraint.step, inertia)
    after, gain = turn.switch(solver, label=modes.nonnegative.__contains__)
    weights, directions = unit_rows(after, of_mode(fallback, turn.mode))
    model = Model(weights, with_mode(factors, turn.mode, directions))
    return Update(model, equations.explained(after), shed + gain), scratch


def update_modes(
    modes: Modes,
    problem: Problem,
    model: Model,
    ahead: jax.Array,
    seed: jax.Array,
    restraint: Restraint,
) -> Update:
    """Solve for each free mode in turn, from the factors `ahead`. ALS seeks a fixed point."""
    zero = jnp.zeros_like(model.weights, shape=())
    carry = Update(Model(model.weights, ahead), zero, zero), problem.target.scratch(ahead)
    data = problem, model.factors, seed, restraint
    update = functools.partial(_update_mode, modes)
    return take_turns(update, modes.free, carry, data, unroll=isinstance(ahead, tuple))[0]


def _moves(to: Any, first: Any, second: Any) -> jax.Array:
    """For each component, the product of the moves `to` these factors from two others."""
    dots = jax.tree.map(lambda t, a, b: row_dots(t - a, t - b), to, first, second)
    return (jnp.stack(dots) if isinstance(dots, tuple) else dots).sum(0)


def _with_factors(f: Callable[[Any], Any], iterate: Iterate) -> Iterate:
    model = iterate.model._replace(factors=f(iterate.model.factors))
    return iterate._replace(model=model, previous=f(iterate.previous))


def in_own_form(target: Target, sweeps: Callable[[Iterate], Any], first: Iterate) -> Any:
    """`sweeps(first)`, an iterate and more, with the factors apart on the way if that is faster."""
    if not isinstance(target, SparseTarget):
        return sweeps(first)
    last, more = sweeps(_with_factors(functools.partial(unstack, shape=target.shape), first))
    return _with_factors(stack, last), more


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


def due(most: jax.Array | int, iterate: Iterate) -> jax.Array:
    """Whether a run of at `most` so many sweeps goes on."""
    return ~iterate.watch.settled & (iterate.sweeps < most) & jnp.isfinite(iterate.error)


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The settings of a sweep. `rows` says what its target gives: all, or a kept or fresh sketch.

    From a drawn start the first solves overreach, and leave components that cancel for good:
    surplus ones, or any where a mask leaves few entries for each unknown. So they are restrained,
    less and less over the first `warm_up` sweeps. The restraint follows the squared error: a ridge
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
        restraint = self._restraint(iterate)
        update = update_modes(self.modes, problem, iterate.model, ahead, seed, restraint)
        model, exact = update.model, self.rows == "all"
        residual = exact_residual(target, update) if exact else target.residual(model)
        value = problem.objective(model, residual)
        # The first sweep's move from an arbitrary start is no direction to follow.
        onward = self._onward(iterate, ahead, model, value) & (iterate.sweeps > 0)
        new = iterate._replace(
            model=model,
            previous=iterate.model.factors,
            error=relative(target, residual),
            objective=value,
            shed=lax.stop_gradient(update.shed),
            streak=jnp.where(onward, iterate.streak + 1, 0),
        )
        if exact:  # without momentum a sweep cannot raise the error, so one that did is undone
            overshot = (iterate.streak > 0) & (value > iterate.objective * (1 + _OVERSHOOT))
            undone = iterate._replace(streak=jnp.zeros_like(new.streak))
            new = lax.cond(overshot, lambda: undone, lambda: new)
        # The error before the first sweep is not known, but the solves know what they shed.
        first = jnp.sqrt(value**2 + safe_divide(new.shed, lax.stop_gradient(target.total)))
        progress = Progress(
            sweeps=(iterate.sweeps + 1).astype(value.dtype),
            streak=iterate.streak,
            before=jnp.where(iterate.sweeps > 0, iterate.objective, first),
            error=new.objective,
            moved=distance(model, iterate.model._replace(factors=ahead)),
            stake=jnp.clip(1 / new.objective - 1, 0, 1) if isinstance(target, SparseTarget) else 1,
        )
        new = new._replace(sweeps=iterate.sweeps + 1, watch=self.rule(iterate.watch, progress))
        return new, new.error

    def scan(
        self,
        first: Iterate,
        problem: Problem,
        length: int,
        report: Callable[[Iterate], None] | None,
    ) -> tuple[Iterate, jax.Array]:
        """Sweep until the rule says stop. Also gives `length` errors, arbitrary after the stop."""
        running = functools.partial(due, length)
        return in_own_form(
            problem.target,
            lambda own: scan_while(self, running, own, problem, length, report),
            first,
        )

    def run(self, first: Iterate, problem: Problem, length: int, wanted: jax.Array) -> Iterate:
        """`scan` for only the `wanted` of `length` sweeps, and with no history."""

        def step(state: Any, problem: Problem) -> Any:
            new, error = self(state[1], problem)
            return (state[0], new), error

        def sweeps(first: Iterate) -> Any:
            state = wanted.astype(jnp.int32), first
            last = scan_while(step, lambda s: due(*s), state, problem, length, keep_values=False)
            return last[0][1], None

        return in_own_form(problem.target, sweeps, first)[0]

    def extrapolated(self, iterate: Iterate) -> jax.Array:
        """Nesterov's step beyond the factors, away from those before."""
        factors, streak = iterate.model.factors, iterate.streak.astype(iterate.error.dtype)
        momentum = jnp.minimum(streak / (streak + 3), _MOST_MOMENTUM)
        ahead = jax.tree.map(lambda f, p: f + scaled(f - p, momentum), factors, iterate.previous)
        if not self.modes.nonnegative:
            return ahead
        bound = among(self.modes.nonnegative, len(ahead))
        by_mode = tuple(bound) if isinstance(ahead, tuple) else bound
        return jax.tree.map(lambda f, own: jnp.where(own & (f < 0), 0, f), ahead, by_mode)

    def _restraint(self, iterate: Iterate) -> Restraint:
        # A sample of a slice may hold fewer entries than unknowns, however late it is drawn.
        real, restraint = iterate.error.dtype, Restraint(inertia=float(self.rows != "all"))
        if self.rows == "fresh":
            step = jnp.where(iterate.watch.pooling, _POOLED_STEP, 1).astype(real)
            restraint = restraint._replace(step=step)
        if self.warm_up:
            left = jnp.maximum(1 - (iterate.sweeps + 1).astype(real) / self.warm_up, 0)
            share = left**3 * iterate.error**2
            restraint = restraint._replace(ridge=share, damping=_FIRST_DAMPING * share)
        return restraint

    def _onward(
        self, iterate: Iterate, ahead: jax.Array, model: Model, value: jax.Array
    ) -> jax.Array:
        """Whether the momentum is kept."""
        if self.rows == "fresh":
            return value < iterate.objective
        # It is dropped when the solves pull against the direction of travel. Unlike a test on the
        # error, this works until the factors themselves stop moving.
        return _moves(model.factors, ahead, iterate.model.factors).sum() > 0
