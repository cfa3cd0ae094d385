"""HOOI on a wide model's core alone."""

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import select
from kfjlt_jax._numerics import matmul
from kfjlt_jax.hooi.model import (
    Model,
    hosvd,
    inside,
    left_out,
    lost_by_pythagoras,
    near_one,
    rough_principal,
    slice_energies,
    squares,
    unfolded,
)
from kfjlt_jax.hooi.stopping import MOST_TO_COME, Goal, repeat
from kfjlt_jax.multilinear.modes import Shape, without
from kfjlt_jax.multilinear.subspace import principal
from kfjlt_jax.transforms.matrices import entries

# A `Goal`'s accuracy for these cheap sweeps, and for a core that is arranged again later.
_FINE, ROUGH = 0.003, 0.15
# The share of the squared error in one spare direction, from which other starts are worth making.
_STAKE = 1 / 20
_TINY = 2**16  # entries of a tensor whose optimum is in reach to rounding, if no mode is cut
_MOST_SWEEPS = 200

Shed = tuple[Model, jax.Array]  # a model, and the squared error that was shed on the way to it


def counted_by(shape: Shape, ranks: Shape, mode: int) -> jax.Array:
    """The columns `(1, M)` of the core's unfolding that a mode's leading rows see."""
    return inside(without(shape, mode), without(ranks, mode)).reshape(1, -1)


def arranged(model: Model, ranks: Shape, total: jax.Array, accuracy: float = _FINE) -> Shed:
    """The same tensor with the best model of the ranks leading it, by HOOI on the core alone."""
    shape, dtype = model.core.shape, model.core.dtype
    tiny = not model.cut(range(len(shape))) and model.core.size <= _TINY
    finest = MOST_TO_COME * float(jnp.finfo(dtype).eps) ** 0.75
    goal = Goal(ranks, total, finest if tiny else accuracy)
    # An error that subtraction can tell is far above the roundings of the strongest direction.
    exact = tiny | lost_by_pythagoras(model.core, total)[1]

    def sweep(state: Shed, _: jax.Array) -> tuple[Shed, jax.Array]:
        (model, gained), gain = state, jnp.zeros_like(total)
        for mode, rank in enumerate(ranks):
            if rank < shape[mode]:
                counted = counted_by(shape, ranks, mode)
                before = jnp.where(counted, unfolded(model.core, mode), 0)
                turn = lax.cond(exact, principal, rough_principal, near_one(before))
                model = model.rotated(mode, turn)
                after = jnp.where(counted, unfolded(model.core, mode), 0)
                gain += jnp.abs(squares(before[rank:]) - squares(after[rank:]))
        # HOOI can creep along a plateau, so the forecast assumes the worst.
        return (model, gained + gain), goal.is_met(model.core, MOST_TO_COME * gain)

    unturned = model.with_matrices({k: jnp.eye(shape[k], dtype=dtype) for k in model.matrices})
    turned, gained = repeat(sweep, (unturned, jnp.zeros_like(total)), _MOST_SWEEPS)
    bases = {k: matmul(turned.bases[k], basis) for k, basis in model.matrices.items()}
    return turned.with_matrices(bases), gained


def best_arranged(model: Model, ranks: Shape, total: jax.Array) -> Shed:
    """`arranged`, from other starts too if an exchange of directions could gain much.

    Among about equally strong components HOOI may keep the wrong ones, which the core's HOSVD
    tells. That in turn may lead to a saddle, which a start that mixes all directions does not.
    """
    starts = [lambda model: model, hosvd, _mixed]

    def attempt(best: Shed, number: jax.Array) -> tuple[Shed, jax.Array]:
        (model, gained), first = best, number == 0  # the first only improves what it is given
        found, own = arranged(lax.switch(number, starts, model), ranks, total)
        lead = left_out(model.core, ranks) - left_out(found.core, ranks)
        wins = first | ~Goal(ranks, total, _FINE).is_met(found.core, lead)
        spare = jnp.concatenate([slice_energies(found.core, k)[r:] for k, r in enumerate(ranks)])
        settled = Goal(ranks, total, _STAKE).is_met(found.core, spare.max(initial=0))
        return select(wins, (found, gained + jnp.where(first, own, lead)), best), settled

    return repeat(attempt, (model, jnp.zeros_like(total)), len(starts))


def _mixed(model: Model) -> Model:
    """The same tensor, with each basis turned by a cosine transform."""
    for mode in model.matrices:
        p = model.core.shape[mode]
        rows, columns = jnp.indices((p, p), sparse=True)
        turn = entries("dct", rows, columns, p, model.core.real.dtype) / p**0.5
        model = model.rotated(mode, turn.astype(model.core.dtype))
    return model
