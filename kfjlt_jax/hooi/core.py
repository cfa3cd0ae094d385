"""Exact HOOI on a wide model's core alone, which may be the whole tensor."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.loop import any_in_batch, select
from kfjlt_jax._numerics import abs2, matmul
from kfjlt_jax.hooi.model import Model, left_out, lost_by_pythagoras, slice_energies, unfolded
from kfjlt_jax.hooi.stopping import MOST_TO_COME, Goal, repeat
from kfjlt_jax.multilinear.coordinates import Bases, coordinates
from kfjlt_jax.multilinear.subspace import along, principal, rough_principal
from kfjlt_jax.transforms.matrices import entries

# A `Goal`'s accuracy for these cheap sweeps, and for a core that is arranged again later.
FINE, ROUGH = 0.003, 0.15
# The share of the squared error in one spare direction, from which other starts are worth making.
_STAKE = 1 / 20
TINY = 2**16  # entries of a tensor whose optimum is in reach to rounding, if no mode is cut
_MOST_SWEEPS = 200

Shed = tuple[Model, jax.Array]  # a model, and the squared error that was shed on the way to it
Start = Callable[[jax.Array, Sequence[int]], Bases]  # a unitary matrix for some modes of a core


def finest(dtype: np.dtype) -> float:
    """The accuracy for a `TINY` tensor."""
    return MOST_TO_COME * float(jnp.finfo(dtype).eps) ** 0.75


def as_given(core: jax.Array, modes: Sequence[int]) -> Bases:
    return {k: jnp.eye(core.shape[k], dtype=core.dtype) for k in modes}


def by_hosvd(core: jax.Array, modes: Sequence[int]) -> Bases:
    """The first mode needs no start: a sweep begins by replacing it."""
    return as_given(core, modes[:1]) | {k: rough_principal(unfolded(core, k))[1] for k in modes[1:]}


def mixed(core: jax.Array, modes: Sequence[int]) -> Bases:
    """Cosine transforms."""

    def cosines(p: int) -> jax.Array:
        rows, columns = jnp.indices((p, p), sparse=True)
        return (entries("dct", rows, columns, p, core.real.dtype) / p**0.5).astype(core.dtype)

    return {k: cosines(core.shape[k]) for k in modes}


def _step(matrix: jax.Array, turn: jax.Array, rank: int, exact: jax.Array) -> tuple[jax.Array, ...]:
    """The squared singular values of an unfolding, its principal basis, and what the first `rank`
    rows of that gain over those of `turn`. As a difference of two norms the gain would cancel."""

    def carefully() -> tuple[jax.Array, ...]:
        energies, cosines = principal(matmul(turn.conj(), matrix))
        return energies, matmul(cosines, turn), cosines

    def roughly() -> tuple[jax.Array, ...]:
        energies, new = rough_principal(matrix)
        return energies, new, along(new, turn)

    energies, new, cosines = lax.cond(any_in_batch(exact), carefully, roughly)
    moved = energies[:, None] * abs2(cosines)
    return energies, new, jnp.abs(moved[:rank, rank:].sum() - moved[rank:, :rank].sum())


def arranged(model: Model, goal: Goal, start: Start) -> Shed:
    """The same tensor with the best model of the goal's ranks leading it."""
    (ranks, total, _), core = goal, model.core
    if not (modes := [k for k, rank in enumerate(ranks) if rank < core.shape[k]]):
        return model, jnp.zeros_like(total)
    if not model.cut(range(core.ndim)) and core.size <= TINY:
        goal = goal._replace(accuracy=finest(core.dtype))
    # An error that subtraction can tell is far above the roundings of the strongest direction.
    exact = lost_by_pythagoras(core[tuple(map(slice, ranks))], total)[1]

    State = tuple[Bases, jax.Array, jax.Array]

    def sweep(state: State, number: jax.Array) -> tuple[State, jax.Array]:
        (turns, gained, exact), gain, spare = state, jnp.zeros_like(total), jnp.zeros_like(total)
        for mode in modes:
            others = {k: turn[: ranks[k]] for k, turn in turns.items() if k != mode}
            matrix = unfolded(coordinates(core, others), mode)
            energies, turn, own = _step(matrix, turns[mode], ranks[mode], exact)
            turns, gain = turns | {mode: turn}, gain + own
            spare += energies[ranks[mode] :].sum()
        kept = jnp.sqrt(energies[: ranks[mode]])
        error, unsure = lost_by_pythagoras(kept, total)
        # Gains fall about as the square of the sweeps. But a step sees only the error that is
        # spare in one mode alone, and HOOI reaches the rest by creeping along a plateau.
        to_come = (number + 1).astype(gain.dtype) * jnp.maximum(error, spare) / spare
        done = goal.allows(kept, spare, jnp.fmin(to_come, MOST_TO_COME) * gain) & (exact | ~unsure)
        return (turns, gained + gain, exact | unsure), done

    first = start(core, modes), jnp.zeros_like(total), exact
    turns, gained, _ = repeat(sweep, first, _MOST_SWEEPS)
    for mode, turn in turns.items():
        model = model.rotated(mode, turn)
    return model, gained


def best_arranged(
    model: Model, goal: Goal, starts: Sequence[Start] = (as_given, by_hosvd, mixed)
) -> Shed:
    """`arranged` from the first of the `starts`, and from the others if an exchange of directions
    could gain much.

    Among about equally strong components HOOI may keep the wrong ones, which the core's HOSVD
    tells. That in turn may lead to a saddle, which a start that mixes all directions does not.
    """
    ranks = goal.ranks

    def attempt(best: Shed, number: jax.Array) -> tuple[Shed, jax.Array]:
        def start(core: jax.Array, modes: Sequence[int]) -> Bases:
            return lax.switch(number, [functools.partial(own, core, modes) for own in starts])

        (model, gained), first = best, number == 0
        found, own = arranged(model, goal, start)
        lead = left_out(model.core, ranks) - left_out(found.core, ranks)
        wins = first | ~goal._replace(accuracy=FINE).is_met(found.core, lead)
        spare = jnp.concatenate([slice_energies(found.core, k)[r:] for k, r in enumerate(ranks)])
        settled = goal._replace(accuracy=_STAKE).is_met(found.core, spare.max(initial=0))
        return select(wins, (found, gained + jnp.where(first, own, lead)), best), settled

    return repeat(attempt, (model, jnp.zeros_like(goal.total)), len(starts))
