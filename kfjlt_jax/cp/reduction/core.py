"""The tensor as a small core and a basis for each mode: a Tucker form, for cheap exact sweeps."""

import dataclasses

import jax
import jax.numpy as jnp

from kfjlt_jax._numerics import matmul
from kfjlt_jax.cp.dense import khatri_rao_gram
from kfjlt_jax.cp.model import Factors, Model, replaced
from kfjlt_jax.cp.update import Equations
from kfjlt_jax.multilinear import products as contract
from kfjlt_jax.multilinear.subspace import along


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Core:
    """`values` are in units of the tensor's scale. The factors stay in the tensor's own basis."""

    values: jax.Array
    bases: Factors
    squared_norm: jax.Array

    def equations(self, factors: Factors, mode: int, shared: contract.Shared) -> Equations:
        inside = tuple(along(f, b).conj() for f, b in zip(factors, self.bases, strict=True))
        rhs = contract.mttkrp(self.values, inside, mode, sharded=False, shared=shared)
        return Equations(khatri_rao_gram(factors, mode), matmul(rhs, self.bases[mode]))

    def residual(self, model: Model) -> jax.Array:
        """The squared error of the part of `model` that lies in the bases."""
        inside = tuple(map(along, model.factors, self.bases))
        inside = replaced(inside, 0, model.weights[:, None] * inside[0])
        one = jnp.ones((), model.weights.dtype)
        return contract.residual(self.values, None, one, inside, sharded=False)
