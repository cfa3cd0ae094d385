"""The solver one sweep at a time, for people who write their own loop."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.typing import ArrayLike

from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax.cp import solver
from kfjlt_jax.cp.als import checked_call
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.problem import Problem
from kfjlt_jax.cp.sweep import Iterate, step
from kfjlt_jax.structured import CP


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ALSState:
    """A fit between two sweeps. It is a pytree that holds the prepared tensor."""

    _iterate: Iterate
    _problem: Problem
    _init: CP | None
    _plan: Plan = dataclasses.field(metadata={"static": True})

    @property
    def cp(self) -> CP:
        """The model so far, in the form of `Fit.cp`."""
        return _model(self._plan, self._problem.scale, self._iterate.model, self._init)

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


_model = jax.jit(solver.public_model, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _prepare(plan: Plan, key: jax.Array, data: Any, init: CP | None, l2: jax.Array) -> Any:
    def prepare(*arrays: Any) -> tuple[Iterate, Problem]:
        problem, begin = solver.set_up(plan, *arrays)
        first = begin(0)
        first = first._replace(error=problem.relative(problem.residual(first.model)))
        # The caller has the tensor, and returning it from compiled code would copy it.
        return first, problem._replace(tensor=None)

    return on_auto_axes(prepare, key, data, init, l2)


@functools.partial(jax.jit, static_argnums=0)
def _step(plan: Plan, iterate: Iterate, problem: Problem) -> Iterate:
    return on_auto_axes(functools.partial(step, plan), iterate, problem)[0]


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
    plan, (key, data, init, l2) = checked_call(
        key, X, rank, init, l2, mask, sketch=sketch, sketch_size=sketch_size, resample=resample,
        tol=tol, nonnegative=nonnegative, fixed_modes=fixed_modes,
    )  # fmt: skip
    first, problem = _prepare(plan, key, data, init, l2)
    return ALSState(first, problem.with_tensor(data).for_sizes(plan.sizes), init, plan)


def cp_als_sweep(state: ALSState) -> ALSState:
    """Solve for every free mode once. `cp_als` is a scan over this, and then a polish."""
    if not isinstance(state, ALSState):
        raise TypeError(
            f"state must be an ALSState, got a {type(state).__name__}. Make one with cp_als_init."
        )
    return dataclasses.replace(state, _iterate=_step(state._plan, state._iterate, state._problem))
