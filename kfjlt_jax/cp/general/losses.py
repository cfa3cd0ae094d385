"""The loss of an entry x under the model's value m, and what a Newton step needs of it."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import safe_divide

# Where m has no units, as a logit has none, the curvature keeps an entry's own step below this.
_REACH = 2
# Huber's threshold in standard deviations, at which he loses 5% of efficiency on Gaussian noise,
# and the mean of min(z², that²) over such noise.
_THRESHOLD, _CLIPPED_MEAN = 1.345, 0.7102


@dataclasses.dataclass(frozen=True, eq=False)
class Loss(abc.ABC):
    """A pytree, whose leaves are parameters that are fitted along with the model."""

    # Scaling x and m together scales the loss by this power, but for a term in x. None if not.
    degree: ClassVar[int | None] = None
    positive: ClassVar[bool] = False  # whether it needs m > 0
    domain: ClassVar[str] = "finite numbers"

    @abc.abstractmethod
    def value(self, x: jax.Array, m: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def newton(self, x: jax.Array, m: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The derivative in m, and a curvature with which a step does not overshoot."""

    def allows(self, x: jax.Array) -> jax.Array:
        return jnp.isfinite(x)

    def excess(self, x: jax.Array, m: jax.Array) -> jax.Array:
        """The value above its least, free of cancellation: half the deviance."""
        return self.value(x, m)

    def misfit(self, x: jax.Array, m: jax.Array) -> jax.Array:
        """The part of the excess that is taken for noise."""
        return self.excess(x, m)

    def reported(self, x: jax.Array, m: jax.Array, scale: jax.Array) -> jax.Array:
        """The user's loss of `scale` · x and `scale` · m, over `scale` to the `degree`."""
        return self.value(x, m)

    def unscaled(self, value: jax.Array, scale: jax.Array) -> jax.Array:
        """A `reported` value in the user's units. A power of the scale by itself may overflow."""
        return math.prod([scale] * (self.degree or 0), start=value)

    @property
    def unit(self) -> jax.Array | float:
        """What the objective is divided by."""
        return 1.0

    def refitted(self, misfit: jax.Array) -> Self:
        """With the parameters that suit this mean `misfit`."""
        return self


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Squared(Loss):
    degree = 2

    def value(self, x: jax.Array, m: jax.Array) -> jax.Array:
        return (m - x) ** 2

    def newton(self, x: jax.Array, m: jax.Array) -> tuple[jax.Array, jax.Array]:
        return 2 * (m - x), jnp.full_like(m, 2)


def _rate(m: jax.Array, power: float = 0.8) -> jax.Array:
    """`m`, but no less than a `power` of the least number. So a rate of zero has a finite loss."""
    return jnp.maximum(m, float(jnp.finfo(m.dtype).tiny) ** power)


def _most(m: jax.Array) -> float:
    """The largest curvature, which leaves room for sums."""
    return float(jnp.finfo(m.dtype).max) ** 0.9


def _log_ratio(m: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.where(m > x / 2, jnp.log1p((m - x) / x), jnp.log(m / x))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Poisson(Loss):
    degree, positive, domain = 1, True, "counts, which are at least 0"

    def allows(self, x: jax.Array) -> jax.Array:
        return jnp.isfinite(x) & (x >= 0)

    def value(self, x: jax.Array, m: jax.Array) -> jax.Array:
        # The second derivative multiplies x by 1/m², which must not overflow where x is 0.
        return m - x * jnp.log(jnp.where(x > 0, _rate(m), _rate(m, 0.4)))

    def newton(self, x: jax.Array, m: jax.Array) -> tuple[jax.Array, jax.Array]:
        ratio = x / _rate(m)
        # XLA divides once, by the rate's square, which may be 0.
        curvature = jnp.where(x > 0, ratio / _rate(m), 0)
        return 1 - ratio, jnp.minimum(curvature, _most(m))

    def excess(self, x: jax.Array, m: jax.Array) -> jax.Array:
        return m - x - x * _log_ratio(_rate(m), jnp.where(x > 0, x, 1))

    def reported(self, x: jax.Array, m: jax.Array, scale: jax.Array) -> jax.Array:
        return self.value(x, m) - x * jnp.log(scale)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Gamma(Loss):
    degree, positive, domain = 0, True, "numbers above 0"

    def allows(self, x: jax.Array) -> jax.Array:
        return jnp.isfinite(x) & (x > 0)

    def value(self, x: jax.Array, m: jax.Array) -> jax.Array:
        return x / _rate(m, 0.4) + jnp.log(_rate(m, 0.4))

    def newton(self, x: jax.Array, m: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The larger of Fisher's curvature and the true one, which is negative where m > 2x."""
        inverse = 1 / _rate(m, 0.4)
        curvature = jnp.maximum(2 * x * inverse - 1, 1) * inverse**2
        return (1 - x * inverse) * inverse, jnp.minimum(curvature, _most(m))

    def excess(self, x: jax.Array, m: jax.Array) -> jax.Array:
        m = _rate(m, 0.4)
        return (x - m) / m + _log_ratio(m, x)

    def reported(self, x: jax.Array, m: jax.Array, scale: jax.Array) -> jax.Array:
        return self.value(x, m) + jnp.log(scale)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Bernoulli(Loss):
    domain = "yes-or-no data, or shares, from 0 to 1"

    def allows(self, x: jax.Array) -> jax.Array:
        return (x >= 0) & (x <= 1)

    def value(self, x: jax.Array, m: jax.Array) -> jax.Array:
        """log(1 + eᵐ) − x·m, which would cancel for a large m."""
        return jax.nn.softplus(jnp.where(m > 0, -m, m)) + jnp.where(m > 0, 1 - x, -x) * m

    def newton(self, x: jax.Array, m: jax.Array) -> tuple[jax.Array, jax.Array]:
        rare = jax.nn.sigmoid(-jnp.abs(m))
        derivative = jnp.where(m > 0, 1 - x - rare, rare - x)
        return derivative, jnp.maximum(rare * (1 - rare), jnp.abs(derivative) / _REACH)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Huber(Loss):
    """r² up to a threshold, and linear beyond. That follows the `spread` of the residual r.

    With a term in the spread's square, and over the spread, the objective is convex in both. Its
    least is Huber's "Proposal 2", so one objective judges sweeps and starts, and has a derivative.
    """

    spread: jax.Array | float = 1.0
    degree = 2

    def value(self, x: jax.Array, m: jax.Array) -> jax.Array:
        return self._plain(x, m) + _CLIPPED_MEAN * self.spread**2

    def newton(self, x: jax.Array, m: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The weights of iteratively reweighted least squares."""
        weight = 2 / jnp.maximum(jnp.abs(m - x) / (_THRESHOLD * self.spread), 1)
        return weight * (m - x), weight

    def misfit(self, x: jax.Array, m: jax.Array) -> jax.Array:
        return jnp.minimum(jnp.abs(m - x), _THRESHOLD * self.spread) ** 2

    def reported(self, x: jax.Array, m: jax.Array, scale: jax.Array) -> jax.Array:
        return self._plain(x, m)

    @property
    def unit(self) -> jax.Array | float:
        return self.spread

    def refitted(self, misfit: jax.Array) -> Self:
        rounding = float(jnp.finfo(misfit.dtype).eps)  # of a typical entry, which is about 1
        return type(self)(jnp.maximum(jnp.sqrt(misfit / _CLIPPED_MEAN), rounding))

    def _plain(self, x: jax.Array, m: jax.Array) -> jax.Array:
        size, threshold = jnp.abs(m - x), _THRESHOLD * self.spread
        return jnp.where(size <= threshold, (m - x) ** 2, threshold * (2 * size - threshold))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Custom(Loss):
    """The user's elementwise function."""

    f: Callable[[jax.Array, jax.Array], jax.Array] = dataclasses.field(metadata=STATIC)

    def value(self, x: jax.Array, m: jax.Array) -> jax.Array:
        return self.f(x, m).astype(m.dtype)

    def newton(self, x: jax.Array, m: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Where the loss is least at m = x, its curvature is that of the parabola with the same
        derivative and least. That is Fisher's for a likelihood, and the usual weight for a robust
        loss. Otherwise m is taken to be a logit or a logarithm."""

        def derivative_at(m: jax.Array) -> jax.Array:
            return jax.jvp(lambda m: self.value(x, m), (m,), (jnp.ones_like(m),))[1]

        derivative, second = jax.jvp(derivative_at, (m,), (jnp.ones_like(m),))
        nearby = 0.01 * jnp.abs(m - x)
        centred = ~(derivative_at(x + nearby) < 0) & ~(derivative_at(x - nearby) > 0)
        least = jnp.abs(jnp.where(centred, safe_divide(derivative, m - x), derivative / _REACH))
        return derivative, jnp.fmax(second, least)

    def misfit(self, x: jax.Array, m: jax.Array) -> jax.Array:
        """What Newton's step would gain for this entry alone. No constant in the loss moves it."""
        derivative, curvature = self.newton(x, m)
        return derivative * safe_divide(derivative, curvature) / 2


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class PositiveCustom(Custom):
    """With nonnegative factors it may take a logarithm of m."""

    positive = True

    def value(self, x: jax.Array, m: jax.Array) -> jax.Array:
        return super().value(x, _rate(m, 0.4))


NAMED: dict[str, Loss] = {
    "squared": Squared(),
    "poisson": Poisson(),
    "gamma": Gamma(),
    "bernoulli": Bernoulli(),
    "huber": Huber(),
}
