"""Follows a plan: as one program under a trace, and otherwise as one for each stage."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.batches import in_groups
from kfjlt_jax._jax.compiling import Quick, staged
from kfjlt_jax._jax.interrupts import interruptible
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax._jax.programs import apart
from kfjlt_jax._numerics import scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.derivatives.optimum import with_derivative_of_optimum
from kfjlt_jax.cp.inputs import Arrays
from kfjlt_jax.cp.model import Model, from_cp, to_cp
from kfjlt_jax.cp.prepare import as_it_is
from kfjlt_jax.cp.recipes import Plan
from kfjlt_jax.cp.result import Fit, status_of
from kfjlt_jax.cp.stages import progress
from kfjlt_jax.cp.stages.state import Branching, Prepared, State, blank_state, follow
from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.structured import CP


def fit(plan: Plan, rank: int, arrays: Arrays) -> Fit:
    if plan.differentiate_optimum and staged(arrays):
        found = _together(dataclasses.replace(plan, slots=rank), lax.stop_gradient(arrays))
        inputs = arrays.data, _fixed(plan.modes, arrays.init), arrays.l2
        return with_derivative_of_optimum(plan.modes, found, inputs)
    arrays = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), arrays)
    if staged(arrays) or any(len(x.sharding.device_set) > 1 for x in jax.tree.leaves(arrays)):
        return _together(dataclasses.replace(plan, slots=rank), arrays)
    # The model has empty slots, so that neighbouring ranks share their programs.
    found = interruptible(
        functools.partial(apart, _in_stages, plan, jax.device_put(np.int32(rank)), arrays)
    )
    return dataclasses.replace(found, cp=_first_columns(rank, found.cp))


@functools.partial(Quick, static=1)
def _together(plan: Plan, arrays: Arrays) -> Fit:
    def whole(arrays: Arrays) -> Fit:
        state, tensor = set_up(plan, jnp.int32(plan.slots), arrays)
        return _result(plan, follow(plan.stages, state, tensor), tensor, arrays)

    fitted = functools.partial(on_auto_axes, whole)
    return (
        in_groups(fitted, arrays, plan.searches) if plan.differentiate_optimum else fitted(arrays)
    )


def _in_stages(
    call: Callable[..., Any], plan: Plan, rank: jax.Array, arrays: Arrays, signal: jax.Array
) -> Fit:
    # Plans that differ only in their stages share the programs before and after those.
    ends = dataclasses.replace(plan, stages=())
    state, hollow = call(_SetUp(ends), rank, arrays)

    def on_tensor(step: Any, carry: Any) -> Any:
        return call(_OnTensor(step), carry, hollow, arrays, signal)

    for stage in plan.stages:
        if isinstance(stage, Branching):
            state = stage.apart(on_tensor, state)
        else:
            state = on_tensor(stage, state)
        jax.block_until_ready(state)  # or the next program would take its memory meanwhile
        if plan.show_progress:
            progress.between_programs(state.sweeps, state.error, stage is plan.stages[-1])
    return call(_Result(dataclasses.replace(ends, prepare=as_it_is)), state, hollow, arrays)


@dataclasses.dataclass(frozen=True)
class _SetUp:
    """The prepared tensor gets None where it holds the data, which a program would copy."""

    plan: Plan

    def __call__(self, rank: jax.Array, arrays: Arrays) -> tuple[State, Any]:
        state, tensor = set_up(self.plan, rank, arrays)
        return state, swapped(tensor, arrays.data, None)


@dataclasses.dataclass(frozen=True)
class _OnTensor:
    step: Callable[[Any, Prepared], Any]

    def __call__(self, carry: Any, hollow: Any, arrays: Arrays, signal: jax.Array) -> Any:
        return self.step(carry, swapped(hollow, None, arrays.data)._replace(signal=signal))


@dataclasses.dataclass(frozen=True)
class _Result:
    plan: Plan

    def __call__(self, state: State, hollow: Any, arrays: Arrays) -> Fit:
        return _result(self.plan, state, swapped(hollow, None, arrays.data), arrays)


def swapped(tree: Any, old: Any, new: Any) -> Any:
    return jax.tree.map(lambda x: new if x is old else x, tree, is_leaf=lambda x: x is old)


def set_up(plan: Plan, rank: jax.Array, arrays: Arrays) -> tuple[State, Prepared]:
    """The state before any stage, and the prepared tensor."""
    key, data, init, l2 = arrays
    seed = draws.hashed_seed(key)
    tensor = plan.prepare(seed, data, l2)
    if init:
        given = from_cp(init, tensor.scale, plan.slots, *plan.modes)
    else:
        rows = tuple(jnp.zeros_like(l2, data.dtype, (plan.slots, n)) for n in data.shape)
        given = Model(jnp.zeros_like(l2, shape=plan.slots), rows)
    return blank_state(given, plan.length, rank, draws.child(seed, 0)), tensor


@functools.partial(Quick, static=1)
def _first_columns(rank: int, cp: CP) -> CP:
    return jax.tree.map(lambda x: x[..., :rank], cp)


def public_model(modes: Modes, scale: jax.Array, model: Model, init: CP | None) -> CP:
    return to_cp(model, scale, modes.signed, _fixed(modes, init))


def _fixed(modes: Modes, init: CP | None) -> dict[int, jax.Array]:
    return {k: f for k, f in enumerate(init.factors) if k not in modes.free} if init else {}


def _result(plan: Plan, state: State, tensor: Prepared, arrays: Arrays) -> Fit:
    if plan.show_progress:
        progress.close(state.sweeps)
    # The error is computed from the factors, so it shows what they hold.
    weights = state.model.weights * tensor.scale
    checked = (weights, state.error, state.history[-1], tensor.whole.total, arrays.init)
    status, spoil = status_of(state.settled & ~state.cut_short, arrays.l2, checked)
    spoiled = (state.model, arrays.init, state.error, state.history)
    model, init, error, history = jax.tree.map(lambda x: scaled(x, spoil), spoiled)
    cp = public_model(plan.modes, tensor.scale, model, init)
    return Fit(cp, error, state.sweeps, history, status, plan.sketch)
