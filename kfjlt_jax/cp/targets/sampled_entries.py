"""Sketched problems of a sparse tensor: fibres drawn by the Khatri-Rao product's own leverage.

Only the drawn fibres' nonzeros are read. Each mode has the entries sorted by a hash of their other
indices, so a fibre is found by bisection however vast the shape.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.cpu import searched
from kfjlt_jax._jax.loop import run
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import abs2, matmul, safe_divide, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, model_squares
from kfjlt_jax.cp.targets.sparse import Entries
from kfjlt_jax.lookup import model_entries, row_products
from kfjlt_jax.multilinear.modes import Factors, Shape, without
from kfjlt_jax.multilinear.sorting import hashes
from kfjlt_jax.transforms.product_leverage import exact_rows

_PROBE = 2**18  # entries from which the error is estimated
_CHUNK = 2**13  # nonzeros that are read at once


class Fibres(NamedTuple):
    """One mode's entries, in the order of the `hashes` of their other indices."""

    hashes: jax.Array
    indices: jax.Array
    values: jax.Array


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class IndexedEntries(Entries):
    by_fibre: tuple[Fibres, ...]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class SampledEntries:
    """Each problem has so many `rows`. The error is estimated from one fixed set of entries."""

    tensor: IndexedEntries
    probe: tuple[jax.Array, jax.Array]
    rows: int = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, tensor: IndexedEntries, seed: jax.Array, rows: int) -> Self:
        _, indices, values = tensor.by_fibre[0]
        if len(values) > _PROBE:
            places = draws.bits(seed, draws.Stream.PROBE, (_PROBE,)) % np.uint32(len(values))
            indices, values = indices[places], values[places]
        return cls(tensor, (indices, values), rows)

    @property
    def shape(self) -> Shape:
        return self.tensor.shape

    @property
    def total(self) -> jax.Array:
        return self.tensor.total

    def fibres(self, factors: Factors, seed: jax.Array) -> Factors:
        return self.tensor.fibres(factors, seed)

    def residual(self, model: Model) -> jax.Array:
        """Only the product with the tensor is estimated, as a share, so a perfect model gets 0."""
        (indices, values), columns = self.probe, [f.T for f in model.factors]
        fitted = model_entries(model.weights.astype(values.dtype), columns, indices)
        share = safe_divide(jnp.sum(values.conj() * fitted).real, jnp.sum(abs2(values)))
        return self.total * (1 - 2 * share) + model_squares(model)

    def equations(self, factors: Factors, mode: int, seed: jax.Array) -> Equations:
        others = [f.T for f in without(factors, mode)]
        bits = draws.bits(seed, mode, (len(others), self.rows))
        drawn, weights = _merged(*exact_rows(others, bits))
        design = row_products(others, drawn.T)
        weighted, fibres = scaled(design.conj(), weights[:, None]), self.tensor.by_fibre[mode]
        rhs = _read(fibres, mode, self.shape[mode], drawn, weights > 0, weighted)
        return Equations(matmul(weighted.T, design), rhs.T)


def _merged(rows: Sequence[jax.Array], chances: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The drawn rows `(m, d - 1)` and their weights. The first of equal rows has all of theirs."""
    drawn = jnp.stack(rows, 1).astype(np.int32)
    order = jnp.argsort(hashes(drawn))
    drawn, weights = drawn[order], 1 / (len(drawn) * functools.reduce(operator.mul, chances)[order])
    places = jnp.arange(len(drawn), dtype=np.int32)
    first = jax.lax.cummax(jnp.where((drawn != jnp.roll(drawn, 1, 0)).any(1), places, 0))
    return drawn, jnp.zeros_like(weights).at[first].add(weights)


def _read(
    fibres: Fibres, mode: int, n: int, drawn: jax.Array, wanted: jax.Array, rows: jax.Array
) -> jax.Array:
    """For each of `n` slices, the sum of its nonzeros in the `drawn` fibres times their `rows`."""
    keys, others = hashes(drawn), np.array(without(range(drawn.shape[1] + 1), mode))
    starts, stops = (searched(fibres.hashes, keys, side) for side in ("left", "right"))
    ends = jnp.cumsum(jnp.where(wanted, stops - starts, 0), dtype=np.int32)

    def step(state: Any, data: Any) -> tuple[Any, jax.Array]:
        (done, end, sums), (fibres, drawn, rows, ends, stops) = state, data
        places = done + jnp.arange(_CHUNK, dtype=np.int32)
        # Each fibre that ends within the chunk moves the later places on to the next.
        ended = jnp.zeros(_CHUNK, np.int32).at[jnp.maximum(ends - done, 0)].add(1, mode="drop")
        row = jnp.minimum(jnp.cumsum(ended, dtype=np.int32), len(ends) - 1)
        entry = jnp.minimum(stops[row] - ends[row] + places, len(fibres.values) - 1)
        indices = fibres.indices[entry]
        own = (places < end) & (indices[:, others] == drawn[row]).all(1)  # hashes may collide
        terms = jnp.where(own, fibres.values[entry], 0)[:, None] * rows[row]
        return (done + _CHUNK, end, sums.at[indices[:, mode]].add(terms)), sums[0, 0].real

    first = jnp.zeros_like(ends[0]), ends[-1], jnp.zeros_like(rows, shape=(n, rows.shape[1]))
    data = fibres, drawn, rows, ends, stops.astype(np.int32)
    # Only a collision reads an entry twice.
    most = 2 * len(fibres.values) // _CHUNK + 1
    return run(step, first, data, lambda s, _: s[0] >= s[1], most).state[2]
