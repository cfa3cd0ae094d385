"""A tensor with gaps: each slice has its own least-squares problem."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._jax.turns import Turn
from kfjlt_jax._numerics import abs2, diagonal, matmul, plus_diagonal, row_squares, scaled
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.sample import Rows, Sample, take_fibres
from kfjlt_jax.multilinear import products
from kfjlt_jax.multilinear.modes import padded, unstack
from kfjlt_jax.multilinear.residual import Difference, unfolded

_SCARCE = 8  # observed entries for each unknown


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Masked(Dense):
    """`values` is zero where the 0/1 `mask` is. `share` is the mean of the mask."""

    mask: jax.Array
    share: jax.Array

    @property
    def observed(self) -> jax.Array:
        return self.share * float(self.values.size)

    def coverage(self, factors: jax.Array) -> jax.Array:
        squares = unstack(abs2(factors), self.shape)
        return jnp.sum(products.mttkrp(self.mask, squares, 0, self.sharded)[0] * squares[0], axis=1)

    def equations(
        self, factors: jax.Array, turn: Turn, seed: jax.Array, scratch: Any
    ) -> tuple[Equations, Any]:
        rhs, scratch = self.mttkrp(factors, turn, scratch)
        gram = turn.switch(lambda k: padded(self._slice_grams(factors, k), rhs.shape[1], axis=0))
        fibres = math.prod(self.shape) / sum(self.shape)
        return Equations(determined(gram), rhs, _scarcity(self.share, fibres, factors)), scratch

    def _slice_grams(self, stacked: jax.Array, mode: int) -> jax.Array:
        """Each slice's Gram matrix: the mask contracted with products of two components."""

        def contracted(pairs: jax.Array) -> jax.Array:
            mask = self.mask.astype(self.dtype)
            return products.mttkrp(mask, unstack(pairs, self.shape), mode, self.sharded)[0]

        rank = stacked.shape[1]
        if rank * (rank + 1) // 2 * max(unfolded(self.shape)) <= max(self.mask.size, 2**24):
            return _from_upper_pairs(contracted(_upper_pairs(stacked, axis=1)), rank)
        row = jax.checkpoint(lambda r: contracted(stacked[:, r, None].conj() * stacked))
        return jnp.moveaxis(lax.map(row, jnp.arange(rank)), -1, 0)

    def less(self, model: Model) -> Difference:
        return super().less(model)._replace(mask=self.mask)

    def deflated(self, model: Model) -> tuple[Dense, Model]:
        gap = Dense(self.less(model).formed(), jnp.ones_like(self.scale), self.total, self.sharded)
        return gap, model._replace(weights=jnp.zeros_like(model.weights))

    def read(self, rows: Rows, indices: jax.Array, mode: int, run: int = 1) -> Any:
        seen = take_fibres(self.mask, indices, mode, run)
        return MaskedSample(super().read(rows, indices, mode, run), seen, self.share)


class MaskedSample(NamedTuple):
    """A sample, and which entries of its fibres were observed."""

    whole: Sample
    seen: jax.Array
    share: jax.Array

    @property
    def fibres(self) -> jax.Array:
        return self.whole.fibres

    def equations(self, factors: jax.Array) -> Equations:
        design, weights = self.whole.design(factors)
        pairs = scaled(_upper_pairs(design.T, axis=0), weights[None])
        gram = _from_upper_pairs(matmul(pairs, self.seen.astype(pairs.dtype)), design.shape[1])
        ridge = _scarcity(self.share, len(design), factors)
        return Equations(gram, self.whole.equations(factors).rhs, ridge)

    def residual(self, model: Model, mode: int) -> jax.Array:
        return jnp.sum(self.whole.squares(model, mode) * self.seen)


def determined(grams: jax.Array) -> jax.Array:
    """Nothing determines a slice that was never observed, so these Gram matrices set it to zero."""
    return plus_diagonal(grams, diagonal(grams).sum(1, keepdims=True) == 0)


def scarcity(share: jax.Array, in_a_slice: jax.Array, rank: jax.Array) -> jax.Array:
    """A ridge as strong as the data if so many entries `in_a_slice` are too few, and else faint."""
    plenty = in_a_slice / (rank.astype(share.dtype) * _SCARCE)
    return 2 * share * (1 - share) / (1 + plenty**2)


def _scarcity(share: jax.Array, fibres: float, factors: jax.Array) -> jax.Array:
    return scarcity(share, share * fibres, jnp.sum(row_squares(factors)[0] > 0))


def _upper_pairs(rows: jax.Array, axis: int) -> jax.Array:
    """conj(rows[r]) * rows[s] for r ≤ s: half of the products, since the rest are conjugates."""
    first, second = (jnp.take(rows, i, axis) for i in np.triu_indices(rows.shape[axis]))
    return first.conj() * second


def _from_upper_pairs(sums: jax.Array, rank: int) -> jax.Array:
    """Hermitian matrices `(n, R, R)` from sums `(R (R + 1) / 2, n)` of `_upper_pairs`."""
    place = np.zeros((rank, rank), np.int32)
    place[np.triu_indices(rank)] = np.arange(len(sums))
    full = sums.T[:, np.maximum(place, place.T)]
    return jnp.where(np.tri(rank, k=-1, dtype=bool)[None], full.conj(), full)
