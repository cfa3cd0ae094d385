"""Every entry of a dense tensor, each with its weight."""

import dataclasses

import jax

from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax.cp.general.data.entries import Weighted
from kfjlt_jax.cp.model import Model
from kfjlt_jax.multilinear.modes import Factors, Shape
from kfjlt_jax.multilinear.products import mttkrp
from kfjlt_jax.multilinear.residual import formed_model


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class DenseData(Weighted):
    sharded: bool = dataclasses.field(metadata=STATIC)

    @property
    def shape(self) -> Shape:
        return self.values.shape

    def fitted(self, model: Model) -> jax.Array:
        return formed_model(model.weighted(), self.values)

    def mttkrp(self, values: jax.Array, factors: Factors, mode: int) -> jax.Array:
        return mttkrp(values, factors, mode, self.sharded)
