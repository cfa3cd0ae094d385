"""One mode's least-squares problem, from its normal equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

from kfjlt_jax._numerics import einsum, matmul

_NNLS_PASSES = 6


class Equations(NamedTuple):
    """`gram @ rows = rhs`, for unknown rows `(R, n)`.

    `gram` is `(R, R)`, or `(n, R, R)` when a mask gives each slice its own. `inertia` is an
    `(R, R)` penalty on moving, which slows a step and leaves the solution where it is.
    """

    gram: jax.Array
    rhs: jax.Array
    inertia: jax.Array | None = None

    def times(self, rows: jax.Array) -> jax.Array:
        if self.gram.ndim == 2:
            return matmul(self.gram, rows)
        return einsum("irs,si->ri", self.gram, rows)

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
    lower = lax.linalg.cholesky(gram, symmetrize_input=False)
    if gram.ndim == 3:
        return rows + cho_solve((lower, True), slope.T[..., None])[..., 0].T
    # A triangular solve with n right-hand sides wakes BLAS threads, which then fight XLA's.
    inverse = solve_triangular(lower, jnp.eye(len(rows), dtype=gram.dtype), lower=True)
    return rows + matmul(inverse.conj().T, matmul(inverse, slope))


def _coordinate_descent(gram: jax.Array, slope: jax.Array, start: jax.Array) -> jax.Array:
    """Hierarchical ALS: the exact nonnegative minimiser for one component after another."""
    gram = gram[..., None] if gram.ndim == 2 else jnp.moveaxis(gram, 0, -1)

    def update(change: jax.Array, r: jax.Array) -> tuple[jax.Array, None]:
        best = change[r] + (slope[r] - jnp.sum(gram[r] * change, axis=0)) / gram[r, r]
        return change.at[r].set(jnp.where(best <= -start[r], -start[r], best)), None

    order = jnp.tile(jnp.arange(len(start)), _NNLS_PASSES)
    return start + lax.scan(update, jnp.zeros_like(start), order)[0]
