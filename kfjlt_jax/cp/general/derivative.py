"""The derivative of an optimum under any loss and constraints, by the implicit function theorem.

Each constraint gives a chart of its set near the optimum. In those coordinates the objective's
gradient is zero and stays so, and JAX differentiates it once more for the Hessian.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from kfjlt_jax._numerics import diagonal, plus_diagonal, row_dots, safe_divide, safe_norm
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.derivatives.preconditioner import ModeBlock
from kfjlt_jax.cp.general.blocks import Block, Blocks, normalised
from kfjlt_jax.cp.general.constraints.base import Chart
from kfjlt_jax.cp.general.losses import Loss
from kfjlt_jax.cp.general.sweep import Problem
from kfjlt_jax.cp.model import Model
from kfjlt_jax.multilinear.damped import Map, damped_solve

# Of the Hessian, whose diagonal is about 1.
_ROUNDINGS = 32
# A slice with few entries has a singular block, which the preconditioner must not invert.
_LEAST_BLOCK = 1e-3

Point = tuple[Model, Loss]


class Coordinates(NamedTuple):
    """One block's, in which the curvature of each entry is 1."""

    chart: Chart
    tangent: Map  # the chart's derivative
    steps: jax.Array  # what one unit adds to an entry of the weighted rows
    cosines: jax.Array  # the block of the Gauss–Newton matrix

    def free(self, x: jax.Array) -> jax.Array:
        """The part of `x` that no bound holds."""
        return safe_divide(self.tangent(self.steps * x), self.steps)


def _coordinates(problem: Problem, point: Point, block: Block) -> Coordinates:
    model, loss = point
    equations = problem.equations(loss, model, block)
    rows = jnp.abs(model.weights)[:, None] * block.rows(model.factors)
    chart = block.constraint.chart(equations, rows)
    gram = lax.stop_gradient(equations.gram) * len(block.modes)
    scales = safe_divide(jnp.ones_like(diagonal(gram)), jnp.sqrt(jnp.abs(diagonal(gram))))
    steps = jnp.where(model.weights[:, None] == 0, 0, jnp.atleast_2d(scales).T + 0 * rows)
    tangent = jax.linearize(chart, jnp.zeros_like(rows))[1]
    cosines = gram * scales[..., None] * scales[..., None, :]
    return Coordinates(chart, tangent, lax.stop_gradient(steps), cosines)


def _radial(model: Model, block: Block, own: Coordinates) -> jax.Array:
    radial = lax.stop_gradient(safe_divide(block.rows(model.factors), own.steps))
    return safe_divide(radial, safe_norm(radial, axis=1, keepdims=True))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimum(blocks: Blocks, point: Point, problem: Problem, short: jax.Array) -> Point:
    """The `point`, with the derivative that it has as an optimum of the `problem`.

    Only its fixed modes' rows bring a derivative. The weights get none, so rows change length.
    If the fit was cut `short`, the derivative is damped by the slope that is left.
    """
    return point


@optimum.defjvp
def _optimum_jvp(blocks: Blocks, primals: Any, tangents: Any) -> tuple[Point, Point]:
    point = optimum(blocks, *primals)  # by this rule again, for second derivatives
    (model, loss), problem = point, primals[1]
    own = [_coordinates(problem, point, block) for block in blocks]
    sizes = jnp.abs(model.weights)[:, None]
    # A parameter of the loss has about the curvature of all entries together.
    reach = lax.stop_gradient(lax.rsqrt(problem.data.sizes.weight + 1))
    zeros = [jnp.zeros_like(c.steps) for c in own], jax.tree.map(jnp.zeros_like, loss)
    origin, apart = ravel_pytree(zeros)

    def placed(x: jax.Array, given: Model) -> Point:
        (changes, moves), factors = apart(x), given.factors
        for block, c, change in zip(blocks, own, changes, strict=True):
            factors = block.put(safe_divide(c.chart(c.steps * c.free(change)), sizes), factors)
        return Model(model.weights, factors), jax.tree.map(lambda p, d: p + reach * d, loss, moves)

    # One block alone may change a component's size. Any other is held by a penalty.
    radials = [_radial(model, block, c) for block, c in zip(blocks[:-1], own, strict=False)]

    def objective(x: jax.Array, given: Model, problem: Problem) -> jax.Array:
        near, its_loss = placed(x, given)
        value = problem.data.sums(its_loss, near).value + problem.penalty(normalised(near))
        value *= lax.stop_gradient(loss.unit) / its_loss.unit
        for radial, c, change in zip(radials, own, apart(x)[0], strict=False):
            value += jnp.sum(row_dots(radial, c.free(change)) ** 2) / 2
        return value

    def free(x: jax.Array) -> jax.Array:
        changes, moves = apart(x)
        return ravel_pytree(([c.free(d) for c, d in zip(own, changes, strict=True)], moves))[0]

    def free_transposed(x: jax.Array) -> jax.Array:
        return jax.linear_transpose(free, origin)(x)[0]

    diagonals = [
        ModeBlock.of(plus_diagonal(c.cosines, _LEAST_BLOCK), radial, slack=1.0)
        for c, radial in zip(own, [*radials, jnp.zeros_like(own[-1].steps)], strict=True)
    ]

    def precondition(x: jax.Array) -> jax.Array:
        changes, moves = apart(free(x))
        solved = list(map(ModeBlock.solve, diagonals, changes))
        return free_transposed(ravel_pytree((solved, moves))[0])

    gradient, given_dot = jax.grad(objective), tangents[0][0]
    pulled = jax.jvp(
        functools.partial(gradient, origin), (model, problem), (given_dot, tangents[1])
    )
    hessian = jax.linearize(lambda x: gradient(x, model, problem), origin)[1]
    floor, seed = _ROUNDINGS * float(jnp.finfo(origin.dtype).eps), jnp.zeros(2, jnp.uint32)
    probe = draws.rows(seed, draws.Stream.PROBE, 1, origin.shape, origin.dtype)[0, 0]
    probe = free_transposed(probe)
    # Where a fit was cut short, any lesser curvature is chance, and its inverse would be a spike.
    whole = safe_norm(safe_divide(sizes * blocks[-1].rows(model.factors), own[-1].steps))
    least = lax.stop_gradient(jnp.where(primals[2], safe_divide(safe_norm(pulled[0]), whole), 0))
    step = damped_solve(lambda x: hessian(x) + floor * x, precondition, probe, -pulled[1], least)
    moved = jax.jvp(placed, (origin, model), (step, given_dot))[1]
    return point, (moved[0]._replace(weights=jnp.zeros_like(model.weights)), moved[1])
