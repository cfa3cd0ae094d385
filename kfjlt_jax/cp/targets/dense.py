"""A tensor in memory, and its exact least-squares problems."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.export import tagged
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._numerics import abs2, safe_divide, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, Noise, khatri_rao_gram
from kfjlt_jax.cp.targets.sample import Indexed, Sample, take_fibres
from kfjlt_jax.cp.targets.seeds import singular_seeds
from kfjlt_jax.multilinear import products
from kfjlt_jax.multilinear.modes import Factors
from kfjlt_jax.multilinear.pairs import tangent_mttkrps
from kfjlt_jax.multilinear.residual import Difference, Unfolding, squared_norm
from kfjlt_jax.tensors import dense

# Of each entry, in a residual.
_ROUNDINGS = 16


@tagged("Dense")
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Dense(dense.Dense):
    """A `Whole`."""

    @classmethod
    def already_scaled(cls, values: jax.Array) -> Self:
        total = jnp.sum(abs2(values))
        return cls(values, jnp.ones_like(total), total, False)

    @property
    def noise(self) -> Noise:
        return Noise.white(self.shape, (_ROUNDINGS * float(jnp.finfo(self.dtype).eps)) ** 2)

    def coverage(self, factors: Factors) -> jax.Array | float:
        return 1.0

    def _product(self, rows: Factors, mode: int) -> jax.Array:
        return products.mttkrp(self.values, rows, mode, self.sharded)

    def mttkrp(self, factors: Factors, mode: int) -> jax.Array:
        return scaled(self._product(tuple(f.conj() for f in factors), mode), 1 / self.scale)

    def mttkrps(self, factors: Factors) -> Factors:
        return tuple(self.mttkrp(factors, mode) for mode in range(len(factors)))

    def mttkrps_change(self, tangent: Self, factors: Factors) -> Factors:
        rows = tuple(f.conj() for f in factors)
        seen = jax.jvp(self.seen, (self.values,), (tangent.values,))[1]
        found = tangent_mttkrps(seen, rows, self.sharded)
        return tuple(scaled(rhs, 1 / self.scale) for rhs in found)

    def equations(self, factors: Factors, mode: int, seed: jax.Array) -> Equations:
        return Equations(khatri_rao_gram(factors, mode), self.mttkrp(factors, mode))

    def less(self, model: Model) -> Difference:
        return Difference(self.values, self.scale, model.weighted())

    def residual(self, model: Model) -> jax.Array:
        return squared_norm(self.less(model), self.sharded)

    def deflated(self, model: Model) -> "tuple[Dense, Model]":
        return self, model

    def seeds(self, model: Model, seed: jax.Array, signed: bool) -> tuple[jax.Array, Factors]:
        sizes, terms = singular_seeds(Unfolding(self.less(model), self.sharded), seed, signed)
        return safe_divide(sizes**2, self.coverage(terms) * jnp.ones_like(sizes)), terms

    def fibres(self, factors: Factors, seed: jax.Array) -> Factors:
        """Random sums of each mode's fibres, as in the randomised range finder."""
        tests = draws.factors(
            seed, draws.Stream.FIBRES, 2 * len(factors[0]), self.shape, self.dtype
        )
        return self.mttkrps(tests)

    def read(self, rows: Indexed, mode: int, run: int) -> Sample:
        """The sample of a mode's fibres at these `rows`, which come `run` at a time."""
        fibres = take_fibres(self.values, rows.indices, mode, run)
        return Sample(rows, scaled(fibres, 1 / self.scale))
