"""What a sweep and a derivative ask of a constraint. A projection is enough to give all of it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import adjoint, diagonal, matmul, plus_diagonal, safe_divide
from kfjlt_jax.cp.sweep.solve import apply_inverse
from kfjlt_jax.cp.targets.base import Equations, times
from kfjlt_jax.multilinear.cholesky import inverse_cholesky

# So many splitting steps, with this share of the mean curvature as their penalty.
_SPLITTINGS, _PENALTY = 6, 0.5

Chart = Callable[[jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True)
class Constraint(abc.ABC):
    """A set of rows `(R, n)` that is closed under scaling each of them.

    The `equations` below are positive definite, and for the change from `rows` that are in the set.
    """

    signed: ClassVar[bool] = False  # whether a row may be negated too
    nonnegative: ClassVar[bool] = False  # whether no entry is below 0

    @abc.abstractmethod
    def project(self, rows: jax.Array) -> jax.Array:
        """The nearest rows in the set."""

    def ahead(self, rows: jax.Array, previous: jax.Array, momentum: jax.Array) -> jax.Array:
        return self.project(rows + momentum * (rows - previous))

    def solve(self, equations: Equations, rows: jax.Array) -> jax.Array:
        """Rows that are no worse, and the same only at a stationary point.

        They are from ADMM, or if that lost, the given ones. A projected gradient step follows.
        """
        gram, slope, _ = equations
        penalty = _PENALTY * diagonal(gram).mean()
        root = inverse_cholesky(plus_diagonal(gram, penalty))
        inverse = matmul(adjoint(root), root)

        def split(wanted: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            found = self.project(rows + wanted)
            change = found - rows
            return times(inverse, slope + penalty * (2 * change - wanted)) + wanted - change, found

        tried = lax.scan(split, slope / penalty, length=_SPLITTINGS)[1][-1]
        best = jnp.where(equations.explained(tried - rows) > 0, tried, rows)
        return self.project(best + (slope - times(gram, best - rows)) / _steepest(gram))

    def chart(self, equations: Equations, rows: jax.Array) -> Chart:
        """From small changes to the rows near these that the same bounds hold, to second order."""
        beyond = rows + safe_divide(equations.rhs, _steepest(equations.gram))
        return lambda change: rows + (self.project(beyond + change) - self.project(beyond))


def _steepest(gram: jax.Array) -> jax.Array:
    """A bound on the eigenvalues."""
    return jnp.abs(gram).sum(-1).max()


@dataclasses.dataclass(frozen=True)
class Free(Constraint):
    signed = True

    def project(self, rows: jax.Array) -> jax.Array:
        return rows

    def solve(self, equations: Equations, rows: jax.Array) -> jax.Array:
        return rows + apply_inverse(inverse_cholesky(equations.gram), equations.rhs)

    def chart(self, equations: Equations, rows: jax.Array) -> Chart:
        return lambda change: rows + change


@dataclasses.dataclass(frozen=True)
class Projected(Constraint):
    """The user's projection `f`, of factors `(n, R)`."""

    f: Callable[[jax.Array], jax.Array]

    def project(self, rows: jax.Array) -> jax.Array:
        return self.f(rows.T).T.astype(rows.dtype)
