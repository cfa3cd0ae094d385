"""A fit by Newton sweeps: from each start, a loose run with spare components, then the true one."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.compiling import Quick, staged
from kfjlt_jax._jax.interrupts import interruptible
from kfjlt_jax._jax.loop import run, select
from kfjlt_jax._jax.placement import on_auto_axes, on_mesh
from kfjlt_jax._numerics import safe_divide, safe_sqrt
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.general.blocks import Blocks, Public, from_public, obeying
from kfjlt_jax.cp.general.data.base import Data
from kfjlt_jax.cp.general.derivative import optimum
from kfjlt_jax.cp.general.losses import Loss
from kfjlt_jax.cp.general.start import drawn, revived, without_spares
from kfjlt_jax.cp.general.sweep import (
    Iterate,
    NewtonSweep,
    Problem,
    finished,
    first_iterate,
    settled,
)
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.result import Fit, FitWithLoss, status_of
from kfjlt_jax.cp.stages import progress
from kfjlt_jax.structured import CP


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


class Arrays(NamedTuple):
    key: jax.Array
    data: Data
    loss: Loss
    init: CP | None
    l2: jax.Array


def fit(plan: Plan, arrays: Arrays) -> Fit:
    if staged(arrays) or on_mesh(arrays):
        return _fit(plan, arrays, None)
    return interruptible(functools.partial(_fit, plan, arrays))


@functools.partial(Quick, static=1)
def _fit(plan: Plan, arrays: Arrays, signal: jax.Array | None) -> Fit:
    return on_auto_axes(functools.partial(_fitted, plan), arrays, signal)


def _fitted(plan: Plan, arrays: Arrays, signal: jax.Array | None) -> Fit:
    key, data, loss, init, l2 = arrays
    sizes, blocks = data.sizes, plan.strict.blocks
    loss = jax.tree.map(lambda x: jnp.full_like(l2, x), loss)
    scaled_l2 = math.prod([sizes.scale] * (2 - (loss.degree or 0)), start=l2)
    problem = Problem(data, scaled_l2 / sizes.weight_scale)
    given = init and from_public(init, sizes.scale)

    still = lax.stop_gradient((problem._replace(signal=signal), loss, given))
    last, history = _best_start(plan, draws.hashed_seed(key), *still)
    if plan.show_progress:
        progress.close(last.sweeps)

    free = {mode for block in blocks for mode in block.modes}
    fixed = {k: f for k, f in enumerate(init.factors) if k not in free} if init else {}
    rows = (given.factors[k] if given and k in fixed else f for k, f in enumerate(last.model[1]))
    model, loss = optimum(blocks, (Model(last.model.weights, tuple(rows)), last.loss), problem)

    sums = data.sums(loss, model)
    error = safe_sqrt(safe_divide(sums.squares, sizes.total))
    history = jnp.where(jnp.arange(len(history), dtype=jnp.int32) < last.sweeps - 1, history, error)
    value = loss.unscaled(sums.reported * sizes.weight_scale, sizes.scale)
    cp = Public(blocks)(model, sizes.scale, fixed)
    status, spoil = status_of(settled(last), l2, (cp, init, last.objective, sizes.total))
    cp, error, history, value = jax.tree.map(lambda x: x * spoil, (cp, error, history, value))
    return FitWithLoss(cp, error, last.sweeps, history, status, "exact", value)


def _best_start(
    plan: Plan, seed: jax.Array, problem: Problem, loss: Loss, given: Model | None
) -> tuple[Iterate, jax.Array]:
    def from_start(number: jax.Array) -> tuple[Iterate, jax.Array]:
        return _from_start(plan, draws.child(seed, number), number == 0, problem, loss, given)

    if plan.starts == 1:
        return from_start(jnp.int32(0))
    ends = lax.map(from_start, jnp.arange(plan.starts, dtype=jnp.int32))
    best = jnp.argmin(jnp.nan_to_num(ends[0].objective, nan=jnp.inf))
    return jax.tree.map(lambda stacked: stacked[best], ends)


def _from_start(
    plan: Plan, seed: jax.Array, first: jax.Array, problem: Problem, loss: Loss, given: Model | None
) -> tuple[Iterate, jax.Array]:
    """The end of one start, and its history. A `given` model is the `first` start."""
    history, sweeps = jnp.zeros_like(problem.l2, shape=plan.max_sweeps), jnp.int32(0)

    def swept(sweep: NewtonSweep, start: Iterate, budget: jax.Array) -> tuple[Iterate, jax.Array]:
        report = progress.report if plan.show_progress else None
        last, _, errors = run(
            sweep, start, problem, finished, plan.max_sweeps, budget, report=report
        )
        earlier = jnp.arange(plan.max_sweeps, dtype=jnp.int32) < start.sweeps
        return last, jnp.where(earlier, history, jnp.roll(errors, start.sweeps))

    slots, real = plan.rank + plan.spares, problem.l2.dtype
    blank = Model(
        jnp.zeros(slots, real), tuple(jnp.zeros((slots, n), real) for n in problem.data.shape)
    )
    like = given.with_slots(slots) if given else blank
    model = random = drawn(plan.loose.blocks, problem.data, loss, seed, like)
    own = given
    if not own or plan.starts > 1:
        budget = jnp.where(first & bool(own), 0, plan.loose_sweeps).astype(jnp.int32)
        last, history = swept(plan.loose, first_iterate(problem, loss, model, sweeps), budget)
        model, loss, sweeps = last.model, last.loss, last.sweeps
        if plan.spares:
            model = without_spares(plan.loose.blocks, model, plan.rank, last.coverage)
    model = select(first, own, model) if own and plan.starts > 1 else own or model

    model = revived(plan.loose.blocks, model, random.with_slots(plan.rank), loss)
    start = first_iterate(problem, loss, obeying(plan.strict.blocks, model), sweeps)
    last, history = swept(plan.strict, start, plan.max_sweeps - sweeps)
    return last._replace(model=_within(plan.strict.blocks, last.model)), history


def _within(blocks: Blocks, model: Model) -> Model:
    """A component that vanished kept an old direction, which a constraint may not allow."""
    return select((model.weights == 0).any(), obeying(blocks, model), model)
