"""A fit by Newton sweeps: the best of its starts, with its derivative and in the user's units."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.compiling import Quick, staged
from kfjlt_jax._jax.interrupts import interruptible
from kfjlt_jax._jax.placement import on_auto_axes, on_mesh
from kfjlt_jax._numerics import safe_divide, safe_sqrt
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.general.blocks import Public, from_public
from kfjlt_jax.cp.general.data.base import Data
from kfjlt_jax.cp.general.derivative import optimum
from kfjlt_jax.cp.general.losses import Loss
from kfjlt_jax.cp.general.rounds import End, Plan, from_start
from kfjlt_jax.cp.general.sweep import (
    Problem,
    settled,
)
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.result import Fit, FitWithLoss, status_of
from kfjlt_jax.cp.stages import progress
from kfjlt_jax.structured import CP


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
    point = Model(last.model.weights, tuple(rows)), last.loss
    model, loss = optimum(blocks, point, problem, ~settled(last))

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
) -> End:
    def one(number: jax.Array) -> End:
        return from_start(plan, draws.child(seed, number), number == 0, problem, loss, given)

    if plan.starts == 1:
        return one(jnp.int32(0))
    ends = lax.map(one, jnp.arange(plan.starts, dtype=jnp.int32))
    best = jnp.argmin(jnp.nan_to_num(ends.last.objective, nan=jnp.inf))
    return jax.tree.map(lambda stacked: stacked[best], ends)
