"""The derivative of the optimum that a fit reached, by the implicit function theorem.

At an optimum the objective's slope is zero, and stays so as the inputs change. So the model's
change is Newton's step against the change of slope. Nothing of the way to the optimum is needed.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.loop import where_due
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax._numerics import row_dots, safe_divide, scaled
from kfjlt_jax.cp.derivatives.hessian import Neighbourhood
from kfjlt_jax.cp.model import Model, among, from_cp, to_cp
from kfjlt_jax.cp.result import Fit, Status
from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.cp.targets.base import Whole
from kfjlt_jax.multilinear.modes import stack, unstack
from kfjlt_jax.structured import CP

Inputs = tuple[Whole, dict[int, jax.Array], jax.Array]  # the tensor, the fixed factors and `l2`


@functools.partial(bounded_jit, static_argnums=0)
def with_derivative_of_optimum(modes: Modes, fit: Fit, inputs: Inputs) -> Fit:
    """`fit`, which was found without derivatives, with those that it has as an optimum."""

    def attached(fit: Fit, inputs: Inputs) -> Fit:
        short = fit.status == Status.MAX_SWEEPS
        cp, error = _optimum(modes, (fit.cp, fit.rel_error), inputs, short)
        ended = jnp.arange(len(fit.history), dtype=jnp.int32) >= fit.n_sweeps - 1
        history = fit.history + jnp.where(ended, error - lax.stop_gradient(error), 0)
        return dataclasses.replace(fit, cp=cp, rel_error=error, history=history)

    return on_auto_axes(attached, fit, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(
    modes: Modes, found: tuple[CP, jax.Array], inputs: Inputs, short: jax.Array
) -> tuple[CP, jax.Array]:
    return found


@_optimum.defjvp
def _optimum_jvp(modes: Modes, primals: Any, tangents: Any) -> Any:
    cp, error = _optimum(modes, *primals)  # by this rule again, for second derivatives
    (tensor, fixed, l2), (tensor_dot, fixed_dot, l2_dot) = primals[1], tangents[1]
    shape, scale = tensor.shape, lax.stop_gradient(tensor.scale)

    def as_model(fixed: dict[int, jax.Array]) -> Model:
        factors = [fixed.get(k, f) for k, f in enumerate(cp.factors)]
        return from_cp(CP(cp.weights, factors), scale, len(cp.weights), modes.free, ())

    model, given_dot = jax.jvp(as_model, (fixed,), (fixed_dot,))
    near = Neighbourhood(modes, tensor, model, l2)
    weights, factors = model.weights, near.factors
    pulled = stack(tensor.mttkrps_change(tensor_dot, model.factors))
    slope_dot = scaled(factors, l2_dot * weights[None, :, None]) - pulled
    # Only its direct dependence on the inputs moves the squared error, but for the penalty.
    squares_dot = tensor_dot.total - 2 * jnp.sum(weights * row_dots(factors[0], pulled[0]))
    turns = jnp.zeros_like(factors)
    if fixed:
        turns = jnp.where(among(modes.free, len(shape)), 0, stack(given_dot.factors))
        slope, moved = jax.jvp(near.slope, (factors,), (turns,))
        slope_dot += moved
        squares_dot += 2 * jnp.sum(weights * row_dots(slope, turns).sum(0))

    # Where a fit was cut short, any lesser curvature is chance, and its inverse would be a spike.
    step = near.newton_step(
        slope_dot, where_due(primals[2], near.unsettled, jnp.zeros_like(weights, shape=()))
    )
    growth = row_dots(factors, step)
    turns += near.turned(step - scaled(factors, growth[..., None]))
    model_dot = Model(growth.sum(0), unstack(turns, shape))
    squares_dot -= 2 * l2 * jnp.sum(weights * model_dot.weights)

    def public(model: Model, fixed: dict[int, jax.Array]) -> CP:
        return to_cp(model, scale, modes.signed, fixed)

    cp_dot = jax.jvp(public, (near.model, fixed), (model_dot, fixed_dot))[1]
    error_dot = safe_divide(squares_dot - error**2 * tensor_dot.total, 2 * error * tensor.total)
    return (cp, error), (cp_dot, error_dot)
