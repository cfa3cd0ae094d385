"""A tensor in memory, and its exact least-squares problems."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.turns import Turn
from kfjlt_jax._numerics import abs2, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import STATIC, Equations, khatri_rao_gram
from kfjlt_jax.cp.targets.sample import Rows, Sample, take_fibres
from kfjlt_jax.multilinear import products
from kfjlt_jax.multilinear.modes import Factors, Shape, padded, unstack
from kfjlt_jax.multilinear.residual import Difference, squared_norm


@jax.tree_util.register_dataclass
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
    def share(self) -> jax.Array | float:
        """Of the entries, that were observed."""
        return 1.0

    def coverage(self, factors: jax.Array) -> jax.Array | float:
        """The share of each component's squared norm that lies on observed entries."""
        return 1.0

    def scratch(self, factors: jax.Array) -> Any:
        return products.no_partials(self.shape, factors, self.sharded)

    def mttkrp(self, factors: jax.Array, turn: Turn, scratch: Any) -> tuple[jax.Array, Any]:
        """The right-hand side of a mode's equations."""

        def of_mode(mode: int) -> tuple[jax.Array, Any]:
            done, rows = turn.modes[: turn.modes.index(mode)], unstack(factors.conj(), self.shape)
            rhs, kept = products.mttkrp(self.values, rows, mode, self.sharded, scratch, done)
            return padded(scaled(rhs, 1 / self.scale), factors.shape[2]), kept

        return turn.switch(of_mode)

    def mttkrps(self, factors: jax.Array) -> Factors:
        """Every mode's right-hand side for the same `factors`, not padded."""
        found = products.mttkrps(unstack(factors.conj(), self.shape), self.values, self.sharded)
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
        """A tensor with no gaps and a model, whose difference is the residual of `model`."""
        return self, model

    def fibres(self, factors: jax.Array, seed: jax.Array) -> Factors:
        """Random sums of each mode's fibres, as in the randomised range finder."""
        tests = draws.rows(seed, draws.Stream.FIBRES, 2 * factors.shape[1], self.shape, self.dtype)
        return self.mttkrps(tests)

    def read(self, rows: Rows, indices: jax.Array, mode: int, run: int = 1) -> Sample:
        """The sample of a mode's fibres at `indices` `(d, m)`."""
        return Sample(rows, scaled(take_fibres(self.values, indices, mode, run), 1 / self.scale))
