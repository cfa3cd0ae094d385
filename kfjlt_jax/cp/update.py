"""One mode's least-squares problem, from its normal equations."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import diagonal, einsum, matmul, row_dots

_NNLS_PASSES = 6


def _times(matrix: jax.Array, rows: jax.Array) -> jax.Array:
    """One matrix `(R, R)`, or one for each column `(n, R, R)`, times rows `(R, n)`."""
    return matmul(matrix, rows) if matrix.ndim == 2 else einsum("irs,si->ri", matrix, rows)


class Equations(NamedTuple):
    """`gram @ rows = rhs`, for unknown rows `(R, n)`.

    `gram` is `(R, R)`, or `(n, R, R)` when a mask gives each slice its own. `inertia` is an
    `(R, R)` penalty on moving, which slows a step and leaves the solution where it is.
    """

    gram: jax.Array
    rhs: jax.Array
    inertia: jax.Array | None = None

    def times(self, rows: jax.Array) -> jax.Array:
        return _times(self.gram, rows)

    def with_ridge(self, l2: jax.Array) -> "Equations":
        return self._replace(gram=self.gram + l2 * jnp.eye(len(self.rhs), dtype=self.gram.dtype))

    def explained(self, rows: jax.Array) -> jax.Array:
        """How much of the data's squared norm `rows` account for."""
        return jnp.sum(2 * row_dots(rows, self.rhs) - row_dots(rows, self.times(rows)))


def definite(gram: jax.Array) -> jax.Array:
    """`gram`, shifted at the level of rounding so that a singular one is positive definite."""
    eps = jnp.finfo(gram.dtype).eps
    shift = 8 * eps * (diagonal(gram).sum(-1)[..., None, None] + eps)
    return gram + shift * jnp.eye(gram.shape[-1], dtype=gram.dtype)


@functools.partial(jax.jit, static_argnums=2)
def solve(
    equations: Equations, rows: jax.Array, nonnegative: bool, step: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """Move `rows` to the solution, or towards the nonnegative one, or `step` of the way.

    Also gives the fall in the squared error, free of cancellation.
    """
    gram = equations.gram if equations.inertia is None else equations.gram + equations.inertia
    gram = definite(gram)  # solving for the change keeps this from biasing the fixed point
    slope = equations.rhs - equations.times(rows)
    change = _coordinate_descent(gram, slope, rows) if nonnegative else _positive_solve(gram, slope)
    change = change if step is None else step * change
    solved = rows + change
    if nonnegative:
        # A fused multiply-add in `rows` would leave rounding errors of either sign at the bound.
        solved = jnp.where(change <= -rows, 0, solved)
    return solved, equations._replace(rhs=slope).explained(change)


@jax.custom_jvp
def inverse_cholesky(gram: jax.Array) -> jax.Array:
    """L⁻¹ for `gram` = L Lᴴ, by elimination in place.

    At these sizes it is as fast as LAPACK, whose threads fight XLA's inside a loop, and whose
    batched calls can deadlock a small CPU (JAX 0.10).
    """
    rank = gram.shape[-1]

    def eliminate(j: jax.Array, matrix: jax.Array) -> jax.Array:
        # Left of column j the rows hold the inverse so far, and from it on what remains of `gram`.
        i, k = (lax.broadcasted_iota(j.dtype, (rank, rank), axis) for axis in (0, 1))
        row, column = (lax.dynamic_slice_in_dim(matrix, j, 1, axis) for axis in (-2, -1))
        scale = lax.rsqrt(lax.dynamic_slice_in_dim(row, j, 1, -1).real)
        row = jnp.where(k == j, 1, row) * scale
        rest = jnp.where(k == j, 0, matrix) - jnp.where(i > j, column, 0) * scale * row
        return jnp.where(i == j, jnp.where(k <= j, row, 0), rest)

    return lax.fori_loop(0, rank, eliminate, gram)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse = inverse_cholesky(*primals)
    change = matmul(matmul(inverse, tangents[0]), jnp.matrix_transpose(inverse).conj())
    return inverse, -matmul(jnp.tril(change) + jnp.tril(change, -1), inverse) / 2


def _apply_inverse(inverse: jax.Array, rhs: jax.Array) -> jax.Array:
    return _times(jnp.matrix_transpose(inverse).conj(), _times(inverse, rhs))


@jax.custom_jvp
def _positive_solve(gram: jax.Array, rhs: jax.Array) -> jax.Array:
    return _apply_inverse(inverse_cholesky(gram), rhs)


@_positive_solve.defjvp
def _positive_solve_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse = inverse_cholesky(primals[0])
    solution = _apply_inverse(inverse, primals[1])
    return solution, _apply_inverse(inverse, tangents[1] - _times(tangents[0], solution))


def _coordinate_descent(gram: jax.Array, slope: jax.Array, start: jax.Array) -> jax.Array:
    """Hierarchical ALS: the change that minimises over one nonnegative row after another."""
    gram = gram[..., None] if gram.ndim == 2 else jnp.moveaxis(gram, 0, -1)

    def update(change: jax.Array, r: jax.Array) -> tuple[jax.Array, None]:
        best = change[r] + (slope[r] - jnp.sum(gram[r] * change, axis=0)) / gram[r, r]
        return change.at[r].set(jnp.where(best <= -start[r], -start[r], best)), None

    order = jnp.tile(jnp.arange(len(start)), _NNLS_PASSES)
    return lax.scan(update, jnp.zeros_like(start), order)[0]
