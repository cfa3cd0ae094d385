"""Entries that each have a weight: the part that dense and listed ones share."""

import abc
import dataclasses

import jax
import jax.numpy as jnp

from kfjlt_jax._numerics import binary_scale, safe_divide
from kfjlt_jax.cp.general.data.base import Sizes, Sums
from kfjlt_jax.cp.general.losses import Loss
from kfjlt_jax.cp.model import Model, unit_rows
from kfjlt_jax.cp.targets.base import Equations
from kfjlt_jax.cp.targets.masked import slice_grams
from kfjlt_jax.multilinear.modes import Factors, replaced


@dataclasses.dataclass(frozen=True, eq=False)
class Weighted(abc.ABC):
    """An entry that is not `seen` has the weight 0, and the value 1, which every loss allows."""

    values: jax.Array
    seen: jax.Array
    weights: jax.Array
    sizes: Sizes

    @abc.abstractmethod
    def fitted(self, model: Model) -> jax.Array:
        """The model at the entries."""

    @abc.abstractmethod
    def mttkrp(self, values: jax.Array, factors: Factors, mode: int) -> jax.Array:
        """Of the tensor that has these `values` at the entries, and zeros elsewhere."""

    def sums(self, loss: Loss, model: Model) -> Sums:
        return self._summed(loss, self.fitted(model))

    def equations(self, loss: Loss, model: Model, mode: int) -> Equations:
        derivative, curvature = self._newton(loss, self.fitted(model))
        grams = slice_grams(lambda pairs: self.mttkrp(curvature, pairs, mode), model.factors)
        return Equations(grams, -self.mttkrp(derivative, model.factors, mode))

    def worst(self, loss: Loss, model: Model) -> tuple[jax.Array, Model]:
        """The largest misfit of an entry, and a component for the entries with over half of it."""
        x, m = self.values, jnp.where(self.seen, self.fitted(model), 1)
        # Newton's step only doubles a rate that is far too low.
        steps = jnp.maximum(x - m, 0) if loss.positive else -safe_divide(*loss.newton(x, m))
        misfits = jnp.where(steps != 0, self.weights * loss.misfit(x, m), 0)
        steps = jnp.where(misfits >= misfits.max() / 2, steps, 0)
        factors = tuple(jnp.ones_like(rows[:1]) for rows in model.factors)
        for mode, ones in enumerate(factors):
            weight, row = unit_rows(self.mttkrp(steps, factors, mode), ones)
            factors = replaced(factors, mode, row)
        return misfits.max(), Model(weight, factors)

    def _summed(self, loss: Loss, fitted: jax.Array) -> Sums:
        x, m, scale = self.values, jnp.where(self.seen, fitted, 1), self.sizes.scale
        terms = loss.value(x, m), loss.excess(x, m), loss.misfit(x, m), loss.reported(x, m, scale)
        value, excess, misfit, reported = (jnp.sum(self.weights * own) for own in terms)
        return Sums(value, excess, misfit, reported, jnp.sum((x - m) ** 2), jnp.zeros_like(value))

    def _newton(self, loss: Loss, fitted: jax.Array) -> tuple[jax.Array, jax.Array]:
        derivative, curvature = loss.newton(self.values, jnp.where(self.seen, fitted, 1))
        # A slice with no curvature at all is taken to be unobserved.
        least = float(jnp.finfo(curvature.dtype).tiny) ** 0.6
        return self.weights * derivative, self.weights * jnp.maximum(curvature, least)


def cleaned(
    loss: Loss, x: jax.Array, seen: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, Sizes]:
    """The three arrays as `Weighted` holds them. An entry of weight 0 may hold anything.

    The scale is the entries' geometric mean, which a few outliers do not move.
    """
    allowed = loss.allows(x)
    seen = seen & (allowed | (weights != 0))
    sound = jnp.all(~seen | (allowed & jnp.isfinite(weights) & (weights >= 0)))
    x, weights = jnp.where(seen, x, 0), jnp.where(seen, weights, 0)
    counted = (x != 0) & (weights > 0)
    logs = jnp.sum(jnp.log(jnp.where(counted, jnp.abs(x), 1)))
    scale = binary_scale(jnp.exp(safe_divide(logs, counted.sum(dtype=x.dtype))))
    scale = jnp.ones_like(scale) if loss.degree is None else scale
    weight_scale = binary_scale(weights.max())
    x, weights = x / scale, weights / weight_scale
    total = jnp.sum(x**2) * jnp.where(sound, 1, jnp.nan).astype(x.dtype)
    sizes = Sizes(scale, weight_scale, total, (weights > 0).sum(dtype=x.dtype), weights.sum())
    return jnp.where(seen, x, 1), seen, weights, sizes
