"""HOOI on a wide model's core alone, and the rule by which any HOOI stops."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.compiling import staged
from kfjlt_jax._jax.loop import select
from kfjlt_jax._numerics import abs2, matmul, safe_divide
from kfjlt_jax.hooi.model import (
    Model,
    hosvd,
    inside,
    lost_by_pythagoras,
    near_one,
    rough_principal,
    squares,
    unfolded,
)
from kfjlt_jax.multilinear.modes import Shape, without
from kfjlt_jax.multilinear.subspace import principal
from kfjlt_jax.transforms.matrices import entries

# The share of the squared error that may be forecast to be left: 0.75% of the error.
_ACCURACY = 0.015
# The same for the cheap sweeps on the core, and for those on a core that is arranged again later.
_FINE, ROUGH = 0.003, 0.15
# Bounds on the gains to come, in units of the last. HOOI can creep along a plateau, so the sweeps
# on the core always assume the worst.
_LEAST_TO_COME, _MOST_TO_COME = 1 / 20, 50
# The share of the squared error in one spare direction, from which other starts are worth making.
_STAKE = 1 / 20
_DRIFT = 1000  # in roundings: far more than a core's squared norm moves by while it is turned
_TINY = 2**16  # entries of a tensor whose optimum is in reach to rounding, if no mode is cut
_MOST_CORE_SWEEPS = 200

Shed = tuple[Model, jax.Array]  # a model, and the squared error that was shed on the way to it
State = TypeVar("State")


class Goal(NamedTuple):
    ranks: Shape
    total: jax.Array  # the tensor's squared norm
    accuracy: float = _ACCURACY

    def is_met(self, core: jax.Array, left: jax.Array) -> jax.Array:
        """Whether what is `left` to gain is a small share of the squared error, or is rounding.

        Where subtraction leaves few digits of that error, a lower bound stands for it.
        """
        kept = inside(core.shape, self.ranks)
        error, unsure = lost_by_pythagoras(jnp.where(kept, core, 0), self.total)
        eps = float(jnp.finfo(core.dtype).eps)
        at_least = jnp.maximum(_left_out(core, self.ranks), error - _DRIFT * eps * self.total)
        error = jnp.where(unsure, at_least, error)
        rounding = sum(self.ranks) * (2 * eps) ** 2 * self.total
        return ~(left > self.accuracy * error + _MOST_TO_COME * rounding)  # NaN ends a loop too


def _left_out(core: jax.Array, ranks: Shape) -> jax.Array:
    """The squared norm outside the leading block."""
    return squares(jnp.where(inside(core.shape, ranks), 0, core))


def _energies(core: jax.Array, mode: int) -> jax.Array:
    """The squared norm of each slice."""
    return abs2(core).sum(without(range(core.ndim), mode))


def to_come(core: jax.Array, ranks: Shape, modes: Sequence[int]) -> jax.Array:
    """The gains of all later sweeps in units of the last one's, from the core's spectrum.

    Each power step multiplies what a mode can still gain by (σ at the width / σ at the rank)⁴.
    """

    def rate(mode: int) -> jax.Array:
        energies, rank = _energies(core, mode), ranks[mode]
        return safe_divide(energies.min(), energies[:rank].min()) ** 2

    rates = jnp.stack([rate(mode) for mode in modes])
    return jnp.clip(rates / (1 - rates), _LEAST_TO_COME, _MOST_TO_COME).mean()


def repeat(
    sweep: Callable[[State, jax.Array], tuple[State, jax.Array]], state: State, most: int
) -> State:
    """`state, done = sweep(state, number)` until it is done. Outside a trace, on the host."""
    if not staged(state):
        for number in range(most):
            state, done = sweep(state, jax.device_put(np.int32(number)))
            if jax.device_get(done):
                break
        return state

    def counted(carry: tuple[State, jax.Array, jax.Array]) -> tuple[State, jax.Array, jax.Array]:
        state, _, number = carry
        return *sweep(state, number), number + 1

    start = state, jnp.bool_(False), jnp.int32(0)
    return lax.while_loop(lambda carry: ~carry[1] & (carry[2] < most), counted, start)[0]


def counted_by(shape: Shape, ranks: Shape, mode: int) -> jax.Array:
    """The columns `(1, M)` of the core's unfolding that a mode's leading rows see."""
    return inside(without(shape, mode), without(ranks, mode)).reshape(1, -1)


def arranged(model: Model, ranks: Shape, total: jax.Array, accuracy: float = _FINE) -> Shed:
    """The same tensor with the best model of the ranks leading it, by HOOI on the core alone."""
    shape, dtype = model.core.shape, model.core.dtype
    tiny = not model.cut(range(len(shape))) and model.core.size <= _TINY
    finest = _MOST_TO_COME * float(jnp.finfo(dtype).eps) ** 0.75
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
        return (model, gained + gain), goal.is_met(model.core, _MOST_TO_COME * gain)

    unturned = Model(model.core, tuple(jnp.eye(p, dtype=dtype) for p in shape))
    (core, turns), gained = repeat(sweep, (unturned, jnp.zeros_like(total)), _MOST_CORE_SWEEPS)
    return Model(core, tuple(map(matmul, turns, model.bases))), gained


def best_arranged(model: Model, ranks: Shape, total: jax.Array) -> Shed:
    """`arranged`, from other starts too if an exchange of directions could gain much.

    Among about equally strong components HOOI may keep the wrong ones, which the core's HOSVD
    tells. That in turn may lead to a saddle, which a start that mixes all directions does not.
    """
    starts = [lambda model: model, hosvd, _mixed]

    def attempt(best: Shed, number: jax.Array) -> tuple[Shed, jax.Array]:
        (model, gained), first = best, number == 0
        found, own = arranged(lax.switch(number, starts, model), ranks, total)
        lead = _left_out(model.core, ranks) - _left_out(found.core, ranks)
        wins = first | ~Goal(ranks, total, _FINE).is_met(found.core, lead)
        spare = jnp.concatenate([_energies(found.core, k)[r:] for k, r in enumerate(ranks)])
        settled = Goal(ranks, total, _STAKE).is_met(found.core, spare.max(initial=0))
        return select(wins, (found, gained + jnp.where(first, own, lead)), best), settled

    return repeat(attempt, (model, jnp.zeros_like(total)), len(starts))


def _mixed(model: Model) -> Model:
    """The same tensor, with each basis turned by a cosine transform."""
    for mode, p in enumerate(model.core.shape):
        rows, columns = jnp.indices((p, p), sparse=True)
        turn = entries("dct", rows, columns, p, model.core.real.dtype) / p**0.5
        model = model.rotated(mode, turn.astype(model.core.dtype))
    return model
