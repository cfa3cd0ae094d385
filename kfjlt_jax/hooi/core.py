"""Exact HOOI on a wide model's core alone, which may be the whole tensor."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.loop import select
from kfjlt_jax._numerics import abs2, matmul
from kfjlt_jax.hooi.model import (
    Model,
    as_its_own,
    leading_block,
    left_out,
    lost_by_pythagoras,
    slice_energies,
    unfolded,
)
from kfjlt_jax.hooi.stopping import MOST_TO_COME, Goal, repeat
from kfjlt_jax.multilinear.modes import Shape, replaced
from kfjlt_jax.multilinear.subspace import principal
from kfjlt_jax.transforms.matrices import entries

FINE = 0.003  # a `Goal`'s accuracy for these cheap sweeps
# The share of the squared error in one spare direction, from which other starts are worth making.
_STAKE = 1 / 20
TINY = 2**16  # entries of a tensor whose optimum is in reach to rounding, if no mode is cut
_MOST_SWEEPS = 200

Shed = tuple[Model, jax.Array]  # a model, and the squared error that was shed on the way to it
Start = Callable[[Model, Sequence[int]], Model]  # the same tensor, turned in some modes


def finest(dtype: np.dtype) -> float:
    """The accuracy for a `TINY` tensor."""
    return MOST_TO_COME * float(jnp.finfo(dtype).eps) ** 0.75


def as_given(model: Model, modes: Sequence[int]) -> Model:
    return model


def by_hosvd(model: Model, modes: Sequence[int]) -> Model:
    for mode in modes:
        model = model.rotated(mode, principal(unfolded(model.core, mode), False)[1])
    return model


def mixed(model: Model, modes: Sequence[int]) -> Model:
    """By cosine transforms."""
    for mode in modes:
        p, dtype = model.core.shape[mode], model.core.dtype
        rows, columns = jnp.indices((p, p), sparse=True)
        cosines = entries("dct", rows, columns, p, model.core.real.dtype)
        model = model.rotated(mode, (cosines / p**0.5).astype(dtype))
    return model


def _with_spares(model: Model, ranks: Shape) -> list[int]:
    """The modes in which a model is wider than these `ranks`."""
    return [mode for mode, rank in enumerate(ranks) if rank < model.core.shape[mode]]


def _step(
    model: Model, ranks: Shape, mode: int, careful: jax.Array | bool
) -> tuple[Shed, jax.Array]:
    """The model with a mode's best directions first, and the energies of them all."""
    seen = leading_block(model.core, replaced(ranks, mode, model.core.shape[mode]))
    energies, turn = principal(unfolded(seen, mode), careful)
    # As a difference of two norms the gain would cancel.
    moved, rank = energies[:, None] * abs2(turn), ranks[mode]
    gain = jnp.abs(moved[:rank, rank:].sum() - moved[rank:, :rank].sum())
    return (model.rotated(mode, turn), gain), energies


def roughly_arranged(model: Model, ranks: Shape) -> Model:
    """By one sweep from the HOSVD, for a core that is arranged again later."""
    modes = _with_spares(model, ranks)
    model = by_hosvd(model, modes[1:])
    for mode in modes:
        (model, _), _ = _step(model, ranks, mode, False)
    return model


def _arranged(model: Model, goal: Goal) -> Shed:
    """The same tensor with the best model of the goal's ranks leading it."""
    ranks, total, _ = goal
    State = tuple[Model, jax.Array, jax.Array]

    def sweep(state: State, number: jax.Array) -> tuple[State, jax.Array]:
        (model, gained, exact), gain, spare = state, jnp.zeros_like(total), jnp.zeros_like(total)
        for mode in _with_spares(model, ranks):
            (model, own), energies = _step(model, ranks, mode, exact)
            gain, spare = gain + own, spare + energies[ranks[mode] :].sum()
        kept = jnp.sqrt(energies[: ranks[mode]])
        error, unsure = lost_by_pythagoras(kept, total)
        # Gains fall about as the square of the sweeps. But a step sees only the error that is
        # spare in one mode alone, and HOOI reaches the rest by creeping along a plateau.
        to_come = (number + 1).astype(gain.dtype) * jnp.maximum(error, spare) / spare
        done = goal.allows(kept, spare, jnp.fmin(to_come, MOST_TO_COME) * gain) & (exact | ~unsure)
        return (model, gained + gain, exact | unsure), done

    # An error that subtraction can tell is far above the roundings of the strongest direction.
    exact = lost_by_pythagoras(leading_block(model.core, ranks), total)[1]
    return repeat(sweep, (model, jnp.zeros_like(total), exact), _MOST_SWEEPS)[:2]


class _Best(NamedTuple):
    model: Model
    gained: jax.Array  # the squared error that was shed on the way to it
    left: jax.Array  # the squared norm that its leading block leaves out


def best_arranged(
    model: Model, goal: Goal, starts: Sequence[Start] = (as_given, by_hosvd, mixed)
) -> Shed:
    """The same tensor with the best model of the goal's ranks leading it.

    HOOI runs from the first of the `starts`, and from the others if an exchange of directions could
    gain much. Among about equally strong components it may keep the wrong ones, which the core's
    HOSVD tells. That may lead to a saddle, which a start that mixes all directions does not.
    """
    ranks, core, nothing = goal.ranks, model.core, jnp.zeros_like(goal.total)
    if not (modes := _with_spares(model, ranks)):
        return model, nothing
    tiny = not model.cut(range(core.ndim)) and core.size <= TINY
    own_goal = goal._replace(accuracy=finest(core.dtype)) if tiny else goal

    def attempt(best: _Best, number: jax.Array) -> tuple[_Best, jax.Array]:
        # The first mode needs no start: a sweep begins by replacing it.
        turned = [functools.partial(start, best.model, modes[1:]) for start in starts]
        found, own = _arranged(lax.switch(number, turned), own_goal)
        left = left_out(found.core, ranks)
        first, lead = number == 0, best.left - left
        wins = first | ~goal._replace(accuracy=FINE).is_met(found.core, lead)
        spare = jnp.concatenate([slice_energies(found.core, k)[ranks[k] :] for k in modes])
        settled = goal._replace(accuracy=_STAKE).is_met(found.core, spare.max())
        gained = best.gained + jnp.where(first, own, lead)
        return select(wins, _Best(found, gained, left), best), settled

    # The bases may be long, so they are turned once, at the end.
    unturned = _Best(as_its_own(core, modes), nothing, nothing)
    turns, gained, _ = repeat(attempt, unturned, len(starts))
    bases = {k: matmul(turns.bases[k], model.bases[k]) for k in modes}
    return Model(turns.core, model.with_matrices(bases).bases), gained
