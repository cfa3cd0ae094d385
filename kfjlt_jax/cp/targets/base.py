"""The interface between a sweep and its data."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._dot import dot
from kfjlt_jax._numerics import (
    diagonal,
    gram_of,
    matmul,
    plus_diagonal,
    row_dots,
    safe_divide,
    safe_sqrt,
)
from kfjlt_jax.cp.model import Model
from kfjlt_jax.multilinear.modes import Factors, Shape, without

Level = jax.Array | float  # one number, or one for each component


def times(matrix: jax.Array, rows: jax.Array) -> jax.Array:
    """One matrix `(R, R)`, or one for each column `(n, R, R)`, times rows `(R, n)`."""
    if matrix.ndim == 2:
        return matmul(matrix, rows)
    return dot(matrix, rows, (0, 1, 2), (2, 0), (2,)).T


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

    def steadying(self, least: Level, share: Level, most: Level = math.inf) -> Level:
        """The `least` damping, and what lifts each curvature to a `share` of its slice's top, or
        to `most` if that is less."""
        if self.gram.ndim == 2:
            return least
        own = diagonal(self.gram)
        least, most = (jnp.broadcast_to(level, own.shape) for level in (least, most))
        return least + jnp.maximum(jnp.minimum(share * own.max(1, keepdims=True), most) - own, 0)

    def explained(self, rows: jax.Array) -> jax.Array:
        """How much of the data's squared norm `rows` account for."""
        return jnp.sum(2 * row_dots(rows, self.rhs) - row_dots(rows, times(self.gram, rows)))


class Noise(NamedTuple):
    """What a residual of squared norm 1 would be like, were it only noise."""

    term: jax.Array | float  # the squared norm of its best rank-one approximation
    pull: jax.Array | float  # the squared norm of its gradient at any one component
    rounding: jax.Array | float  # a squared relative error that is only rounding

    @classmethod
    def white(cls, shape: Sequence[int], rounding: jax.Array | float) -> Self:
        share = 1 / math.prod(shape)
        return cls(sum(map(math.sqrt, shape)) ** 2 * share, sum(shape) * share, rounding)


class Target(Protocol):
    """Data to fit, divided by a power of two near its norm. Every target is a pytree."""

    @property
    def shape(self) -> Shape: ...

    @property
    def total(self) -> jax.Array:
        """The squared norm."""

    def equations(self, factors: Factors, mode: int, seed: jax.Array) -> Equations:
        """One mode's least-squares problem. A sketch is drawn from `seed`."""

    def residual(self, model: Model) -> jax.Array:
        """The squared error of `model`, or an estimate of it."""

    def fibres(self, factors: Factors, seed: jax.Array) -> Factors:
        """For each mode, rows with about its strongest directions: more than the `factors` have."""


class Whole(Target, Protocol):
    """All of a tensor, as the search and the derivative of an optimum read it."""

    @property
    def scale(self) -> jax.Array: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def noise(self) -> Noise: ...

    def coverage(self, factors: Factors) -> jax.Array | float:
        """Each component's squared norm, over the observed entries."""

    def mttkrp(self, factors: Factors, mode: int) -> jax.Array:
        """One mode's right-hand side."""

    def mttkrps(self, factors: Factors) -> Factors:
        """Every mode's right-hand side for the same `factors`."""

    def mttkrps_change(self, tangent: Any, factors: Factors) -> Factors:
        """What a `tangent` of this tensor adds to those."""

    def deflated(self, model: Model) -> "tuple[Whole, Model]":
        """A tensor and a model, whose `mttkrps` differ by those of the residual of `model`."""

    def seeds(self, model: Model, seed: jax.Array, signed: bool) -> tuple[jax.Array, Factors]:
        """Rank-one terms of the residual of `model`, and the squared error each would remove."""


class Gappy(Whole, Protocol):
    """A tensor of which only some entries were observed."""

    @property
    def local(self) -> jax.Array:
        """Whether the observed entries of a slice gather in a few slices of another mode."""

    def observed_sums(self, rows: Factors, mode: int) -> jax.Array:
        """For each slice of the `mode`, the other modes' products summed over those entries."""


def relative(target: Target, squares: jax.Array) -> jax.Array:
    """A squared error as a relative error."""
    return safe_sqrt(safe_divide(squares, target.total))


def khatri_rao_gram(factors: Factors, mode: int | None = None) -> jax.Array:
    """The Gram matrix of the Khatri-Rao product of the `factors`, but for that of a `mode`."""
    others = factors if mode is None else without(factors, mode)
    return functools.reduce(jnp.multiply, map(gram_of, others))


def model_squares(model: Model) -> jax.Array:
    """The model's squared norm."""
    return matmul(matmul(khatri_rao_gram(model.factors).real, model.weights), model.weights)
