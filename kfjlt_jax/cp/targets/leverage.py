"""Leverage sampling: read fibres of the tensor itself, drawn by the factors' leverage scores."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.cpu import searched
from kfjlt_jax._jax.export import tagged
from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import abs2, binary_scale, gram_of, matmul, safe_divide
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.sample import Runs, Sample
from kfjlt_jax.multilinear.cholesky import definite, inverse_cholesky
from kfjlt_jax.multilinear.chunks import Cut, side_sums, unfolded
from kfjlt_jax.multilinear.modes import Factors, padded, products_of_others, stack, without
from kfjlt_jax.multilinear.products import halves
from kfjlt_jax.transforms.fast import take

# This share of the draws is uniform, so a slice that the model ignores can still be found.
_UNIFORM = 0.15


@tagged("Leverage")
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Leverage:
    """Draws `count` fibres, each index or `run` in proportion to its score in its own mode."""

    tensor: Dense
    count: int = dataclasses.field(metadata=STATIC)
    run: int = dataclasses.field(default=1, metadata=STATIC)

    def scores(self, factors: Factors) -> jax.Array:
        rows = lax.stop_gradient(stack(factors))
        whitened = matmul(inverse_cholesky(definite(gram_of(rows).conj())), rows)
        return jnp.sum(abs2(whitened), axis=1)

    def sample(self, seed: jax.Array, mode: int, factors: Any) -> Sample:
        runs, scores = Runs(self.tensor.shape, mode, self.count, self.run), self.scores(factors)
        last = padded(scores[-1], scores.shape[1] * self.run).reshape(-1, self.run).sum(1)
        scores = jnp.concatenate([scores[:-1], last[None]])
        drawn, odds = _draw(runs.words(seed), scores, np.array(runs.choices, np.int32))
        rows = runs.indexed(drawn, products_of_others(odds)[mode])
        return self.tensor.read(rows, mode, runs.length)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Energy(Leverage):
    """Scores each slice by its squared norm, for rows that must suit any model."""

    def scores(self, factors: Any) -> jax.Array:
        values, shape = lax.stop_gradient(self.tensor.values), self.tensor.shape
        seen = self.tensor.seen
        if self.tensor.sharded:
            sides = [abs2(seen(values))]
        else:  # one pass, which the compiler shares between the modes

            def chunk(cut: Cut) -> jax.Array:
                return abs2(seen(values, lambda x: cut(x.reshape(unfolded(shape)))))

            flat = side_sums(shape, chunk, self.tensor.total)
            pairs = zip(flat, halves(shape), strict=True)
            sides = [side.reshape([shape[k] for k in half]) for side, half in pairs]
        sums = [side.sum(without(range(side.ndim), k)) for side in sides for k in range(side.ndim)]
        scores = stack(replicated(sums, values))
        # Scaling first would copy the tensor. If the squares leave the range, the draw is uniform.
        return jnp.where(jnp.isfinite(scores.sum()), scores, 0)


@jax.jit
@jax.vmap
def _draw(bits: jax.Array, scores: jax.Array, size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Indices below `size`, about in proportion to `scores`, and their inverse probabilities.

    Each share is rounded to a power of two. The draw is then exact in integers, and locally
    constant in the data, so treating it as a constant gives the true derivative.
    """
    length, real = len(scores), scores.dtype
    shares = (1 - _UNIFORM) * safe_divide(scores, scores.sum()) + _UNIFORM / size.astype(real)
    # Seven tenths keeps equal shares of a power of two away from a rounding boundary.
    tickets = binary_scale(shares * (0.7 * min(max(2**22, 64 * length), 2**31)))
    inside = jnp.arange(length, dtype=jnp.int32) < size
    tickets = jnp.where(inside, jnp.maximum(tickets.astype(jnp.int32), 1), 0)
    ends = jnp.cumsum(tickets, dtype=jnp.int32)
    drawn = (bits % ends[-1].astype(jnp.uint32)).astype(jnp.int32)
    indices = searched(ends, drawn, "right").astype(jnp.int32)
    return indices, ends[-1].astype(real) / take(tickets, [indices]).astype(real)
