"""A tensor with gaps: each slice has its own least-squares problem."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.cpu import kept
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._jax.steps import map_in_steps
from kfjlt_jax._numerics import (
    abs2,
    diagonal,
    matmul,
    plus_diagonal,
    row_squares,
    safe_divide,
    scaled,
)
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, Noise
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.sample import Indexed, Sample, take_fibres
from kfjlt_jax.multilinear.chunks import is_chunked, lazy_mttkrp, unfolded
from kfjlt_jax.multilinear.modes import Factors
from kfjlt_jax.multilinear.observed import Observed
from kfjlt_jax.multilinear.residual import Difference
from kfjlt_jax.tensors import dense
from kfjlt_jax.transforms.indexing import take

_SCARCE = 8  # observed entries for each unknown

Pairs = tuple[Any, ...]  # two arrays of components' numbers


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Masked(dense.Masked, Dense):
    """A `Gappy`."""

    @property
    def noise(self) -> Noise:
        whole = super().noise
        return whole._replace(term=safe_divide(jnp.full_like(self.share, whole.term), self.share))

    def _product(self, rows: Factors, mode: int) -> jax.Array:
        return lazy_mttkrp(Observed(self.values, self.mask), rows, mode, self.sharded)

    def observed_sums(self, rows: Factors, mode: int) -> jax.Array:
        one = jnp.ones((), rows[0].dtype)
        return lazy_mttkrp(Observed(one, self.mask), rows, mode, self.sharded)

    def coverage(self, factors: Factors) -> jax.Array:
        squares = tuple(map(abs2, factors))
        return jnp.sum(self.observed_sums(squares, 0) * squares[0], axis=1)

    def equations(self, factors: Factors, mode: int, seed: jax.Array) -> Equations:
        ridge = _scarcity(self.share, math.prod(self.shape) / sum(self.shape), factors)
        grams = determined(slice_grams(lambda rows: self.observed_sums(rows, mode), factors))
        return Equations(grams, self.mttkrp(factors, mode), ridge)

    def less(self, model: Model) -> Difference:
        return super().less(model)._replace(mask=self.mask)

    def deflated(self, model: Model) -> tuple[Dense, Model]:
        gap, one = self.less(model), jnp.ones_like(self.scale)
        nothing = model._replace(weights=jnp.zeros_like(model.weights))
        if self.sharded or not is_chunked(self.shape):
            return Dense(gap.formed(), one, self.total, self.sharded), nothing
        return Gap(self.values, one, self.total, self.sharded, gap), nothing

    def read(self, rows: Indexed, mode: int, run: int) -> Any:
        seen = take_fibres(self.mask, rows.indices, mode, run)
        fibres = kept(seen, take_fibres(self.values, rows.indices, mode, run))
        return MaskedSample(Sample(rows, scaled(fibres, 1 / self.scale)), seen, self.share)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Gap(Dense):
    """What `Masked.deflated` gives of a large tensor: a residual that each pass forms again."""

    difference: Difference

    def _product(self, rows: Factors, mode: int) -> jax.Array:
        return lazy_mttkrp(self.difference, rows, mode, self.sharded)


class MaskedSample(NamedTuple):
    """A sample, and which entries of its fibres were observed."""

    whole: Sample
    seen: jax.Array
    share: jax.Array

    @property
    def fibres(self) -> jax.Array:
        return self.whole.fibres

    def equations(self, factors: Factors) -> Equations:
        design, weights = self.whole.design(factors)
        pairs = scaled(_products(design.T, np.triu_indices(design.shape[1])), weights[None])
        # Without the barrier XLA takes the later transpose into the product, which is slower.
        sums = lax.optimization_barrier(matmul(pairs, self.seen.astype(pairs.dtype)))
        gram = _from_upper_pairs(sums, design.shape[1])
        ridge = _scarcity(self.share, len(design), factors)
        return Equations(gram, self.whole.equations(factors).rhs, ridge)

    def gaps(self, model: Model, mode: int) -> jax.Array:
        return kept(self.seen, self.whole.gaps(model, mode))

    def residual(self, model: Model, mode: int) -> jax.Array:
        return jnp.sum(kept(self.seen, self.whole.squares(model, mode)))


def slice_grams(mttkrp: Callable[[Factors], jax.Array], factors: Factors) -> jax.Array:
    """Each slice's Gram matrix, from the `mttkrp` of a mask with products of two components."""
    rank, shape = len(factors[0]), tuple(rows.shape[1] for rows in factors)
    pairs, width = np.triu_indices(rank), max(unfolded(shape))
    room = max(math.prod(shape), 2**24)

    def sums(pairs: Pairs) -> jax.Array:
        return mttkrp(tuple(_products(rows, pairs) for rows in factors))

    if len(pairs[0]) * width <= room:  # one pass takes them all, and other modes may share it
        return _from_upper_pairs(sums(pairs), rank)
    return _from_upper_pairs(map_in_steps(sums, pairs, width, max(room // 4, rank * width)), rank)


def determined(grams: jax.Array) -> jax.Array:
    """Nothing determines a slice that was never observed, so these Gram matrices set it to zero."""
    return plus_diagonal(grams, diagonal(grams).sum(1, keepdims=True) == 0)


def scarcity(share: jax.Array, in_a_slice: jax.Array, rank: jax.Array) -> jax.Array:
    """A ridge as strong as the data if so many entries `in_a_slice` are too few, and else faint."""
    plenty = in_a_slice / (rank.astype(share.dtype) * _SCARCE)
    return 2 * share * (1 - share) / (1 + plenty**2)


def _scarcity(share: jax.Array, fibres: float, factors: Factors) -> jax.Array:
    return scarcity(share, share * fibres, jnp.sum(row_squares(factors[0]) > 0))


def _products(rows: jax.Array, pairs: Pairs) -> jax.Array:
    """conj(rows[r]) * rows[s] for each pair. Those with r ≤ s suffice: the rest are conjugates."""
    # With `jnp.take`'s check of the indices, XLA would not see that two modes share a pass.
    first, second = (take(rows, [i], columns=True) for i in pairs)
    return first.conj() * second


def _from_upper_pairs(sums: jax.Array, rank: int) -> jax.Array:
    """Hermitian matrices `(n, R, R)` from sums `(R (R + 1) / 2, n)` of the pairs r ≤ s."""
    place = np.zeros((rank, rank), np.int32)
    place[np.triu_indices(rank)] = np.arange(len(sums))
    full = sums.T[:, np.maximum(place, place.T)]
    return jnp.where(np.tri(rank, k=-1, dtype=bool)[None], full.conj(), full)
