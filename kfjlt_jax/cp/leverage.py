"""Leverage sampling: read fibres of the tensor itself, drawn by the factors' leverage scores."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._numerics import abs2, binary_scale, matmul, safe_divide
from kfjlt_jax.cp.dense import Dense
from kfjlt_jax.cp.model import Factors, without
from kfjlt_jax.cp.sample import Sample, take_fibres
from kfjlt_jax.cp.update import definite, inverse_cholesky
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.structured import balanced_split
from kfjlt_jax.transforms.fast import take

# This share of the draws is uniform, so a slice that the model ignores can still be found.
_UNIFORM = 0.15
_CHUNKS = 128


class WeightedRows(NamedTuple):
    indices: Factors
    weights: jax.Array

    def design(self, others: Factors) -> tuple[jax.Array, jax.Array]:
        rows = (take(f, [i]) for f, i in zip(others, self.indices, strict=True))
        return functools.reduce(jnp.multiply, rows), self.weights


class Leverage(NamedTuple):
    def sample(self, tensor: Dense, bits: jax.Array, factors: Factors | None, mode: int) -> Sample:
        others = without(range(len(tensor.shape)), mode)
        scores = [_leverage(factors[k]) if factors else _energy(tensor, k) for k in others]
        drawn, weights = _draw(bits, scores, max(tensor.shape))
        indices = tuple(drawn)
        fibres = take_fibres(tensor.values, indices, mode) / tensor.scale
        observed = None if tensor.mask is None else take_fibres(tensor.mask, indices, mode)
        return Sample(WeightedRows(indices, weights), fibres, observed)

    def unmix(self, fibres: jax.Array, mode: int) -> jax.Array:
        return fibres


def _leverage(rows: jax.Array) -> jax.Array:
    rows = lax.stop_gradient(rows)
    whitened = matmul(inverse_cholesky(definite(matmul(rows, rows.conj().T))), rows)
    return jnp.sum(abs2(whitened), axis=0)


def _side_energies(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Squared norms of the rows and columns, in chunks: at once, XLA would store every square.

    The last chunk may overlap the one before, which a guide for sampling can afford.
    """
    axis = int(matrix.shape[1] > matrix.shape[0])
    length = matrix.shape[axis]
    size = -(-length // _CHUNKS)

    def add(chunk: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        start = jnp.minimum(chunk * size, length - size)
        squares = abs2(lax.dynamic_slice_in_dim(matrix, start, size, axis))
        along = lax.dynamic_update_slice_in_dim(sums[0], squares.sum(1 - axis), start, 0)
        return along, sums[1] + squares.sum(axis)

    zeros = (jnp.zeros(n, real_dtype(matrix.dtype)) for n in (length, matrix.shape[1 - axis]))
    along, across = lax.fori_loop(0, -(-length // size), add, tuple(zeros))
    return (across, along) if axis else (along, across)


def _energy(tensor: Dense, mode: int) -> jax.Array:
    """Each slice's squared norm: what stands in for leverage when there is no model yet."""
    values, shape = lax.stop_gradient(tensor.values), tensor.shape
    if tensor.sharded:
        sums = replicated(jnp.sum(abs2(values), without(range(len(shape)), mode)), values)
    else:  # one pass, which the compiler shares between the modes
        split = balanced_split(shape)
        rows, columns = _side_energies(values.reshape(math.prod(shape[:split]), -1))
        side = rows.reshape(shape[:split]) if mode < split else columns.reshape(shape[split:])
        sums = side.sum(without(range(side.ndim), mode if mode < split else mode - split))
    # Scaling first would copy the tensor. If the squares leave the range, the draw is uniform.
    return jnp.where(jnp.isfinite(sums.sum()), sums, 1)


@jax.jit
@jax.vmap
def _draw_padded(bits: jax.Array, scores: jax.Array, size: jax.Array) -> tuple[jax.Array, ...]:
    """Indices below `size`, about in proportion to `scores`, and their inverse probabilities.

    Each share is rounded to a power of two. The draw is then exact in integers, and locally
    constant in the data, so treating it as a constant gives the true derivative.
    """
    length = len(scores)
    shares = (1 - _UNIFORM) * safe_divide(scores, scores.sum()) + _UNIFORM / size.astype(
        scores.dtype
    )
    # Seven tenths keeps equal shares of a power of two away from a rounding boundary.
    tickets = binary_scale(shares * (0.7 * min(max(2**22, 64 * length), 2**31)))
    tickets = jnp.where(jnp.arange(length) < size, jnp.maximum(tickets.astype(jnp.int32), 1), 0)
    ends = jnp.cumsum(tickets, dtype=jnp.int32)
    drawn = (bits % ends[-1].astype(jnp.uint32)).astype(jnp.int32)
    indices = jnp.searchsorted(ends, drawn, side="right").astype(jnp.int32)
    return indices, ends[-1].astype(scores.dtype) / take(tickets, [indices]).astype(scores.dtype)


def _draw(bits: jax.Array, scores: list[jax.Array], length: int) -> tuple[jax.Array, jax.Array]:
    """An index for each mode `(d - 1, m)`, and the rows' weights.

    The `scores` are padded to one `length`, so that every draw shares its compiled code.
    """
    sizes = np.array([len(s) for s in scores], np.int32)
    padded = jnp.stack([jnp.pad(s, (0, length - len(s))) for s in scores])
    indices, odds = _draw_padded(bits, padded, sizes)
    return indices, odds.prod(axis=0) / bits.shape[1]
