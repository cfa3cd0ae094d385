"""A CP model as the target of another."""

from typing import Any, NamedTuple

import jax

from kfjlt_jax._jax.turns import Turn
from kfjlt_jax._numerics import gram_of, matmul, scaled
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, khatri_rao_gram
from kfjlt_jax.multilinear.modes import of_mode, product_of_others


class Factored(NamedTuple):
    """Only as much of a target as its equations need."""

    model: Model

    def scratch(self, factors: jax.Array) -> None:
        return None

    def mttkrp(self, factors: jax.Array, turn: Turn) -> jax.Array:
        weights, own = self.model
        overlaps = product_of_others(gram_of(factors, own), turn.mode)
        return matmul(scaled(overlaps, weights[None]), of_mode(own, turn.mode))

    def equations(
        self, factors: jax.Array, turn: Turn, seed: jax.Array, scratch: Any
    ) -> tuple[Equations, Any]:
        return Equations(khatri_rao_gram(factors, turn.mode), self.mttkrp(factors, turn)), scratch
