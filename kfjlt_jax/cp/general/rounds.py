"""One start: a loose run with spare components, then the true one, and again if that may gain.

From a drawn start no sweep finds a component of a few entries, such as a burst of events. It shows
as entries that fit far worse than noise would, so the next round's one spare starts from those.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import run, select
from kfjlt_jax.cp.general.blocks import Blocks, normalised, obeying
from kfjlt_jax.cp.general.data.entries import Weighted
from kfjlt_jax.cp.general.losses import Loss
from kfjlt_jax.cp.general.start import drawn, revived, without_spares
from kfjlt_jax.cp.general.sweep import (
    Iterate,
    NewtonSweep,
    Problem,
    blank_iterate,
    finished,
    first_iterate,
)
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.stages import progress

# Among N entries of noise the worst misfit is up to about 2 log N times the mean.
_SUSPECT = 3
_SEEDED_SWEEPS = 8


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of such a fit."""

    rank: int
    loose: NewtonSweep  # with no constraint but that of sign
    loose_sweeps: int
    spares: int
    strict: NewtonSweep
    max_sweeps: int
    starts: int
    show_progress: bool


class End(NamedTuple):
    last: Iterate
    history: jax.Array


class _Round(NamedTuple):
    best: End
    start: Model  # with spares
    number: jax.Array
    wanted: jax.Array


def from_start(
    plan: Plan, seed: jax.Array, first: jax.Array, problem: Problem, loss: Loss, given: Model | None
) -> End:
    """A `given` model is the `first` start."""
    slots, real = plan.rank + plan.spares, problem.l2.dtype
    blank = Model(
        jnp.zeros(slots, real), tuple(jnp.zeros((slots, n), real) for n in problem.data.shape)
    )
    like = given.with_slots(slots) if given else blank
    random = drawn(plan.loose.blocks, problem.data, loss, seed, like)

    def swept(sweep: NewtonSweep, before: End, model: Model, budget: jax.Array) -> End:
        start = first_iterate(problem, before.last.loss, model, before.last.sweeps)
        report = progress.report if plan.show_progress else None
        last, _, errors = run(
            sweep, start, problem, finished, plan.max_sweeps, budget, report=report
        )
        earlier = jnp.arange(plan.max_sweeps, dtype=jnp.int32) < start.sweeps
        return End(last, jnp.where(earlier, before.history, jnp.roll(errors, start.sweeps)))

    def ended(now: _Round) -> End:
        end, model, own = now.best, given, first & (now.number == 0) & bool(given)
        if plan.spares or plan.starts > 1 or not given:
            seeded = jnp.minimum(_SEEDED_SWEEPS, (plan.max_sweeps - end.last.sweeps) // 2)
            budget = jnp.where(own, 0, jnp.where(now.number > 0, seeded, plan.loose_sweeps))
            end = swept(plan.loose, end, now.start, budget.astype(jnp.int32))
            model = end.last.model
            if plan.spares:
                model = without_spares(plan.loose.blocks, model, plan.rank, end.last.coverage)
            model = select(own, given, model) if given else model
        assert model
        model = revived(plan.loose.blocks, model, random.with_slots(plan.rank), loss)
        model = obeying(plan.strict.blocks, model)
        return swept(plan.strict, end, model, plan.max_sweeps - end.last.sweeps)

    nothing = blank_iterate(problem, loss, random.with_slots(plan.rank), jnp.int32(0))
    before = End(nothing, jnp.zeros_like(problem.l2, shape=plan.max_sweeps))
    now = _Round(before, random, jnp.int32(0), jnp.bool_(True))
    if plan.spares:
        now = lax.while_loop(
            lambda now: now.wanted, lambda now: _next(plan, problem, now, ended(now)), now
        )
    last, history = now.best if plan.spares else ended(now)
    return End(last._replace(model=_within(plan.strict.blocks, last.model)), history)


def _next(plan: Plan, problem: Problem, now: _Round, trial: End) -> _Round:
    """Keep the `trial` if it gained half of what a fit of the noise could, and seed another."""
    data, last = problem.data, trial.last
    noise = jnp.abs(last.misfit) / data.sizes.entries
    gain = (now.best.last.objective - last.objective) * last.loss.unit
    better = (now.number == 0) | (gain > noise * sum(data.shape) / 2)
    worst, seed = cast(Weighted, data).worst(last.loss, last.model)
    suspect = worst > _SUSPECT * jnp.log(data.sizes.entries) * noise
    more = (now.number < plan.rank) & (last.sweeps + 2 * _SEEDED_SWEEPS < plan.max_sweeps)
    seed = obeying(plan.loose.blocks, normalised(seed)).with_slots(plan.spares)
    start = jax.tree.map(lambda *own: jnp.concatenate(own), last.model, seed)
    return _Round(select(better, trial, now.best), start, now.number + 1, better & suspect & more)


def _within(blocks: Blocks, model: Model) -> Model:
    """A component that vanished kept an old direction, which a constraint may not allow."""
    return select((model.weights == 0).any(), obeying(blocks, model), model)
