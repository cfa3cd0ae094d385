"""HOOI on a wide model's core alone, and the rule by which any HOOI stops."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import abs2, matmul, safe_divide
from kfjlt_jax.hooi.model import (
    Model,
    inside,
    lost_by_pythagoras,
    near_one,
    rough_principal,
    squares,
    unfolded,
)
from kfjlt_jax.multilinear.modes import Shape, without
from kfjlt_jax.multilinear.subspace import principal

# The share of the squared error that may be forecast to be left: 0.75% of the error.
_ACCURACY = 0.015
# Bounds on the gains to come, in units of the last. HOOI can creep along a plateau, so the cheap
# sweeps on the core always assume the worst, and may leave only a part of that share.
_LEAST_TO_COME, _MOST_TO_COME, _CORES_PART = 1 / 20, 50, 1 / 5
ROUGH = _MOST_TO_COME * _ACCURACY  # for a core that is arranged again later
_TINY = 2**16  # entries of a tensor whose optimum is in reach to rounding, if no mode is cut
_MOST_SWEEPS = 200


class Goal(NamedTuple):
    ranks: Shape
    total: jax.Array  # the tensor's squared norm
    accuracy: float = _ACCURACY

    def is_met(self, core: jax.Array, left: jax.Array) -> jax.Array:
        """Whether what is `left` to gain is a small share of the squared error, or is rounding."""
        kept = inside(core.shape, self.ranks)
        error, unsure = lost_by_pythagoras(jnp.where(kept, core, 0), self.total)
        error = jnp.where(unsure, squares(jnp.where(kept, 0, core)), error)
        rounding = sum(self.ranks) * (2 * float(jnp.finfo(core.dtype).eps)) ** 2 * self.total
        return ~(left > self.accuracy * error + _MOST_TO_COME * rounding)  # NaN ends a loop too


def to_come(core: jax.Array, ranks: Shape, modes: Sequence[int]) -> jax.Array:
    """The gains of all later sweeps in units of the last one's, from the core's spectrum.

    Each power step multiplies what a mode can still gain by (σ at the width / σ at the rank)⁴.
    """

    def rate(mode: int) -> jax.Array:
        energies, rank = abs2(core).sum(without(range(core.ndim), mode)), ranks[mode]
        return safe_divide(energies.min(), energies[:rank].min()) ** 2

    rates = jnp.stack([rate(mode) for mode in modes])
    return jnp.clip(rates / (1 - rates), _LEAST_TO_COME, _MOST_TO_COME).mean()


class _Progress(NamedTuple):
    model: Model
    gained: jax.Array
    sweeps: jax.Array
    done: jax.Array


# From a model and whether this is the first sweep: the next model, its gain, and whether to stop.
Sweep = Callable[[Model, jax.Array], tuple[Model, jax.Array, jax.Array]]


def repeat(sweep: Sweep, model: Model, goal: Goal, most: int) -> tuple[Model, jax.Array]:
    """The model once a sweep says to stop, and the squared error that was shed."""

    def step(now: _Progress) -> _Progress:
        model, gain, done = sweep(now.model, now.sweeps == 0)
        return _Progress(model, now.gained + gain, now.sweeps + 1, done)

    start = _Progress(model, jnp.zeros_like(goal.total), jnp.int32(0), jnp.bool_(False))
    last = lax.while_loop(lambda now: ~now.done & (now.sweeps < most), step, start)
    return last.model, last.gained


def counted_by(shape: Shape, ranks: Shape, mode: int) -> jax.Array:
    """The columns `(1, M)` of the core's unfolding that a mode's leading rows see."""
    return inside(without(shape, mode), without(ranks, mode)).reshape(1, -1)


def arranged(model: Model, goal: Goal) -> tuple[Model, jax.Array]:
    """The same tensor with the best model of the ranks leading it, by HOOI on the core alone.

    With it comes the squared error that this sheds.
    """
    shape, dtype = model.core.shape, model.core.dtype
    tiny = not model.cut(range(len(shape))) and model.core.size <= _TINY
    # An error that subtraction can tell is far above the roundings of the strongest direction.
    exact = tiny | lost_by_pythagoras(model.core, goal.total)[1]

    def sweep(model: Model, _: jax.Array) -> tuple[Model, jax.Array, jax.Array]:
        gain = jnp.zeros_like(goal.total)
        for mode, rank in enumerate(goal.ranks):
            if rank < shape[mode]:
                counted = counted_by(shape, goal.ranks, mode)
                before = jnp.where(counted, unfolded(model.core, mode), 0)
                turn = lax.cond(exact, principal, rough_principal, near_one(before))
                model = model.rotated(mode, turn)
                after = jnp.where(counted, unfolded(model.core, mode), 0)
                gain += jnp.abs(squares(before[rank:]) - squares(after[rank:]))
        return model, gain, goal.is_met(model.core, _MOST_TO_COME * gain)

    finest = _MOST_TO_COME * float(jnp.finfo(dtype).eps) ** 0.75
    goal = goal._replace(accuracy=finest if tiny else _CORES_PART * goal.accuracy)
    unturned = Model(model.core, tuple(jnp.eye(p, dtype=dtype) for p in shape))
    (core, turns), gain = repeat(sweep, unturned, goal, _MOST_SWEEPS)
    return Model(core, tuple(map(matmul, turns, model.bases))), gain
