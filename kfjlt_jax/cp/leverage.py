"""Leverage sampling: read fibres of the tensor itself, drawn by the factors' leverage scores."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._arrays import real_dtype
from kfjlt_jax._numerics import abs2, binary_scale, matmul, safe_divide
from kfjlt_jax.cp.dense import Dense
from kfjlt_jax.cp.model import Factors, without
from kfjlt_jax.cp.sample import Sample, take_fibres
from kfjlt_jax.cp.update import Equations, solve
from kfjlt_jax.sketches.placement import replicated

# This share of the draws is uniform, so a slice that the model ignores can still be found.
_UNIFORM = 0.15
_CHUNKS = 128


class WeightedRows(NamedTuple):
    indices: Factors
    weights: jax.Array

    def design(self, others: Factors) -> tuple[jax.Array, jax.Array]:
        rows = (f[:, i] for f, i in zip(others, self.indices, strict=True))
        return functools.reduce(jnp.multiply, rows), self.weights


class Leverage(NamedTuple):
    def sample(self, tensor: Dense, bits: jax.Array, factors: Factors | None, mode: int) -> Sample:
        others = without(range(len(tensor.shape)), mode)
        scores = [_leverage(factors[k]) if factors else _energy(tensor, k) for k in others]
        indices, odds = zip(*map(_draw, bits, scores), strict=True)
        rows = WeightedRows(indices, functools.reduce(jnp.multiply, odds) / bits.shape[1])
        fibres = take_fibres(tensor.values, indices, mode) / tensor.scale
        observed = None if tensor.mask is None else take_fibres(tensor.mask, indices, mode)
        return Sample(rows, fibres, observed)

    def unmix(self, fibres: jax.Array, mode: int) -> jax.Array:
        return fibres


def _leverage(rows: jax.Array) -> jax.Array:
    rows = lax.stop_gradient(rows)
    dual = solve(Equations(matmul(rows, rows.conj().T), rows), jnp.zeros_like(rows), False)
    return jnp.maximum(jnp.sum(rows.conj() * dual, axis=0).real, 0)


def _fibre_energies(values: jax.Array) -> jax.Array:
    """Squared norms along the last mode, in chunks: at once, XLA would store all the squares."""
    matrix = values.reshape(-1, values.shape[-1])
    rows = -(-len(matrix) // _CHUNKS)

    def fill(chunk: jax.Array, sums: jax.Array) -> jax.Array:
        start = jnp.minimum(chunk * rows, len(matrix) - rows)
        part = abs2(lax.dynamic_slice_in_dim(matrix, start, rows)).sum(axis=1)
        return lax.dynamic_update_slice_in_dim(sums, part, start, 0)

    sums = jnp.zeros(len(matrix), real_dtype(values.dtype))
    return lax.fori_loop(0, _CHUNKS, fill, sums).reshape(values.shape[:-1])


def _energy(tensor: Dense, mode: int) -> jax.Array:
    """Each slice's squared norm: what stands in for leverage when there is no model yet."""
    values, order = lax.stop_gradient(tensor.values), len(tensor.shape)
    if tensor.sharded or mode == order - 1:
        sums = replicated(jnp.sum(abs2(values), without(range(order), mode)), values)
    else:  # the sums along the last mode are one pass, shared by all the others
        sums = jnp.sum(_fibre_energies(values), without(range(order - 1), mode))
    # Scaling first would copy the tensor. If the squares leave the range, the draw is uniform.
    return jnp.where(jnp.isfinite(sums.sum()), sums, 1)


def _draw(bits: jax.Array, scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Indices drawn about in proportion to `scores`, and the inverses of their probabilities.

    Each share is rounded to a power of two. The draw is then exact in integers, and locally
    constant in the data, so treating it as a constant gives the true derivative.
    """
    size = len(scores)
    shares = (1 - _UNIFORM) * safe_divide(scores, scores.sum()) + _UNIFORM / size
    # Seven tenths keeps equal shares of a power of two away from a rounding boundary.
    tickets = binary_scale(shares * (0.7 * min(max(2**22, 64 * size), 2**31)))
    tickets = jnp.maximum(tickets.astype(jnp.int32), 1)
    ends = jnp.cumsum(tickets, dtype=jnp.int32)
    drawn = (bits % ends[-1].astype(jnp.uint32)).astype(jnp.int32)
    indices = jnp.searchsorted(ends, drawn, side="right").astype(jnp.int32)
    return indices, ends[-1].astype(scores.dtype) / tickets[indices].astype(scores.dtype)
