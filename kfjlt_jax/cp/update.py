"""One mode's least-squares problem, from its normal equations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import einsum, matmul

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
        return jnp.sum(rows.conj() * (2 * self.rhs - self.times(rows))).real

    def decrease(self, before: jax.Array, after: jax.Array) -> jax.Array:
        """`explained(after) - explained(before)`, without the cancellation."""
        return jnp.sum((after - before).conj() * (2 * self.rhs - self.times(after + before))).real


def solve(equations: Equations, rows: jax.Array, nonnegative: bool) -> jax.Array:
    """Improve on `rows`: to the solution, or towards the nonnegative one."""
    gram = equations.gram if equations.inertia is None else equations.gram + equations.inertia
    # Solving for the change lets a shift at the level of rounding keep a singular Gram matrix
    # positive definite without biasing the fixed point.
    info = jnp.finfo(gram.dtype)
    trace = jnp.trace(gram, axis1=-2, axis2=-1).real[..., None, None]
    shift = 8 * info.eps * (trace + info.eps)
    gram = gram + shift * jnp.eye(len(rows), dtype=gram.dtype)
    slope = equations.rhs - equations.times(rows)
    if nonnegative:
        return _coordinate_descent(gram, slope, rows)
    return rows + _positive_solve(gram, slope)


def _inverse_cholesky(gram: jax.Array) -> jax.Array:
    """L⁻¹ for `gram` = L Lᴴ, by elimination on [gram | I].

    At these sizes it is as fast as LAPACK, whose threads fight XLA's inside a loop, and whose
    batched calls can deadlock a small CPU (JAX 0.10).
    """
    rank = gram.shape[-1]
    index = jnp.arange(rank)[:, None]

    def eliminate(j: jax.Array, matrix: jax.Array) -> jax.Array:
        row, column = (lax.dynamic_slice_in_dim(matrix, j, 1, axis) for axis in (-2, -1))
        scale = lax.rsqrt(lax.dynamic_slice_in_dim(row, j, 1, -1).real)
        below = jnp.where(index > j, column, 0) * scale
        return jnp.where(index == j, row * scale, matrix - below * (row * scale))

    identity = jnp.broadcast_to(jnp.eye(rank, dtype=gram.dtype), gram.shape)
    return lax.fori_loop(0, rank, eliminate, jnp.concatenate([gram, identity], -1))[..., rank:]


def _apply_inverse(inverse: jax.Array, rhs: jax.Array) -> jax.Array:
    return _times(jnp.matrix_transpose(inverse).conj(), _times(inverse, rhs))


@jax.custom_jvp
def _positive_solve(gram: jax.Array, rhs: jax.Array) -> jax.Array:
    return _apply_inverse(_inverse_cholesky(gram), rhs)


@_positive_solve.defjvp
def _positive_solve_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse = _inverse_cholesky(primals[0])
    solution = _apply_inverse(inverse, primals[1])
    return solution, _apply_inverse(inverse, tangents[1] - _times(tangents[0], solution))


def _coordinate_descent(gram: jax.Array, slope: jax.Array, start: jax.Array) -> jax.Array:
    """Hierarchical ALS: the exact nonnegative minimiser for one component after another."""
    gram = gram[..., None] if gram.ndim == 2 else jnp.moveaxis(gram, 0, -1)

    def update(change: jax.Array, r: jax.Array) -> tuple[jax.Array, None]:
        best = change[r] + (slope[r] - jnp.sum(gram[r] * change, axis=0)) / gram[r, r]
        return change.at[r].set(jnp.where(best <= -start[r], -start[r], best)), None

    order = jnp.tile(jnp.arange(len(start)), _NNLS_PASSES)
    change = lax.scan(update, jnp.zeros_like(start), order)[0]
    # A fused multiply-add in `start` would leave rounding errors of either sign at the bound.
    return jnp.where(change <= -start, 0, start + change)
