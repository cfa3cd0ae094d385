"""Runs a plan: each start through the stages, then the search from the best."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.compiling import quick_jit, staged
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax._numerics import scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.derivatives.optimum import with_derivative_of_optimum
from kfjlt_jax.cp.inputs import Arrays
from kfjlt_jax.cp.model import Model, from_cp, to_cp
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.prepare import as_it_is
from kfjlt_jax.cp.result import Fit, Status
from kfjlt_jax.cp.stages.state import Prepared, State, blank_state, run
from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.multilinear.modes import Shape
from kfjlt_jax.structured import CP


def fit(plan: Plan, rank: int, arrays: Arrays) -> Fit:
    if not (plan.differentiate_optimum and staged(arrays)):
        return _solve(plan, rank, arrays)
    found = _solve(plan, rank, lax.stop_gradient(arrays))
    inputs = arrays.data, _fixed(plan.modes, arrays.init), arrays.l2
    return with_derivative_of_optimum(plan.modes, found, inputs)


def _solve(plan: Plan, rank: int, arrays: Arrays) -> Fit:
    """Under a trace or on a mesh, the whole fit is one program.

    Otherwise the first call is kept short. The model has spare rows, so that neighbouring ranks
    share a program, and the search is compiled only when a fit gives cause for it.
    """
    if staged(arrays) or any(len(x.sharding.device_set) > 1 for x in jax.tree.leaves(arrays)):
        return _whole_fit(dataclasses.replace(plan, slots=rank), arrays)
    result, state, doubts = _before_search(plan, jax.device_put(np.int32(rank)), arrays)
    if plan.search and jax.device_get(doubts):
        result = _from_search(plan, state, arrays)
    if rank == plan.slots:
        return result
    return dataclasses.replace(result, cp=_first_columns(rank, result.cp))


def set_up(plan: Plan, rank: Any, arrays: Arrays) -> tuple[Prepared, Callable[[Any], State]]:
    """The prepared tensor, and a function from the number of a start to its state before any stage."""
    key, data, init, l2 = arrays
    seed = draws.hashed_seed(key)
    tensor = plan.prepare(seed, data, l2)
    if init:
        given = from_cp(init, tensor.scale, plan.slots, *plan.modes)
    else:
        rows = jnp.zeros((len(data.shape), plan.slots, max(data.shape)), data.dtype)
        given = Model(jnp.zeros(plan.slots, l2.dtype), rows)

    def begin(number: Any) -> State:
        counts = jnp.asarray(rank, jnp.int32), jnp.asarray(number, jnp.int32)
        return blank_state(given, *counts, draws.child(seed, number))

    return tensor, begin


def _best_start(plan: Plan, rank: Any, arrays: Arrays) -> tuple[State, Prepared]:
    tensor, begin = set_up(plan, rank, arrays)
    if plan.n_starts == 1:
        return run(plan.stages, begin(0), tensor), tensor
    ends = lax.map(lambda i: run(plan.stages, begin(i), tensor), jnp.arange(plan.n_starts))
    best = jnp.argmin(ends.objective)
    return jax.tree.map(lambda stacked: stacked[best], ends), tensor


@functools.partial(quick_jit, static=1)
def _whole_fit(plan: Plan, arrays: Arrays) -> Fit:
    def whole(arrays: Arrays) -> Fit:
        state, tensor = _best_start(plan, plan.slots, arrays)
        state = plan.search(state, tensor) if plan.search else state
        return _result(plan, state, tensor, arrays)

    return on_auto_axes(whole, arrays)


@functools.partial(quick_jit, static=1)
def _before_search(plan: Plan, rank: jax.Array, arrays: Arrays) -> tuple[Fit, State, Any]:
    state, tensor = _best_start(plan, rank, arrays)
    doubts = plan.search and plan.search.doubts(state, tensor)
    return _result(plan, state, tensor, arrays), state, doubts


@functools.partial(quick_jit, static=1)
def _from_search(plan: Plan, state: State, arrays: Any) -> Fit:
    assert plan.search
    tensor = as_it_is(state.seed, arrays.data, arrays.l2)
    return _result(plan, plan.search(state, tensor), tensor, arrays)


@functools.partial(quick_jit, static=1)
def _first_columns(rank: int, cp: CP) -> CP:
    return jax.tree.map(lambda x: x[..., :rank], cp)


def public_model(modes: Modes, shape: Shape, scale: jax.Array, model: Model, init: CP | None) -> CP:
    return to_cp(model, shape, scale, modes.signed, _fixed(modes, init))


def _fixed(modes: Modes, init: CP | None) -> dict[int, jax.Array]:
    return {k: f for k, f in enumerate(init.factors) if k not in modes.free} if init else {}


def _result(plan: Plan, state: State, tensor: Prepared, arrays: Arrays) -> Fit:
    shape, init = tensor.whole.shape, arrays.init
    # The error is computed from the factors, so it shows what they hold.
    weights = state.model.weights * tensor.scale
    checked = (weights, state.error, state.history[-1], tensor.whole.total, init)
    finite = arrays.l2 >= 0
    for x in jax.tree.leaves(checked):
        finite &= jnp.isfinite(x).all()
    # Multiplying spoils the derivatives too, where selecting would make them a plausible zero.
    spoil = jnp.where(finite, 1, jnp.nan).astype(state.error.dtype)
    spoiled = (state.model, init, state.error, state.history)
    model, init, error, history = jax.tree.map(lambda x: scaled(x, spoil), spoiled)
    status = jnp.where(state.converged, Status.CONVERGED.value, Status.MAX_SWEEPS.value)
    status = jnp.where(finite, status, Status.NONFINITE.value).astype(jnp.int32)
    cp = public_model(plan.modes, shape, tensor.scale, model, init)
    return Fit(cp, error, state.sweeps, history, status, plan.sketch)
