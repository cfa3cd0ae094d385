"""A step towards the nonnegative solution of one mode's normal equations.

Both methods take a positive definite `gram`, the `slope` at nonnegative rows `start`, and give the
change. Neither raises the error, and both stand still only at the solution.
"""

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.cpu import by_platform
from kfjlt_jax._numerics import adjoint, diagonal, matmul, plus_diagonal
from kfjlt_jax.cp.targets.base import times
from kfjlt_jax.multilinear.cholesky import inverse_cholesky

_PASSES = 6
# These splitting steps, with this share of the diagonal as their penalty, gain as much as those.
_SPLITTINGS, _PENALTY = 12, 0.25


def nonnegative_change(gram: jax.Array, slope: jax.Array, start: jax.Array) -> jax.Array:
    return by_platform(gram, slope, start, cpu=_coordinate_descent, accelerator=_splitting)


def _bounded(change: jax.Array, start: jax.Array) -> jax.Array:
    return jnp.where(change <= -start, -start, change)


def _coordinate_descent(gram: jax.Array, slope: jax.Array, start: jax.Array) -> jax.Array:
    """Hierarchical ALS: minimise over one row after another."""
    gram = gram[..., None] if gram.ndim == 2 else jnp.moveaxis(gram, 0, -1)

    def update(change: jax.Array, r: jax.Array) -> tuple[jax.Array, None]:
        best = change[r] + (slope[r] - jnp.sum(gram[r] * change, axis=0)) / gram[r, r]
        return change.at[r].set(_bounded(best, start[r])), None

    order = jnp.tile(jnp.arange(len(start)), _PASSES)
    return lax.scan(update, jnp.zeros_like(start), order)[0]


def _splitting(gram: jax.Array, slope: jax.Array, start: jax.Array) -> jax.Array:
    """ADMM, as in Huang, Sidiropoulos and Liavas (2016). Each step moves every row at once."""

    def by_row(x: jax.Array) -> jax.Array:
        return x[:, None] if gram.ndim == 2 else x.T

    penalty = _PENALTY * diagonal(gram)
    root = inverse_cholesky(plus_diagonal(gram, penalty))
    inverse, penalty = matmul(adjoint(root), root), by_row(penalty)

    def split(wanted: jax.Array, _: None) -> tuple[jax.Array, None]:
        # What the bound cuts off of the `wanted` change is the scaled dual variable.
        change = _bounded(wanted, start)
        return times(inverse, slope + penalty * (2 * change - wanted)) + wanted - change, None

    held = jnp.where((start == 0) & (slope < 0), slope / penalty, 0)
    change = _bounded(lax.scan(split, held, length=_SPLITTINGS)[0], start)
    # A few such steps may lose. A column starts again if it did, and a safe gradient step follows.
    left = slope - times(gram, change)
    gained = jnp.sum(change * (slope + left), axis=0, keepdims=True) > 0
    change, left = jnp.where(gained, change, 0), jnp.where(gained, left, slope)
    return _bounded(change + left / by_row(jnp.abs(gram).sum(-1)), start)
