"""A tensor that is given as a CP or a Tucker model, and its exact least-squares problems."""

import abc
import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._numerics import abs2, diagonal, matmul, row_dots, safe_divide
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model, unit_rows
from kfjlt_jax.cp.targets.base import Equations, Noise, khatri_rao_gram, model_squares
from kfjlt_jax.cp.targets.seeds import power_seeds
from kfjlt_jax.multilinear.modes import Factors, stack, unstack
from kfjlt_jax.multilinear.subspace import subspace_iteration
from kfjlt_jax.tensors import factored

_POWER_STEPS = 3
# So many terms are tried as seeds, beside the model's own, each after so many sweeps.
_SEEDS, _POWER_SWEEPS = 8, 8


@dataclasses.dataclass(frozen=True, eq=False)
class InFactors(factored.InFactors, abc.ABC):
    """A `Whole`."""

    @property
    def noise(self) -> Noise:
        """Any noise lies within the spans of the factors."""
        spans = [min(own.shape) for own in self.values.rows]
        return Noise.white(spans, safe_divide(self.values.rounding(), self.total))

    def coverage(self, factors: Factors) -> jax.Array | float:
        return 1.0

    def mttkrp(self, factors: Factors, mode: int) -> jax.Array:
        return self.values.mttkrp(factors, mode)

    def mttkrps(self, factors: Factors) -> Factors:
        return tuple(self.mttkrp(factors, mode) for mode in range(len(factors)))

    def mttkrps_change(self, tangent: Self, factors: Factors) -> Factors:
        return jax.jvp(lambda own: own.mttkrps(factors), (self,), (tangent,))[1]

    def equations(self, factors: Factors, mode: int, seed: jax.Array) -> Equations:
        return Equations(khatri_rao_gram(factors, mode), self.mttkrp(factors, mode))

    def residual(self, model: Model) -> jax.Array:
        """A difference of squared norms, so it is never said to be below their rounding."""
        inner = row_dots(model.weighted()[0], self.mttkrp(model.factors, 0)).sum()
        return jnp.maximum(self.total - 2 * inner + model_squares(model), self.values.rounding())

    def deflated(self, model: Model) -> "tuple[InFactors, Model]":
        return self, model

    def fibres(self, factors: Factors, seed: jax.Array) -> Factors:
        """Random unit rows after one power step, and so within the spans of the factors."""
        drawn = draws.rows(seed, draws.Stream.FIBRES, len(factors[0]), self.shape, self.dtype)
        pulled = [self.values.pull(own, k) for k, own in enumerate(unstack(drawn, self.shape))]
        return unstack(unit_rows(stack(pulled), drawn)[1], self.shape)

    def seeds(self, model: Model, seed: jax.Array, signed: bool) -> tuple[jax.Array, Factors]:
        terms = self.terms(model.with_slots(len(model.weights) + _SEEDS).factors, seed, True)
        terms = terms if signed else tuple(map(jnp.abs, terms))
        sizes, terms = power_seeds(self.values.mttkrp, model, terms, signed, _POWER_SWEEPS)
        return sizes**2, terms

    @abc.abstractmethod
    def terms(self, like: Factors, seed: jax.Array, rough: jax.Array | bool) -> Factors:
        """As many strong rank-one terms as `like` has. `rough` ones differ from seed to seed.

        At a high order a random term has next to no overlap with the tensor, and finds nothing.
        """


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class OfCP(InFactors):
    def terms(self, like: Factors, seed: jax.Array, rough: jax.Array | bool) -> Factors:
        """The tensor's own components, by orthogonal matching pursuit, for as long as they last."""
        weights, rows = lax.stop_gradient((self.values.core, self.values.rows))
        real, eps = self.total.dtype, float(jnp.finfo(self.dtype).eps)
        chance = (draws.bits(seed, draws.Stream.START, weights.shape) >> 8).astype(real) + 1

        def pick(gram: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            """`gram` is of the components' parts outside the span of those picked so far."""
            scores = abs2(matmul(gram, weights)) / jnp.where(rough, chance, 1)
            scores = jnp.where(diagonal(gram) > eps**0.5, scores, -1)
            best = jnp.argmax(scores)
            shared = gram[:, best, None] * gram[None, best] / gram[best, best]
            found = scores[best] >= 0
            return jnp.where(found, gram - shared, gram), jnp.where(found, best, -1)

        picked = lax.scan(pick, khatri_rao_gram(rows), length=len(like[0]))[1]
        pairs = zip(self.values.rows, self.fibres(like, seed), strict=True)
        return tuple(jnp.where(picked[:, None] < 0, drawn, own[picked]) for own, drawn in pairs)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class OfTucker(InFactors):
    def terms(self, like: Factors, seed: jax.Array, rough: jax.Array | bool) -> Factors:
        """Each mode's strongest directions, as in the HOSVD, for as long as they last."""

        def strongest(mode: int, drawn: jax.Array) -> jax.Array:
            count, steps = min(self.values.rows[mode].shape), jnp.ones(_POWER_STEPS, bool)
            found = subspace_iteration(lambda x: self.values.pull(x, mode), drawn[:count], steps)
            return jnp.where(rough, drawn, jnp.concatenate([found, drawn[count:]]))

        return tuple(strongest(*own) for own in enumerate(self.fibres(like, seed)))
