"""The solver one sweep at a time, for people who write their own loop."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike

from kfjlt_jax import printing
from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.loop import select
from kfjlt_jax._jax.manual import as_if_alone
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax.cp import solver
from kfjlt_jax.cp.inputs import Arrays, checked_call
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.plan import Plan, main_sweep, make_plan, start
from kfjlt_jax.cp.stages.state import run
from kfjlt_jax.cp.sweep.sweep import Iterate, Problem, Sweep, first_iterate, in_own_form
from kfjlt_jax.multilinear.basis import Basis, Unchanged
from kfjlt_jax.multilinear.modes import Shape
from kfjlt_jax.structured import CP


class Frame(NamedTuple):
    """What it takes to show an iterate as a `CP`."""

    basis: Basis | Unchanged
    scale: jax.Array
    start: Model
    init: CP | None


@exportable
@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ALSState:
    """A fit between two sweeps. It is a pytree that holds the prepared tensor."""

    _iterate: Iterate
    _problem: Problem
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
        return _shown(self._sweep, self._shape, self._iterate, self._frame)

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


@functools.partial(Quick, static=2)
def _shown(sweep: Sweep, shape: Shape, iterate: Iterate, frame: Frame) -> CP:
    model = iterate.model._replace(factors=frame.basis.out_of(iterate.model.factors))
    if frame.init:  # the sketch's coordinates may hold only a part of it
        model = select(iterate.sweeps == 0, frame.start, model)
    return solver.public_model(sweep.modes, shape, frame.scale, model, frame.init)


@functools.partial(Quick, static=1)
def _prepare(plan: Plan, arrays: Arrays) -> Any:
    def prepare(arrays: Arrays) -> tuple[Iterate, Problem, Frame]:
        state, hollow = solver.SetUp.of(plan)(plan.slots, arrays)
        tensor = solver.filled(hollow, arrays)
        state = run(plan.stages, state, tensor)
        error = state._replace(model=state.start).measured(tensor).error
        first = first_iterate(state.seed, state.model)._replace(error=error)
        frame = Frame(tensor.basis, tensor.scale, state.start, arrays.init)
        return first, Problem(hollow.sketch, tensor.l2), frame

    return on_auto_axes(prepare, arrays)


@functools.partial(Quick, static=1)
def _step(sweep: Sweep, iterate: Iterate, problem: Problem) -> Iterate:
    def once(iterate: Iterate, problem: Problem) -> Iterate:
        return in_own_form(problem.target, lambda own: sweep(own, problem), iterate)[0]

    return on_auto_axes(once, iterate, problem)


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
        make_plan(traits, options), stages=start(options), slots=options.rank
    )
    first, problem, frame = as_if_alone(functools.partial(_prepare, plan), arrays)
    problem = solver.filled(problem, arrays)
    return ALSState(first, problem, frame, main_sweep(traits, options), traits.shape)


def cp_als_sweep(state: ALSState) -> ALSState:
    """Solve for every free mode once. `cp_als` is a scan over this, and then a polish."""
    if not isinstance(state, ALSState):
        raise TypeError(
            f"state must be an ALSState, got a {type(state).__name__}. Make one with cp_als_init."
        )
    step = functools.partial(_step, state._sweep)
    return dataclasses.replace(state, _iterate=as_if_alone(step, state._iterate, state._problem))
