"""Runs a plan: the set-up, each stage in turn, and the search if the result gives cause for it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.batches import in_groups
from kfjlt_jax._jax.compiling import Quick, Step, run_programs, staged
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax._numerics import LONG, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.derivatives.optimum import with_derivative_of_optimum
from kfjlt_jax.cp.inputs import Arrays
from kfjlt_jax.cp.model import Model, from_cp, to_cp
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.prepare import Preparation, as_it_is
from kfjlt_jax.cp.result import Fit, Status
from kfjlt_jax.cp.stages.state import Prepared, Stage, State, blank_state, run
from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.multilinear.modes import Shape
from kfjlt_jax.structured import CP


def fit(plan: Plan, rank: int, arrays: Arrays) -> Fit:
    if not (plan.differentiate_optimum and staged(arrays)):
        return fitter(plan, arrays)(rank)
    found = fitter(plan, lax.stop_gradient(arrays))(rank)
    inputs = arrays.data, _fixed(plan.modes, arrays.init), arrays.l2
    return with_derivative_of_optimum(plan.modes, found, inputs)


def fitter(plan: Plan, arrays: Arrays) -> Callable[[int], Fit]:
    """The fit at any rank that has this plan. Under a trace or on a mesh, it is one program.

    Otherwise the first call is kept short. Each stage is a program, the model has spare rows so
    that the ranks share those and the set-up, and the search is compiled only when a fit needs it.
    """
    arrays = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), arrays)
    if staged(arrays) or any(len(x.sharding.device_set) > 1 for x in jax.tree.leaves(arrays)):
        return lambda rank: _whole_fit(dataclasses.replace(plan, slots=rank), arrays)
    # Plans that differ only in their way to the end share the code for it.
    ending = dataclasses.replace(plan, prepare=as_it_is, stages=())
    finish = _Finish(ending, light=max(arrays.data.shape) <= LONG)
    steps: tuple[Step, ...] = (*map(_Staged, plan.stages), finish)
    blank, rest = run_programs(SetUp.of(plan), steps, jax.device_put(np.int32(0)), arrays)

    def at_rank(rank: int) -> Fit:
        count = jax.device_put(
            np.int32(rank), blank.rank.sharding if blank.rank.committed else None
        )
        result, state, doubts = rest(blank._replace(rank=count))
        if plan.search and jax.device_get(doubts):
            result = _from_search(ending, state, arrays)
        if rank == plan.slots:
            return result
        return dataclasses.replace(result, cp=_first_columns(rank, result.cp))

    return at_rank


@functools.partial(Quick, static=1)
def _whole_fit(plan: Plan, arrays: Arrays) -> Fit:
    def whole(arrays: Arrays) -> Fit:
        state, tensor = SetUp.of(plan)(plan.slots, arrays)
        tensor = filled(tensor, arrays)
        state = run((*plan.stages, *filter(None, [plan.search])), state, tensor)
        return _result(plan, state, tensor, arrays)

    fitted = functools.partial(on_auto_axes, whole)
    return in_groups(fitted, arrays) if plan.differentiate_optimum else fitted(arrays)


@dataclasses.dataclass(frozen=True)
class SetUp:
    """The state before any stage, and the prepared tensor with None where it holds the data itself.

    The caller has the data, and returning it from compiled code would copy it.
    """

    prepare: Preparation
    modes: Modes
    slots: int
    length: int

    @classmethod
    def of(cls, plan: Plan) -> "SetUp":
        return cls(plan.prepare, plan.modes, plan.slots, plan.length)

    def __call__(self, rank: Any, arrays: Arrays) -> tuple[State, Prepared]:
        key, data, init, l2 = arrays
        seed = draws.hashed_seed(key)
        tensor = self.prepare(seed, data, l2)

        def nothing(shape: Shape) -> Model:
            rows = jnp.zeros_like(l2, data.dtype, (len(shape), self.slots, max(shape)))
            return Model(jnp.zeros_like(l2, shape=self.slots), rows)

        given = (
            from_cp(init, tensor.scale, self.slots, *self.modes) if init else nothing(data.shape)
        )
        state = blank_state(given, self.length, jnp.asarray(rank, jnp.int32), draws.child(seed, 0))
        state = state._replace(model=nothing(tensor.sketch.shape))
        return state, _swapped(tensor, data, None)


def filled(hollow: Any, arrays: Arrays) -> Any:
    """What `SetUp` gave, with the data back in it."""
    return _swapped(hollow, None, arrays.data)


def _swapped(tree: Any, old: Any, new: Any) -> Any:
    return jax.tree.map(lambda x: new if x is old else x, tree, is_leaf=lambda x: x is old)


@dataclasses.dataclass(frozen=True)
class _Staged:
    stage: Stage

    def __call__(self, state: State, hollow: Prepared, arrays: Arrays) -> State:
        return self.stage(state, filled(hollow, arrays))


@dataclasses.dataclass(frozen=True)
class _Finish:
    plan: Plan
    light: bool

    def __call__(self, state: State, hollow: Prepared, arrays: Arrays) -> tuple[Fit, State, Any]:
        plan, tensor = self.plan, filled(hollow, arrays)
        doubts = plan.search and plan.search.doubts(state, tensor)
        return _result(plan, state, tensor, arrays), state, doubts


@functools.partial(Quick, static=1)
def _from_search(plan: Plan, state: State, arrays: Any) -> Fit:
    assert plan.search
    tensor = as_it_is(state.seed, arrays.data, arrays.l2)
    return _result(plan, plan.search(state, tensor), tensor, arrays)


@functools.partial(Quick, static=1)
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
