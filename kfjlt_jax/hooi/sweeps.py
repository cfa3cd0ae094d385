"""HOOI with spare directions, and with power steps in place of each large SVD.

For each mode in turn, a small SVD of the core puts the strongest directions of the basis first, and
power steps move the basis. The leading rows see only the other modes' leading rows, so a fixed
point is one of HOOI. The spare rows see all, and hold what may soon be wanted.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import matmul
from kfjlt_jax.hooi.model import (
    Model,
    folded,
    inside,
    lost_by_pythagoras,
    near_one,
    squares,
    stepped,
    unfolded,
    unit_rows,
)
from kfjlt_jax.hooi.sources.base import Source, Unfolding
from kfjlt_jax.multilinear.modes import Shape, replaced, without
from kfjlt_jax.multilinear.subspace import along, principal

# The share of the squared error that may be left to gain, by an estimate that on flat spectra is
# up to ten times too low.
ACCURACY = 1e-3
# Bounds on the gains to come, in units of the last. The first gains fall faster than later ones do.
_TO_COME = 1 / 20, 50
_POWER_STEPS = 2  # on one unfolding: the second costs no pass over a dense tensor
_MOST_SWEEPS, _MOST_CORE_SWEEPS = 40, 200


class Goal(NamedTuple):
    ranks: Shape
    total: jax.Array  # the tensor's squared norm

    def is_met(self, core: jax.Array, left: jax.Array, accuracy: float) -> jax.Array:
        """Whether what is `left` to gain is a small share of the squared error, or is rounding."""
        kept = inside(core.shape, self.ranks)
        error, unsure = lost_by_pythagoras(jnp.where(kept, core, 0), self.total)
        error = jnp.where(unsure, squares(jnp.where(kept, 0, core)), error)
        rounding = sum(self.ranks) * (2 * float(jnp.finfo(core.dtype).eps)) ** 2 * self.total
        return ~(left > accuracy * error + rounding)  # NaN ends a loop too


def _counted(shape: Shape, ranks: Shape, mode: int, fresh: jax.Array | bool) -> jax.Array:
    """The columns `(1, M)` of the core's unfolding that a mode's leading rows see.

    A `fresh` model has no leading rows yet. Seeing every column then gives the HOSVD.
    """
    return inside(without(shape, mode), without(ranks, mode)).reshape(1, -1) | fresh


def ordered(model: Model, ranks: Shape, mode: int, fresh: jax.Array) -> tuple[Model, jax.Array]:
    """HOOI's step within a mode's basis, and the squared error that it sheds."""
    counted = _counted(model.core.shape, ranks, mode, fresh)
    before = jnp.where(counted, unfolded(model.core, mode), 0)
    model = model.rotated(mode, principal(near_one(before)))
    after = jnp.where(counted, unfolded(model.core, mode), 0)
    return model, squares(before[ranks[mode] :]) - squares(after[ranks[mode] :])


def probes(core: jax.Array, ranks: Shape, mode: int, fresh: jax.Array | bool) -> jax.Array:
    """The unit rows by which a power step multiplies a mode's unfolding."""
    spare = jnp.arange(core.shape[mode])[:, None] >= ranks[mode]
    rows = jnp.where(_counted(core.shape, ranks, mode, fresh) | spare, unfolded(core, mode), 0)
    return unit_rows(rows)


def beside(rows: jax.Array, basis: jax.Array) -> jax.Array:
    """What is left of `rows` outside of `basis`."""
    return rows - matmul(along(rows, basis), basis)


def power_steps(
    unfolding: Unfolding, model: Model, ranks: Shape, mode: int, fresh: jax.Array | bool
) -> tuple[Model, jax.Array]:
    """The model with a better basis for one mode, and about the squared error that this sheds."""

    def step(carry: tuple[Model, jax.Array], _: None) -> tuple[tuple[Model, jax.Array], None]:
        core, bases = carry[0]
        pulled = unfolding.pull(probes(core, ranks, mode, fresh))
        basis = stepped(bases[mode], pulled)
        core = folded(unfolding.coordinates(basis), mode, core.shape)
        return (Model(core, replaced(bases, mode, basis)), pulled), None

    (moved, pulled), _ = lax.scan(step, (model, model.bases[mode]), length=_POWER_STEPS)
    return moved, squares(beside(pulled[: ranks[mode]], model.bases[mode]))


def _sweep(source: Source, ranks: Shape, model: Model, fresh: jax.Array) -> tuple[Model, jax.Array]:
    widths, gains = model.core.shape, []
    route = [mode for mode in source.route(widths) if not model.is_whole(mode)]
    held = source.holding(route[-1], model.bases[route[-1]])
    for mode in route:
        model, _ = ordered(model, ranks, mode, fresh)
        unfolding = (source if mode == route[-1] else held).unfolding(model.bases, mode)
        model, gain = power_steps(unfolding, model, ranks, mode, fresh)
        gains.append(gain)
    for mode in filter(model.is_whole, range(len(widths))):
        model, _ = ordered(model, ranks, mode, fresh)
    return model, jnp.stack(gains).sum()


def _core_sweep(ranks: Shape, model: Model, fresh: jax.Array) -> tuple[Model, jax.Array]:
    gains = []
    for mode in range(len(ranks)):
        model, gain = ordered(model, ranks, mode, fresh)
        gains.append(gain)
    return model, jnp.where(fresh, 0, jnp.abs(jnp.stack(gains).sum()))


def still_to_gain(gain: jax.Array, earlier: jax.Array) -> jax.Array:
    """The sum of the gains to come, if they fall as `gain` did from the `earlier` one."""
    falling = gain < earlier
    ratio = jnp.where(falling, gain / jnp.where(falling, earlier - gain, 1), jnp.inf)
    return gain * jnp.clip(ratio, *_TO_COME)


class _Progress(NamedTuple):
    model: Model
    gain: jax.Array
    sweeps: jax.Array
    done: jax.Array


Sweep = Callable[[Model, jax.Array], tuple[Model, jax.Array]]


def _repeat(sweep: Sweep, model: Model, goal: Goal, accuracy: float, most: int) -> Model:
    def step(now: _Progress) -> _Progress:
        fresh = now.sweeps == 0
        model, gain = sweep(now.model, fresh)
        met = ~fresh & goal.is_met(model.core, still_to_gain(gain, now.gain), accuracy)
        return _Progress(model, gain, now.sweeps + 1, met)

    start = _Progress(model, jnp.zeros_like(goal.total), jnp.int32(0), jnp.bool_(False))
    return lax.while_loop(lambda now: ~now.done & (now.sweeps < most), step, start).model


def iterate(source: Source, ranks: Shape, start: Model) -> Model:
    """From a random `start` to bases that hold nearly the best model of these `ranks`."""
    sweep = functools.partial(_sweep, source, ranks)
    start = start._replace(bases=source.sketched(start.bases))
    return _repeat(sweep, start, Goal(ranks, source.total), ACCURACY, _MOST_SWEEPS)


def arranged(model: Model, goal: Goal) -> Model:
    """The same tensor with the best model of the ranks leading it, by HOOI on the core alone.

    It starts from the core's HOSVD, since the leading rows were picked while the bases were rough.
    """
    accuracy = ACCURACY
    if all(map(model.is_whole, range(model.core.ndim))):  # then the optimum itself is in reach
        accuracy = float(jnp.finfo(model.core.dtype).eps) ** 0.75
    turns = Model(model.core, tuple(jnp.eye(p, dtype=model.core.dtype) for p in model.core.shape))
    sweep = functools.partial(_core_sweep, goal.ranks)
    core, turns = _repeat(sweep, turns, goal, accuracy, _MOST_CORE_SWEEPS)
    return Model(core, tuple(map(matmul, turns, model.bases)))
