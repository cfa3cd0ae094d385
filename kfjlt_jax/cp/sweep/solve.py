"""One mode's least-squares problem, from its normal equations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.steps import SCRATCH, fewest_steps, step_indices
from kfjlt_jax._numerics import adjoint, plus_diagonal, scaled
from kfjlt_jax.cp.sweep.nonnegative import nonnegative_change
from kfjlt_jax.cp.targets.base import Equations, times
from kfjlt_jax.multilinear.cholesky import definite, inverse_cholesky


@functools.partial(jax.jit, static_argnums=4)
def solve(
    equations: Equations,
    rows: jax.Array,
    step: jax.Array | float,
    proximal: jax.Array | float,
    nonnegative: bool,
) -> tuple[jax.Array, jax.Array]:
    """Move `rows` a `step` of the way to the solution, or towards the nonnegative one.

    Also gives the fall in the squared error, free of cancellation. It is the change that is solved
    for, so `proximal` damping slows the step and leaves the solution where it is.
    """
    slope = equations.rhs - times(equations.gram, rows)
    change = scaled(_change(equations.gram, proximal, slope, rows, nonnegative), step)
    solved = rows + change
    if nonnegative:
        # A fused multiply-add in `rows` would leave rounding errors of either sign at the bound.
        solved = jnp.where(change <= -rows, 0, solved)
    return solved, equations._replace(rhs=slope).explained(change)


def _change(
    gram: jax.Array, proximal: Any, slope: jax.Array, rows: jax.Array, nonnegative: bool
) -> jax.Array:
    """Many slices' matrices are taken a share at a time, since a solve copies them."""

    def solved(gram: jax.Array, proximal: Any, slope: jax.Array, rows: jax.Array) -> jax.Array:
        gram = definite(plus_diagonal(gram, proximal))
        return (
            nonnegative_change(gram, slope, rows) if nonnegative else _positive_solve(gram, slope)
        )

    if gram.ndim == 2 or gram.size <= SCRATCH:
        return solved(gram, proximal, slope, rows)
    shares = step_indices(len(gram), fewest_steps(gram.size, SCRATCH))
    proximal = jnp.broadcast_to(proximal, gram.shape[:2])
    changes = lax.map(lambda i: solved(gram[i], proximal[i], slope[:, i], rows[:, i]).T, shares)
    return changes.reshape(-1, len(rows))[: len(gram)].T


def apply_inverse(inverse: jax.Array, rhs: jax.Array) -> jax.Array:
    """Solve with the matrix whose `inverse_cholesky` this is."""
    # `triu` changes no entry. It keeps the transpose out of the product, where XLA's CPU backend
    # would take four times as long over a batch.
    return times(jnp.triu(adjoint(inverse)), times(inverse, rhs))


@jax.custom_jvp
def _positive_solve(gram: jax.Array, rhs: jax.Array) -> jax.Array:
    return apply_inverse(inverse_cholesky(gram), rhs)


@_positive_solve.defjvp
def _positive_solve_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse = inverse_cholesky(primals[0])
    solution = apply_inverse(inverse, primals[1])
    return solution, apply_inverse(inverse, tangents[1] - times(tangents[0], solution))
