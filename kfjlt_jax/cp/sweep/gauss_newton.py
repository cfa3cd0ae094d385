"""Damped Gauss–Newton steps (Levenberg–Marquardt), which move every mode at once.

A step reads the tensor twice, as a sweep does, and in the slow tail of a fit gains about as much as
five sweeps. Its linear system is solved from the factors alone, by conjugate gradients. That work
is small only beside a large tensor or core, which is what `pays` decides.

A change to the model is a stack `(d, R, n)`: each row is added to a unit row times its weight.
"""

import dataclasses
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.loop import Ran, run, select
from kfjlt_jax._numerics import (
    adjoint,
    gram_of,
    matmul,
    plus_diagonal,
    row_dots,
    row_squares,
    safe_divide,
    scaled,
)
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.sweep.stopping import Progress, Rule
from kfjlt_jax.cp.sweep.sweep import Iterate, Problem, Update, exact_residual, finished
from kfjlt_jax.cp.targets.base import Whole, relative
from kfjlt_jax.multilinear.cholesky import definite, inverse_cholesky
from kfjlt_jax.multilinear.damped import conjugate_gradients
from kfjlt_jax.multilinear.modes import Shape, products_of_others, stack, unstack

SWEEPS_PER_STEP = 5
# Each of these iterations multiplies the stack by four matrices of the rank's size.
_ITERATIONS, _PRODUCTS = 16, 4
# Relative to the Gauss–Newton matrix's unit diagonal.
_FIRST_DAMPING = 1e-2
# Rounding leaves a measured error about this uncertain.
_MEASURED_TO = 1e-3


def pays(shape: Shape, rank: int) -> bool:
    """Whether a step takes at most half the arithmetic of the sweeps that it stands for."""
    sweep = 2 * math.prod(shape)
    solve = _ITERATIONS * _PRODUCTS * rank * len(shape) * max(shape)
    return len(shape) > 2 and 2 * (sweep + solve) <= SWEEPS_PER_STEP * sweep


class Step(NamedTuple):
    change: jax.Array
    damping: jax.Array
    promised: jax.Array  # the fall in the squared error, were the model linear in its factors


Trial = tuple[Iterate, jax.Array, Step]  # with minus half the gradient there


def _overlaps(grams: jax.Array, l2: jax.Array) -> jax.Array:
    """Every mode's matrix of ALS. The penalty is one more copy of each component's own square."""
    return scaled(products_of_others(grams), plus_diagonal(jnp.ones_like(grams[:1].real), l2))


def _downhill(problem: Problem, model: Model) -> tuple[jax.Array, jax.Array]:
    """Minus half the objective's gradient, and the squared error."""
    weights, factors, tensor = model.weights, stack(model.factors), cast(Whole, problem.target)
    pulled, rows = stack(tensor.mttkrps(model.factors)), scaled(factors, weights[None, :, None])
    # A component without weight has no direction to turn. The polish can bring it back.
    slope = pulled - matmul(_overlaps(gram_of(factors), problem.l2), rows)
    slope = jnp.where(weights[None, :, None] > 0, slope, 0)
    explained = row_dots(rows[0], pulled[0] + slope[0]).sum() + problem.l2 * jnp.sum(weights**2)
    return slope, exact_residual(tensor, Update(model, explained, explained))


def _step(factors: jax.Array, slope: jax.Array, l2: jax.Array, damping: jax.Array) -> Step:
    own, crossed = jax.linearize(lambda grams: _overlaps(grams, l2), gram_of(factors))
    damped = plus_diagonal(own, damping)
    root = inverse_cholesky(definite(damped))
    inverse = matmul(adjoint(root), root)

    def times(change: jax.Array) -> jax.Array:
        return matmul(damped, change) + matmul(crossed(gram_of(factors, change)), factors)

    change = conjugate_gradients(times, lambda x: matmul(inverse, x), slope, _ITERATIONS)
    promised = row_dots(change, slope + scaled(change, damping)).sum()
    return Step(change, damping, promised)


def _moved(model: Model, change: jax.Array) -> tuple[Model, jax.Array]:
    """The model after the `change`, and the same change as it is measured there."""
    weights, factors = model.weights[None, :, None], stack(model.factors)
    turn = scaled(change, safe_divide(jnp.ones_like(weights), weights))
    lengths = jnp.sqrt(row_squares(factors + turn))
    lengths = jnp.where(lengths == 0, 1, lengths)
    new = model.weights * lengths.prod(0)
    factors, turn = (scaled(x, 1 / lengths[..., None]) for x in (factors + turn, turn))
    shape = tuple(f.shape[1] for f in model.factors)
    return Model(new, unstack(factors, shape)), scaled(turn, new[None, :, None])


@dataclasses.dataclass(frozen=True)
class GaussNewton:
    """Stands in for a `Sweep` on a dense tensor whose modes are all free. It has no derivative."""

    rule: Rule

    def run(self, first: Iterate, problem: Problem, length: int, budget: jax.Array) -> Ran:
        """Steps until the rule says stop, in place of a `budget` of sweeps.

        The first has no change to try, and so only measures the model.
        """
        nothing, zero = jnp.zeros_like(stack(first.model.factors)), jnp.zeros_like(first.error)
        state = first, nothing, Step(nothing, zero + _FIRST_DAMPING, zero)
        ran = run(
            self._tried, state, problem, lambda s, p: finished(s[0], p), length,
            budget // SWEEPS_PER_STEP,
        )  # fmt: skip
        return ran._replace(state=ran.state[0])

    def _tried(self, state: Trial, problem: Problem) -> tuple[Trial, jax.Array]:
        """Take the step if it gains, and find the next."""
        iterate, slope, step = state
        model, change = _moved(iterate.model, step.change)
        there, residual = _downhill(problem, model)
        value, first = problem.objective(model, residual), iterate.sweeps == 0
        # The slopes at both ends give the gain, where a difference of errors would be rounding.
        gain = jnp.sum(row_dots(step.change, slope) + row_dots(change, there))
        taken = first | ((gain > 0) & (value < iterate.objective * (1 + _MEASURED_TO)))
        error = relative(problem.target, residual)
        new = iterate._replace(model=model, error=error, objective=value, decrease=gain)
        new, slope = select(taken, (new, there), (iterate, slope))
        # Nielsen's rule: less damping if the promise was kept, and more if it was not.
        kept = jnp.where(taken, safe_divide(gain, step.promised), -0.25)
        factor = jnp.where(first, 1, jnp.maximum(1 - (2 * kept - 1) ** 3, 1 / 3))
        step = _step(stack(new.model.factors), slope, problem.l2, step.damping * factor)
        progress = Progress(
            sweeps=(iterate.sweeps + 1).astype(value.dtype),
            streak=iterate.streak,
            before=iterate.objective,
            error=new.objective,
            moved=safe_divide(
                jnp.sqrt(row_squares(step.change).sum(0).max()), new.model.weights.max()
            ),
        )
        new = new._replace(sweeps=iterate.sweeps + 1, watch=self.rule(iterate.watch, progress))
        return (new, slope, step), new.error
