"""What deleting a component would cost, and the dropping of a model's spare components.

A weight does not tell: the parts of a component that was split in two are large, and either can
take over the other's work. The factors' Gram matrices do, and no data is read.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import abs2, gram_of, matmul
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.sweep.spares import SPARES
from kfjlt_jax.multilinear.cholesky import definite, inverse_cholesky
from kfjlt_jax.multilinear.modes import products_of_others

# The greater cost only decides among components that the lesser cannot tell apart.
_TIE = 1e-6


class Costs(NamedTuple):
    """The squared error that deleting each component adds. It is infinite for an empty slot."""

    most: jax.Array  # once the best single mode is refitted
    least: jax.Array  # about what lowering the rank of an unfolding costs, which no refit avoids


def _costs(grams: jax.Array, energies: jax.Array, kept: jax.Array) -> Costs:
    """Among unit vectors with the Gram matrix G, 1/(G⁻¹)ᵣᵣ of each is outside the others' span."""
    both = jnp.stack([grams, products_of_others(grams)])
    both = jnp.where((kept[:, None] & kept[None])[None, None], both, 0)
    # The shift that makes G definite must not keep a copy of a dominant component.
    rounding = 32 * len(kept) * float(jnp.finfo(energies.dtype).eps)
    own, others = jnp.maximum(1 / abs2(inverse_cholesky(definite(both))).sum(-2) - rounding, 0)
    shares = others.min(0), jnp.minimum((own * others).max(0), others.min(0))
    return Costs(*(jnp.where(kept, energies * share, jnp.inf) for share in shares))


def pruned(
    model: Model, rank: jax.Array, coverage: jax.Array | float, faint: jax.Array
) -> tuple[Model, jax.Array, Costs]:
    """The model less its cheapest components beyond the `rank`, which go one at a time.

    Those that cost under `faint` go first, and then redundant ones. Also gives the most that a
    dropped one cost, and the costs of the rest, in no order.
    """
    grams, energies = jnp.stack(list(map(gram_of, model.factors))), coverage * model.weights**2
    slots = jnp.arange(len(energies), dtype=jnp.int32)

    def drop(kept: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, Costs]]:
        costs, spare = _costs(grams, energies, kept), kept.sum(dtype=jnp.int32) > rank
        likely = jnp.where(costs.most < faint, 0, costs.least) + _TIE * costs.most
        # One goes even if the costs are not finite, or the rounds would never end.
        cheapest = jnp.max(jnp.where(kept & ~(likely > likely.min()), slots, 0))
        return kept & ~(spare & (slots == cheapest)), (kept, costs)

    kept, (most, least) = lax.scan(drop, model.live, length=SPARES + 1)[1]
    places = jnp.where(kept[-1], jnp.cumsum(kept[-1], dtype=jnp.int32) - 1, -1)
    moves = slots[:, None] == places[None]
    model = jax.tree.map(lambda x: matmul(moves.astype(x.dtype), x), model)
    return model, most[:-1].min(1).max(), Costs(most[-1], least[-1])
