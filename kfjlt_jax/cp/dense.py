"""The tensor in memory, and its exact least-squares problems."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._numerics import binary_scale, matmul
from kfjlt_jax.cp.model import Factors, Model, replaced, without
from kfjlt_jax.cp.update import Equations
from kfjlt_jax.multilinear import products as contract
from kfjlt_jax.structured import balanced_split


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Dense:
    """`values` is zero where the 0/1 `mask` is. The solver fits `values / scale`, never formed."""

    values: jax.Array
    mask: jax.Array | None
    norm: jax.Array
    sharded: bool = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def scale(self) -> jax.Array:
        return binary_scale(self.norm)

    def equations(self, factors: Factors, mode: int, shared: contract.Shared) -> Equations:
        conjugates = tuple(f.conj() for f in factors)
        rhs = contract.mttkrp(self.values, conjugates, mode, self.sharded, shared) / self.scale
        if self.mask is None:
            return Equations(khatri_rao_gram(factors, mode), rhs)
        gram = self._slice_grams(self.mask.astype(self.dtype), factors, mode)
        # Nothing determines a slice that was never observed, so it is set to zero.
        unseen = jnp.trace(gram, axis1=1, axis2=2) == 0
        return Equations(gram + unseen[:, None, None] * jnp.eye(len(rhs), dtype=gram.dtype), rhs)

    def _slice_grams(self, mask: jax.Array, factors: Factors, mode: int) -> jax.Array:
        """Each slice's Gram matrix: the mask contracted with products of two components."""
        rank, split = len(factors[0]), balanced_split(self.shape)
        longer = max(math.prod(self.shape[:split]), math.prod(self.shape[split:]))
        if rank * (rank + 1) // 2 * longer > max(mask.size, 2**24):

            def row(r: jax.Array) -> jax.Array:
                pairs = tuple(f[r].conj() * f for f in factors)
                return contract.mttkrp(mask, pairs, mode, self.sharded)

            return jnp.moveaxis(lax.map(jax.checkpoint(row), jnp.arange(rank)), -1, 0)
        products = contract.mttkrp(mask, tuple(map(upper_pairs, factors)), mode, self.sharded)
        return from_upper_pairs(products, rank)

    def residual(self, model: Model) -> jax.Array:
        """The squared error of `model`, by a pass over the tensor."""
        factors = replaced(model.factors, 0, model.weights[:, None] * model.factors[0])
        return contract.residual(self.values, self.mask, self.scale, factors, self.sharded)


def khatri_rao_gram(factors: Factors, mode: int) -> jax.Array:
    """The Gram matrix of one mode's problem, when every entry is observed."""
    return functools.reduce(jnp.multiply, (matmul(f.conj(), f.T) for f in without(factors, mode)))


def upper_pairs(rows: jax.Array) -> jax.Array:
    """conj(rows[r]) * rows[s] for r ≤ s: half of the products, since the rest are conjugates."""
    first, second = np.triu_indices(len(rows))
    return rows[first].conj() * rows[second]


def from_upper_pairs(sums: jax.Array, rank: int) -> jax.Array:
    """Hermitian matrices `(n, R, R)` from sums `(R (R + 1) / 2, n)` of `upper_pairs`."""
    place = np.zeros((rank, rank), np.int32)
    place[np.triu_indices(rank)] = np.arange(len(sums))
    full = sums.T[:, np.maximum(place, place.T)]
    return jnp.where(np.tri(rank, k=-1, dtype=bool), full.conj(), full)
