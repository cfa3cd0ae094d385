"""Factors with no negative entry."""

import dataclasses

import jax
import jax.numpy as jnp

from kfjlt_jax._numerics import diagonal, plus_diagonal, safe_divide, safe_norm
from kfjlt_jax.cp.general.constraints.base import Chart, Constraint
from kfjlt_jax.cp.sweep.nonnegative import nonnegative_change
from kfjlt_jax.cp.targets.base import Equations

# The share of a positive entry that a step must leave.
_LEFT = 0.1


@dataclasses.dataclass(frozen=True)
class Nonnegative(Constraint):
    nonnegative = True

    def project(self, rows: jax.Array) -> jax.Array:
        return jnp.maximum(rows, 0)

    def solve(self, equations: Equations, rows: jax.Array) -> jax.Array:
        change = nonnegative_change(equations.gram, equations.rhs, rows)
        return jnp.where(change <= -rows, 0, rows + change)

    def chart(self, equations: Equations, rows: jax.Array) -> Chart:
        """An entry is held if a step of its own would end at the bound."""
        own = jnp.atleast_2d(diagonal(equations.gram)).T
        free = (rows > 0) & (rows * own + equations.rhs > 0)
        return lambda change: rows + jnp.where(free, change, 0)


@dataclasses.dataclass(frozen=True)
class Positive(Nonnegative):
    """For a loss that is infinite at a model of 0. Entries near the bound, but never reach it."""

    def project(self, rows: jax.Array) -> jax.Array:
        floor = float(jnp.finfo(rows.dtype).eps) ** 1.5 * jnp.abs(rows).max(1, keepdims=True)
        return jnp.maximum(rows, floor)

    def ahead(self, rows: jax.Array, previous: jax.Array, momentum: jax.Array) -> jax.Array:
        """An entry that falls does so by a ratio."""
        falling = rows * safe_divide(rows, previous) ** momentum
        return jnp.where(rows < previous, falling, rows + momentum * (rows - previous))

    def solve(self, equations: Equations, rows: jax.Array) -> jax.Array:
        """Coleman and Li's scaling: a falling entry gets the curvature that would stop it at 0.

        A rising one, whose own may have underflowed, gets what would stop it at its row's length.
        """
        room = jnp.where(equations.rhs < 0, rows, safe_norm(rows, axis=1, keepdims=True))
        room = jnp.maximum(room, float(jnp.finfo(rows.dtype).tiny) ** 0.5)
        stiffer = plus_diagonal(equations.gram, (jnp.abs(equations.rhs) / room).T)
        return self.project(rows + nonnegative_change(stiffer, equations.rhs, (1 - _LEFT) * rows))
