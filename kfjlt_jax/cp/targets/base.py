"""The interface between a sweep and its data."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.turns import Turn
from kfjlt_jax._numerics import (
    einsum,
    gram_of,
    matmul,
    plus_diagonal,
    row_dots,
    safe_divide,
    safe_sqrt,
)
from kfjlt_jax.cp.model import Model
from kfjlt_jax.multilinear.modes import Factors, Shape, padded, product_of_others


def times(matrix: jax.Array, rows: jax.Array) -> jax.Array:
    """One matrix `(R, R)`, or one for each column `(n, R, R)`, times rows `(R, n)`."""
    return matmul(matrix, rows) if matrix.ndim == 2 else einsum("irs,si->ri", matrix, rows)


class Equations(NamedTuple):
    """One mode's normal equations, `gram @ rows = rhs`, for unknown rows `(R, n)`.

    `gram` is `(R, R)`, or `(n, R, R)` when a mask gives each slice its own. `scarcity` is the
    ridge that they would need, where a mask leaves few entries for each unknown.
    """

    gram: jax.Array
    rhs: jax.Array
    scarcity: jax.Array | float = 0.0

    def with_ridge(self, l2: jax.Array | float) -> "Equations":
        return self._replace(gram=plus_diagonal(self.gram, l2))

    def padded(self, length: int) -> "Equations":
        gram = self.gram if self.gram.ndim == 2 else padded(self.gram, length, axis=0)
        return self._replace(gram=gram, rhs=padded(self.rhs, length))

    def explained(self, rows: jax.Array) -> jax.Array:
        """How much of the data's squared norm `rows` account for."""
        return jnp.sum(2 * row_dots(rows, self.rhs) - row_dots(rows, times(self.gram, rows)))


class Target(Protocol):
    """Data to fit, divided by a power of two near its norm. Every target is a pytree."""

    @property
    def shape(self) -> Shape: ...

    @property
    def total(self) -> jax.Array:
        """The squared norm."""

    def equations(
        self, factors: jax.Array, turn: Turn, seed: jax.Array, scratch: Any
    ) -> tuple[Equations, Any]:
        """The equations of the mode whose `turn` it is, padded to the length of the stack.

        A sketch is drawn from `seed`. `scratch` passes from each mode of a sweep to the next.
        """

    def residual(self, model: Model) -> jax.Array:
        """The squared error of `model`, or an estimate of it."""

    def scratch(self, factors: jax.Array) -> Any:
        """What the first mode of a sweep is given."""

    def fibres(self, factors: jax.Array, seed: jax.Array) -> Factors:
        """For each mode, rows with about its strongest directions: more than the `factors` have."""


class Whole(Target, Protocol):
    """All of a tensor, as the search and the derivative of an optimum read it."""

    @property
    def scale(self) -> jax.Array: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def observed(self) -> jax.Array | float:
        """How many entries were."""

    @property
    def resolution(self) -> jax.Array:
        """A squared error that is only the rounding of `residual`."""

    def coverage(self, factors: jax.Array) -> jax.Array | float:
        """Each component's squared norm, over the observed entries."""

    def mttkrp(self, factors: jax.Array, turn: Turn, scratch: Any) -> tuple[jax.Array, Any]:
        """The right-hand side of a mode's equations."""

    def mttkrps(self, factors: jax.Array) -> Factors:
        """Every mode's right-hand side for the same `factors`, not padded."""

    def mttkrps_change(self, tangent: Any, factors: jax.Array) -> Factors:
        """What a `tangent` of this tensor adds to those."""

    def deflated(self, model: Model) -> "tuple[Whole, Model]":
        """A tensor and a model, whose `mttkrps` differ by those of the residual of `model`."""

    def leads(self, model: Model, seed: jax.Array, count: int, signed: bool) -> jax.Array:
        """A stack of terms, from one of which the power method finds the residual's strongest."""

    def rough_leads(self, model: Model, seed: jax.Array, count: int) -> jax.Array:
        """The same, as far as it can be had cheaply."""


class SparseTarget:
    """Marks the targets of sparse tensors, which the solver treats differently in a few ways.

    Their modes are often very uneven, so the factors are kept apart and not as a stack. And their
    best model may explain little, so gains are measured against what it does explain. Their noise
    is not white, and a random start for them is positive.
    """


def relative(target: Target, squares: jax.Array) -> jax.Array:
    """A squared error as a relative error."""
    return safe_sqrt(safe_divide(squares, target.total))


def khatri_rao_gram(factors: jax.Array, mode: jax.Array | int) -> jax.Array:
    """The Gram matrix of one mode's problem, when every entry is observed."""
    return product_of_others(gram_of(factors), mode)
