"""A drawn start for Newton sweeps, and the dropping of its spare components."""

import jax
import jax.numpy as jnp

from kfjlt_jax._numerics import gram_of, matmul, row_squares, safe_divide
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.general.blocks import Blocks, normalised
from kfjlt_jax.cp.general.data.base import Data
from kfjlt_jax.cp.general.losses import Loss, Squared
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.stages.pruning import pruned
from kfjlt_jax.cp.sweep.solve import apply_inverse
from kfjlt_jax.cp.targets.base import khatri_rao_gram
from kfjlt_jax.multilinear.cholesky import definite, inverse_cholesky
from kfjlt_jax.multilinear.modes import replaced

_TRACE = 1e-3


def drawn(blocks: Blocks, data: Data, loss: Loss, seed: jax.Array, like: Model) -> Model:
    """Random rows for the `blocks`, and the other modes' from `like`.

    Newton's method only doubles a rate that is far too low. So a loss that needs a positive model
    starts from the slices' means.
    """
    rank, dtype = len(like.weights), like.weights.dtype
    random = draws.factors(seed, draws.Stream.START, rank, data.shape, dtype)
    means = _slice_means(data, like) if loss.positive else None
    factors = like.factors
    for block in blocks:
        rows = block.rows(random)
        rows = jnp.abs(rows) if block.constraint.nonnegative else rows
        if means:
            rows = block.rows(means.factors) * rows / rows.mean(1, keepdims=True)
        factors = block.put(rows, factors)
    weights = jnp.full_like(like.weights, means.weights[0] / rank if means else 0)
    return normalised(Model(weights, factors))


def _slice_means(data: Data, like: Model) -> Model:
    """The rank-one model of independent modes."""
    ones = tuple(jnp.ones_like(rows[:1]) / rows.shape[1] ** 0.5 for rows in like.factors)
    nothing, means = Model(jnp.zeros_like(like.weights[:1]), ones), []
    for mode in range(len(ones)):
        gram, slope, _ = data.equations(Squared(), nothing, mode)
        means.append(jnp.abs(safe_divide(slope, gram[..., 0].T)))
    weight = jnp.sum(means[0] * ones[0], axis=1)
    factors = (safe_divide(own, jnp.sum(own * one)) for own, one in zip(means, ones, strict=True))
    return Model(weight, tuple(factors))


def revived(blocks: Blocks, model: Model, random: Model, loss: Loss) -> Model:
    """A zero row would stay zero for ever, so it gets a `random` direction. Where the loss needs a
    positive model every row gets a trace of one, since a count may be left with no rate at all."""
    factors = model.factors
    for block in blocks:
        rows, other = block.rows(factors), block.rows(random.factors)
        if loss.positive:
            rows = jnp.abs(rows) + _TRACE * other * safe_divide(*(_sums(x) for x in (rows, other)))
        factors = block.put(jnp.where(row_squares(rows)[:, None] > 0, rows, other), factors)
    weights = model.weights
    if loss.positive:
        weights = jnp.where(weights == 0, random.weights, weights)
    return normalised(Model(weights, factors))


def _sums(rows: jax.Array) -> jax.Array:
    return jnp.abs(rows).sum(1, keepdims=True)


def without_spares(blocks: Blocks, model: Model, rank: int, coverage: jax.Array) -> Model:
    """The `rank` components that cost most to delete. One mode takes over the others' work, or a
    part of a strong component would be left in the residual, and capture a weak one."""
    kept = pruned(model, jnp.int32(rank), coverage, jnp.zeros_like(coverage[0]))[0].with_slots(rank)
    mode, constraint = blocks[0].modes[0], blocks[0].constraint
    pairs = enumerate(zip(kept.factors, model.factors, strict=True))
    overlaps = jnp.stack([gram_of(*pair) for k, pair in pairs if k != mode]).prod(0)
    wanted = matmul(overlaps, model.factors[mode] * model.weights[:, None])
    rows = kept.factors[mode] * kept.weights[:, None]
    gram = definite(khatri_rao_gram(kept.factors, mode))
    change = apply_inverse(inverse_cholesky(gram), wanted - matmul(gram, rows))
    rows = rows + (jnp.maximum(change, 0) if constraint.nonnegative else change)
    return normalised(Model(jnp.ones_like(kept.weights), replaced(kept.factors, mode, rows)))
