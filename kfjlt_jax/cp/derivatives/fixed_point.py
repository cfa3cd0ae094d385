"""The derivative of the sweep's fixed point, by the implicit function theorem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres

from kfjlt_jax._jax.loop import select
from kfjlt_jax._numerics import binary_scale
from kfjlt_jax.cp.model import Model, opposed_turns, phase
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.stages.sweeps import Sweeps
from kfjlt_jax.cp.sweep.sweep import Damping, Problem, Sweep, distance, update_modes
from kfjlt_jax.cp.targets.base import relative
from kfjlt_jax.multilinear.modes import Factors

_KRYLOV_SIZE = 40
_RESTARTS = 25
# A model that a sweep still moves by more than this is no fixed point.
_LARGEST_CHANGE = 1e-4


def _pinned_sweep(sweep: Sweep, model: Model, inputs: tuple[Problem, Factors]) -> Model:
    """A sweep with CP's freedoms removed, which would make the Jacobian singular.

    Unit rows remove the scales. Phases are turned to those of `anchors`, which also supply the
    fixed modes.
    """
    (problem, anchors), modes = inputs, sweep.modes
    model = model._replace(factors=modes.chosen(model.factors, anchors))
    seed, damping = jnp.zeros(2, jnp.uint32), Damping(sampled=float(sweep.rows != "all"))
    weights, factors = update_modes(modes, problem, model, model.factors, seed, damping).model
    if jnp.iscomplexobj(factors[0]):
        pairs = zip(lax.stop_gradient(anchors), factors, strict=True)
        turns = phase(jnp.stack([jnp.sum(a.conj() * f, axis=1, keepdims=True) for a, f in pairs]))
        factors = tuple(map(jnp.multiply, factors, opposed_turns(turns, modes.signed)))
    return Model(weights, factors)


def _as_real_vector(model: Model) -> tuple[jax.Array, Callable[[jax.Array], Model]]:
    """The sweep is not complex-differentiable, so its Jacobian acts on real coordinates."""
    if not jnp.iscomplexobj(model.factors[0]):
        return ravel_pytree(model)
    vector, unravel = ravel_pytree((model.weights, [(f.real, f.imag) for f in model.factors]))

    def rebuild(vector: jax.Array) -> Model:
        weights, parts = unravel(vector)
        return Model(weights, tuple(lax.complex(*own) for own in parts))

    return vector, rebuild


def _checked_solve(matvec: Callable[..., Any], rhs: jax.Array, valid: jax.Array) -> jax.Array:
    """GMRES, giving NaN where it failed or `valid` is false, unless nothing was asked of it."""
    eps = float(jnp.finfo(rhs.dtype).eps)
    largest = jnp.max(jnp.abs(rhs))
    scale = binary_scale(largest)
    unit = rhs / scale
    solution, _ = gmres(
        matvec, unit, tol=eps**0.75, restart=_KRYLOV_SIZE, maxiter=_RESTARTS,
        solve_method="incremental",
    )  # fmt: skip
    solved = jnp.linalg.norm(matvec(solution) - unit) <= 3 * eps**0.5 * jnp.linalg.norm(unit)
    return jnp.where(largest == 0, 0, jnp.where(solved & valid, solution * scale, jnp.nan))


def _with_derivative(sweep: Sweep, problem: Problem, model: Model, start: Model) -> Model:
    """`model`, a fixed point found without derivatives, with the derivative it has as one."""
    model = lax.stop_gradient(model)
    anchors = sweep.modes.chosen(model.factors, start.factors)

    @jax.custom_jvp
    def fixed_point(model: Model, inputs: Any) -> Model:
        return model

    @fixed_point.defjvp
    def fixed_point_jvp(primals: Any, tangents: Any) -> Any:
        model, inputs = fixed_point(*primals), primals[1]
        vector, rebuild = _as_real_vector(model)

        def step(vector: jax.Array, inputs: Any) -> jax.Array:
            return _as_real_vector(_pinned_sweep(sweep, rebuild(vector), inputs))[0]

        swept, drive = jax.jvp(lambda inputs: step(vector, inputs), (inputs,), (tangents[1],))
        _, jacobian = jax.linearize(lambda vector: step(vector, inputs), vector)
        valid = distance(model, rebuild(swept)) < _LARGEST_CHANGE

        def solve(matvec: Callable[..., Any], rhs: jax.Array) -> jax.Array:
            return _checked_solve(matvec, rhs, valid)

        moved = lax.custom_linear_solve(lambda v: v - jacobian(v), drive, solve, solve)
        return model, rebuild(moved)

    return fixed_point(model, (problem, anchors))


def _valued(value: Any, differentiated: Any) -> Any:
    """`value`, with the derivative of the other."""
    return jax.tree.map(
        lambda v, d: lax.stop_gradient(v) + (d - lax.stop_gradient(d)), value, differentiated
    )


@dataclasses.dataclass(frozen=True)
class AtFixedPoint:
    """The stage `sweeps`, with the derivative of where it ends in place of its own."""

    sweeps: Sweeps

    def __call__(self, state: State, tensor: Prepared) -> State:
        swept = self.sweeps(*lax.stop_gradient((state, tensor)))
        problem = Problem(tensor.sketch, tensor.l2)
        model = _with_derivative(self.sweeps.sweep, problem, swept.model, state.model)
        end = relative(tensor.sketch, tensor.sketch.residual(model))
        return swept._replace(model=model, start=state.start).ending_as(end)


def start_if_better(state: State, tensor: Prepared) -> State:
    """A better given start is as good a solution, and takes the fixed point's derivative."""
    given = lax.stop_gradient(state._replace(model=state.start).measured(tensor))
    model, error = _valued((given.model, given.error), (state.model, state.error))
    better = state._replace(model=model, error=error, objective=given.objective)
    return select(state.objective > given.objective, better, state)
