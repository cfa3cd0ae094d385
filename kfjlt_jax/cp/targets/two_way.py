"""A small tensor beside its transpose: XLA contracts leading modes twice as fast as others."""

import dataclasses
from typing import Any, Self

import jax

from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._numerics import matmul
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.multilinear.chunks import unfolded
from kfjlt_jax.multilinear.modes import Factors
from kfjlt_jax.multilinear.products import mttkrp


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class TwoWay(Dense):
    """`turned` is the transpose of the balanced unfolding of `values`."""

    turned: jax.Array

    @classmethod
    def of(cls, tensor: Dense) -> Self:
        turned = tensor.values.reshape(unfolded(tensor.shape)).T
        return cls(tensor.values, tensor.scale, tensor.total, False, turned)

    def _product(self, rows: Factors, mode: int, *kept: Any) -> tuple[jax.Array, Factors]:
        def read(rows: jax.Array, values: jax.Array, leading: bool, sharded: bool) -> jax.Array:
            return matmul(rows, values.reshape(rows.shape[1], -1) if leading else self.turned)

        return mttkrp(self.values, rows, mode, False, *kept, read=read)
