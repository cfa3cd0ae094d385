"""A tensor in memory, and its exact least-squares problems."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._jax.turns import Turn
from kfjlt_jax._numerics import abs2, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, khatri_rao_gram
from kfjlt_jax.cp.targets.leads import singular_leads
from kfjlt_jax.cp.targets.sample import Rows, Sample, take_fibres
from kfjlt_jax.multilinear import products
from kfjlt_jax.multilinear.chunks import Cut
from kfjlt_jax.multilinear.modes import Factors, Shape, padded, unstack
from kfjlt_jax.multilinear.pairs import tangent_mttkrps
from kfjlt_jax.multilinear.residual import Difference, Unfolding, squared_norm

# Of each entry, in a residual.
_ROUNDINGS = 16


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Dense:
    """The target is `values / scale`, which is never formed."""

    values: jax.Array
    scale: jax.Array
    total: jax.Array
    sharded: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def already_scaled(cls, values: jax.Array) -> Self:
        total = jnp.sum(abs2(values))
        return cls(values, jnp.ones_like(total), total, False)

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def observed(self) -> jax.Array | float:
        return float(self.values.size)

    @property
    def resolution(self) -> jax.Array:
        return (_ROUNDINGS * float(jnp.finfo(self.dtype).eps)) ** 2 * self.total

    def coverage(self, factors: jax.Array) -> jax.Array | float:
        return 1.0

    def scratch(self, factors: jax.Array) -> Any:
        return products.no_partials(self.shape, factors, self.sharded)

    def _product(self, rows: Factors, mode: int, *kept: Any) -> tuple[jax.Array, Factors]:
        return products.mttkrp(self.values, rows, mode, self.sharded, *kept)

    def seen(self, values: jax.Array, cut: Cut = lambda x: x) -> jax.Array:
        """A `cut` of `values` of this shape, with zeros where nothing was observed."""
        return cut(values)

    def mttkrp(self, factors: jax.Array, turn: Turn, scratch: Any) -> tuple[jax.Array, Any]:
        def of_mode(mode: int) -> tuple[jax.Array, Any]:
            done, rows = turn.before(mode), unstack(factors.conj(), self.shape)
            rhs, kept = self._product(rows, mode, scratch, done)
            return padded(scaled(rhs, 1 / self.scale), factors.shape[2]), kept

        return turn.switch(of_mode)

    def mttkrps(self, factors: jax.Array) -> Factors:
        rows, scratch, found = unstack(factors.conj(), self.shape), Dense.scratch(self, factors), []
        for mode in range(len(rows)):
            rhs, scratch = self._product(rows, mode, scratch, range(mode))
            found.append(scaled(rhs, 1 / self.scale))
        return tuple(found)

    def mttkrps_change(self, tangent: Self, factors: jax.Array) -> Factors:
        rows = unstack(factors.conj(), self.shape)
        seen = jax.jvp(self.seen, (self.values,), (tangent.values,))[1]
        found = tangent_mttkrps(seen, rows, self.sharded)
        return tuple(scaled(rhs, 1 / self.scale) for rhs in found)

    def equations(
        self, factors: jax.Array, turn: Turn, seed: jax.Array, scratch: Any
    ) -> tuple[Equations, Any]:
        rhs, scratch = self.mttkrp(factors, turn, scratch)
        return Equations(khatri_rao_gram(factors, turn.mode), rhs), scratch

    def less(self, model: Model) -> Difference:
        return Difference(self.values, self.scale, model.weighted(self.shape))

    def residual(self, model: Model) -> jax.Array:
        return squared_norm(self.less(model), self.sharded)

    def deflated(self, model: Model) -> "tuple[Dense, Model]":
        return self, model

    def leads(self, model: Model, seed: jax.Array, count: int, signed: bool) -> jax.Array:
        terms = self.rough_leads(model, seed, count)
        guesses = unstack(terms if signed else jnp.abs(terms), self.shape)
        return singular_leads(Unfolding(self.less(model), self.sharded), guesses, signed)

    def rough_leads(self, model: Model, seed: jax.Array, count: int) -> jax.Array:
        return draws.rows(seed, draws.Stream.RIVALS, count, self.shape, self.dtype)

    def fibres(self, factors: jax.Array, seed: jax.Array) -> Factors:
        """Random sums of each mode's fibres, as in the randomised range finder."""
        tests = draws.rows(seed, draws.Stream.FIBRES, 2 * factors.shape[1], self.shape, self.dtype)
        return self.mttkrps(tests)

    def read(self, rows: Rows, indices: jax.Array, mode: int, run: int = 1) -> Sample:
        """The sample of a mode's fibres at `indices` `(d, m)`."""
        return Sample(rows, scaled(take_fibres(self.values, indices, mode, run), 1 / self.scale))
