"""One mode's least-squares problem, from its normal equations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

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
    for, so `proximal` damping, slows the step and leaves the solution where it is.
    """
    gram = definite(plus_diagonal(equations.gram, proximal))
    slope = equations.rhs - times(equations.gram, rows)
    change = nonnegative_change(gram, slope, rows) if nonnegative else _positive_solve(gram, slope)
    change = scaled(change, step)
    solved = rows + change
    if nonnegative:
        # A fused multiply-add in `rows` would leave rounding errors of either sign at the bound.
        solved = jnp.where(change <= -rows, 0, solved)
    return solved, equations._replace(rhs=slope).explained(change)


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
