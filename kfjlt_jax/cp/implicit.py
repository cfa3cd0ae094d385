"""The derivative of the sweep's fixed point, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres

from kfjlt_jax._numerics import binary_scale
from kfjlt_jax.cp.model import Factors, Model, phase, replaced
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.problem import Problem
from kfjlt_jax.cp.sweep import distance, update_modes

_KRYLOV_SIZE = 40
_RESTARTS = 25
# A model that a sweep still moves by more than this is no fixed point.
_LARGEST_CHANGE = 1e-4


def _pinned_sweep(plan: Plan, model: Model, inputs: tuple[Problem, Factors]) -> Model:
    """A sweep with CP's freedoms removed, which would make the Jacobian singular.

    Unit rows remove the scales. Phases are turned to those of `anchors`, which also supply the
    fixed modes.
    """
    problem, anchors = inputs
    factors = tuple(f if k in plan.free else anchors[k] for k, f in enumerate(model.factors))
    bits = [None] * len(factors)
    weights, factors = update_modes(plan, problem, Model(model.weights, factors), bits).model
    for mode in plan.signed[:-1] if jnp.iscomplexobj(factors[0]) else ():
        anchor = lax.stop_gradient(anchors[mode])
        turn = phase(jnp.sum(anchor.conj() * factors[mode], axis=1, keepdims=True))
        factors = replaced(factors, mode, factors[mode] / turn)
        factors = replaced(factors, plan.signed[-1], factors[plan.signed[-1]] * turn)
    return Model(weights, factors)


def _as_real_vector(model: Model) -> tuple[jax.Array, Callable[[jax.Array], Model]]:
    """The sweep is not complex-differentiable, so its Jacobian acts on real coordinates."""
    if not jnp.iscomplexobj(model.factors[0]):
        return ravel_pytree(model)
    vector, unravel = ravel_pytree((model.weights, [(f.real, f.imag) for f in model.factors]))

    def rebuild(vector: jax.Array) -> Model:
        weights, parts = unravel(vector)
        return Model(weights, tuple(lax.complex(*pair) for pair in parts))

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


def with_implicit_derivative(plan: Plan, problem: Problem, model: Model, start: Model) -> Model:
    """`model`, a fixed point found without derivatives, with the derivative it has as one."""
    model = lax.stop_gradient(model)
    anchors = tuple(f if k in plan.free else start.factors[k] for k, f in enumerate(model.factors))

    @jax.custom_jvp
    def fixed_point(model: Model, inputs: Any) -> Model:
        return model

    @fixed_point.defjvp
    def fixed_point_jvp(primals: Any, tangents: Any) -> Any:
        model, inputs = fixed_point(*primals), primals[1]
        vector, rebuild = _as_real_vector(model)

        def step(vector: jax.Array, inputs: Any) -> jax.Array:
            return _as_real_vector(_pinned_sweep(plan, rebuild(vector), inputs))[0]

        swept, drive = jax.jvp(lambda inputs: step(vector, inputs), (inputs,), (tangents[1],))
        _, jacobian = jax.linearize(lambda vector: step(vector, inputs), vector)
        valid = distance(model, rebuild(swept)) < _LARGEST_CHANGE

        def solve(matvec: Callable[..., Any], rhs: jax.Array) -> jax.Array:
            return _checked_solve(matvec, rhs, valid)

        moved = lax.custom_linear_solve(lambda v: v - jacobian(v), drive, solve, solve)
        return model, rebuild(moved)

    return fixed_point(model, (problem.for_sizes(plan.sizes), anchors))
