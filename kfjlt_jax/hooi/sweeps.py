"""HOOI with spare directions, and with power steps in place of each large SVD.

A sweep moves each mode's basis by power steps on the tensor. HOOI on the small core then puts the
best model first. The leading rows of a basis see only the other modes' leading rows, so a fixed
point is one of HOOI. The spare rows see all, and hold what may soon be wanted.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import abs2, matmul, safe_divide
from kfjlt_jax.hooi.model import (
    Draws,
    Model,
    folded,
    hosvd,
    inside,
    lost_by_pythagoras,
    near_one,
    principal_or_rough,
    squares,
    stepped,
    unfolded,
    unit_rows,
)
from kfjlt_jax.hooi.sources.base import Source, Unfolding, strongest
from kfjlt_jax.multilinear.modes import Shape, replaced, without
from kfjlt_jax.multilinear.subspace import along

# The share of the squared error that may be forecast to be left: 0.75% of the error.
_ACCURACY = 0.015
# Bounds on the gains to come, in units of the last. HOOI can creep along a plateau, so the cheap
# sweeps on the core always assume the worst.
_LEAST_TO_COME, _MOST_TO_COME = 1 / 20, 50
_POWER_STEPS = 2  # on one unfolding: the second costs no pass over a dense tensor
_TINY = 2**16  # entries of a tensor whose optimum is in reach to rounding, if no mode is cut
MOST_SWEEPS, _MOST_CORE_SWEEPS = 40, 200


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


# From a model and the sweep's number: the next model, its gain, and a forecast of those to come.
Sweep = Callable[[Model, jax.Array], tuple[Model, jax.Array, jax.Array]]


def _repeat(sweep: Sweep, model: Model, goal: Goal, most: int) -> tuple[Model, jax.Array]:
    """The model once the goal is met, and the squared error that was shed."""

    def step(now: _Progress) -> _Progress:
        model, gain, left = sweep(now.model, now.sweeps)
        return _Progress(model, now.gained + gain, now.sweeps + 1, goal.is_met(model.core, left))

    start = _Progress(model, jnp.zeros_like(goal.total), jnp.int32(0), jnp.bool_(False))
    last = lax.while_loop(lambda now: ~now.done & (now.sweeps < most), step, start)
    return last.model, last.gained


def _counted(shape: Shape, ranks: Shape, mode: int) -> jax.Array:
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
                counted = _counted(shape, goal.ranks, mode)
                before = jnp.where(counted, unfolded(model.core, mode), 0)
                model = model.rotated(mode, principal_or_rough(near_one(before), exact))
                after = jnp.where(counted, unfolded(model.core, mode), 0)
                gain += jnp.abs(squares(before[rank:]) - squares(after[rank:]))
        return model, gain, _MOST_TO_COME * gain

    if tiny:
        goal = goal._replace(accuracy=_MOST_TO_COME * float(jnp.finfo(dtype).eps) ** 0.75)
    unturned = Model(model.core, tuple(jnp.eye(p, dtype=dtype) for p in shape))
    (core, turns), gain = _repeat(sweep, unturned, goal, _MOST_CORE_SWEEPS)
    return Model(core, tuple(map(matmul, turns, model.bases))), gain


def probes(core: jax.Array, ranks: Shape, mode: int) -> jax.Array:
    """The unit rows by which a power step multiplies a mode's unfolding."""
    spare = jnp.arange(core.shape[mode])[:, None] >= ranks[mode]
    return unit_rows(jnp.where(_counted(core.shape, ranks, mode) | spare, unfolded(core, mode), 0))


def beside(rows: jax.Array, basis: jax.Array) -> jax.Array:
    """What is left of `rows` outside of `basis`."""
    return rows - matmul(along(rows, basis), basis)


def _power_steps(
    unfolding: Unfolding, model: Model, ranks: Shape, mode: int
) -> tuple[Model, jax.Array]:
    """The model with a better basis for one mode, and about the squared error that this sheds."""

    def step(carry: tuple[Model, jax.Array], _: None) -> tuple[tuple[Model, jax.Array], None]:
        core, bases = carry[0]
        pulled = unfolding.pull(probes(core, ranks, mode))
        basis = stepped(bases[mode], pulled)
        core = folded(unfolding.coordinates(basis), mode, core.shape)
        return (Model(core, replaced(bases, mode, basis)), pulled), None

    (moved, pulled), _ = lax.scan(step, (model, model.bases[mode]), length=_POWER_STEPS)
    return moved, squares(beside(pulled[: ranks[mode]], model.bases[mode]))


def _started(held: Source, modes: list[int], signs: jax.Array, model: Model) -> Model:
    """A core, and bases for the `modes` that still have random ones, from a sketch of each."""
    (first, *rest), bases = modes, model.bases
    for mode in rest:
        bases = replaced(bases, mode, held.start(mode, bases[mode], signs))
    unfolding = held.unfolding(bases, first)
    if not model.is_whole(first):
        bases = replaced(bases, first, strongest(unfolding, bases[first]))
    return Model(folded(unfolding.coordinates(bases[first]), first, model.core.shape), bases)


def move_others(
    ranks: Shape, route: Shape, held: Source, signs: jax.Array, model: Model, first: jax.Array
) -> tuple[Model, jax.Array]:
    """A sweep up to its last mode, which is `held`, and the gain. The `first` makes the start."""
    others, gain = model.cut(route[:-1]), jnp.zeros_like(held.total)

    def started() -> Model:
        start = _started(held, others or [route[0]], signs, model)
        return arranged(hosvd(start), Goal(ranks, held.total))[0]

    model = lax.cond(first, started, lambda: model)
    for mode in others:
        model, own = _power_steps(held.unfolding(model.bases, mode), model, ranks, mode)
        gain += own
    return model, gain


def move_last(
    goal: Goal, route: Shape, unfolding: Unfolding, model: Model, gain: jax.Array
) -> tuple[Model, jax.Array, jax.Array]:
    """The rest of a `Sweep`, from its last mode's `unfolding` and the `gain` so far."""
    model, own = _power_steps(unfolding, model, goal.ranks, route[-1])
    model, within = arranged(model, goal)
    gain += own + within
    return model, gain, gain * to_come(model.core, goal.ranks, model.cut(route))


def routed(source: Source, widths: Shape) -> Shape:
    """The modes in a sweep's order. The last is never whole."""
    route = source.route(widths)
    last = [mode for mode in route if widths[mode] < source.shape[mode]][-1]
    return (*(mode for mode in route if mode != last), last)


def begun(source: Source, draws: Draws) -> Draws:
    """Random `draws`, with a first basis for the last mode of a sweep."""
    model, signs = draws
    last = routed(source, model.core.shape)[-1]
    return Draws(model.with_basis(last, source.start(last, model.bases[last], signs)), signs)


def iterate(source: Source, ranks: Shape, draws: Draws) -> Model:
    """From `draws` that have `begun` to a model led by nearly the best one of these `ranks`."""
    (model, signs), goal = draws, Goal(ranks, source.total)
    route = routed(source, model.core.shape)
    last = route[-1]

    def sweep(model: Model, number: jax.Array) -> tuple[Model, jax.Array, jax.Array]:
        """Two passes: one projects the last mode for all the others, and one moves the last."""
        held = source.holding(last, model.bases[last])
        model, gain = move_others(ranks, route, held, signs, model, number == 0)
        return move_last(goal, route, source.unfolding(model.bases, last), model, gain)

    return _repeat(sweep, model, goal, MOST_SWEEPS)[0]
