"""The solver one sweep at a time, for people who write their own loop."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from kfjlt_jax import printing
from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.export import exportable, tagged
from kfjlt_jax._jax.loop import select
from kfjlt_jax._jax.manual import as_if_alone
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax.cp import solver
from kfjlt_jax.cp.inputs import Arrays, checked_call
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.recipes import Plan, main_sweep, make_plan, start
from kfjlt_jax.cp.stages.state import follow
from kfjlt_jax.cp.sweep.sweep import Iterate, Problem, Sweep, first_iterate
from kfjlt_jax.cp.targets.base import Target
from kfjlt_jax.multilinear.basis import Basis, Unchanged
from kfjlt_jax.multilinear.modes import Shape, stack, unstack
from kfjlt_jax.structured import CP

# A serialised export fixes the order and the shapes of a state's arrays. So a state holds each
# model's factors as one padded stack, and its problem as `Data`.


@tagged("Problem")
class Data(NamedTuple):
    target: Target
    l2: jax.Array


@tagged("Frame")
class Frame(NamedTuple):
    """What it takes to show an iterate as a `CP`."""

    basis: Basis | Unchanged
    scale: jax.Array
    start: Model
    init: CP | None


def _with_factors(f: Callable[[Any], Any], iterate: Iterate) -> Iterate:
    model = iterate.model._replace(factors=f(iterate.model.factors))
    return iterate._replace(model=model, previous=f(iterate.previous))


@exportable
@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ALSState:
    """A fit between two sweeps. It is a pytree that holds the prepared tensor."""

    _iterate: Iterate
    _problem: Data
    _frame: Frame
    _sweep: Sweep
    _shape: Shape

    # One flat node, so that `jax.export` need not know the solver's own classes.
    def tree_flatten(self) -> tuple[list[Any], Any]:
        leaves, tree = jax.tree.flatten((self._iterate, self._problem, self._frame))
        return leaves, (tree, self._sweep, self._shape)

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "ALSState":
        return cls(*jax.tree.unflatten(static[0], leaves), *static[1:])

    @property
    def cp(self) -> CP:
        """The model so far, in the form of `Fit.cp`."""
        return _shown(
            self._sweep, self._shape, self._problem.target.shape, self._iterate, self._frame
        )

    @property
    def rel_error(self) -> jax.Array:
        """The model's relative error. With a sketch it is an estimate, as in `Fit.history`."""
        return self._iterate.error

    @property
    def n_sweeps(self) -> jax.Array:
        return self._iterate.sweeps

    @property
    def converged(self) -> jax.Array:
        """Whether `cp_als` with `polish=0` would have stopped by now."""
        return self._iterate.watch.settled

    def __repr__(self) -> str:
        try:
            *batch, rank = self._iterate.model.weights.shape
        except (AttributeError, TypeError, ValueError):
            return f"ALSState of a tensor of {printing.size(self._shape)}"
        rows = {
            "rel_error": printing.numbers(self.rel_error, ".4g"),
            "n_sweeps": printing.numbers(self.n_sweeps, ".0f"),
            "converged": printing.counted(self.converged, {1: "True", 0: "False"}),
        }
        title = f"{printing.subject('ALSState', batch)} of rank {rank} for a tensor of"
        return printing.block(f"{title} {printing.size(self._shape)}", rows)


@functools.partial(Quick, static=3)
def _shown(sweep: Sweep, shape: Shape, inner: Shape, iterate: Iterate, frame: Frame) -> CP:
    def apart(model: Any, shape: Shape) -> Model:
        return Model(model.weights, unstack(model.factors, shape))

    weights, factors = apart(iterate.model, inner)
    model = Model(weights, frame.basis.out_of(factors))
    if frame.init:  # the sketch's coordinates may hold only a part of it
        model = select(iterate.sweeps == 0, apart(frame.start, shape), model)
    return solver.public_model(sweep.modes, frame.scale, model, frame.init)


@functools.partial(Quick, static=1)
def _prepare(plan: Plan, arrays: Arrays) -> Any:
    """With None for the data itself: returning that from compiled code would copy it."""

    def prepare(arrays: Arrays) -> tuple[Iterate, Data, Frame]:
        state, tensor = solver.set_up(plan, jnp.int32(plan.slots), arrays)
        state = follow(plan.stages, state, tensor)
        error = state._replace(model=state.start).measured(tensor).error
        first = _with_factors(stack, first_iterate(state.seed, state.model)._replace(error=error))
        given: Any = stack(state.start.factors)
        frame = Frame(tensor.basis, tensor.scale, state.start._replace(factors=given), arrays.init)
        return first, solver.swapped(Data(tensor.sketch, tensor.l2), arrays.data, None), frame

    return on_auto_axes(prepare, arrays)


@functools.partial(Quick, static=1)
def _step(sweep: Sweep, iterate: Iterate, data: Data) -> Iterate:
    def once(iterate: Iterate, data: Data) -> Iterate:
        apart = _with_factors(functools.partial(unstack, shape=data.target.shape), iterate)
        return _with_factors(stack, sweep(apart, Problem(*data))[0])

    return on_auto_axes(once, iterate, data)


def cp_als_init(
    key: jax.Array,
    X: Any,
    rank: int,
    *,
    sketch: str | Callable[..., Any] = "auto",
    sketch_size: int | None = None,
    resample: bool | None = None,
    tol: float | None = None,
    init: Any = None,
    l2: ArrayLike = 0.0,
    mask: Any = None,
    nonnegative: bool | Sequence[int] = False,
    fixed_modes: Sequence[int] = (),
) -> ALSState:
    """Prepare the tensor and the start. The options are those of `cp_als`.

    >>> import jax, jax.numpy as jnp
    >>> state = cp_als_init(jax.random.key(0), jnp.ones((3, 4, 5)), 1)
    >>> while not state.converged:
    ...     state = cp_als_sweep(state)
    >>> bool(state.rel_error < 1e-5)
    True
    """
    traits, options, arrays = checked_call(
        key, X, rank, init, l2, mask, sketch=sketch, sketch_size=sketch_size, resample=resample,
        tol=tol, nonnegative=nonnegative, fixed_modes=fixed_modes,
    )  # fmt: skip
    plan = dataclasses.replace(
        make_plan(traits, options), stages=(start(traits, options),), slots=options.rank
    )
    first, problem, frame = as_if_alone(functools.partial(_prepare, plan), arrays)
    problem = solver.swapped(problem, None, arrays.data)
    return ALSState(first, problem, frame, main_sweep(traits, options), traits.shape)


def cp_als_sweep(state: ALSState) -> ALSState:
    """Solve for every free mode once. `cp_als` with `polish=0` is a scan over this."""
    if not isinstance(state, ALSState):
        raise TypeError(
            f"state must be an ALSState, got a {type(state).__name__}. Make one with cp_als_init."
        )
    step = functools.partial(_step, state._sweep)
    return dataclasses.replace(state, _iterate=as_if_alone(step, state._iterate, state._problem))
