"""HOOI with spare directions, and with power steps in place of each large SVD.

A sweep moves each mode's basis by power steps on the tensor. HOOI on the small core then puts the
best model first. The leading rows of a basis see only the other modes' leading rows, so a fixed
point is one of HOOI. The spare rows see all, and hold what may soon be wanted.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.compiling import Quick, compile_ahead
from kfjlt_jax._jax.interrupts import halted
from kfjlt_jax._numerics import matmul
from kfjlt_jax.hooi.core import (
    FINE,
    Shed,
    as_given,
    best_arranged,
    by_hosvd,
    mixed,
    roughly_arranged,
)
from kfjlt_jax.hooi.model import (
    Model,
    as_its_own,
    drawn,
    inside,
    squares,
    started_from,
    stepped,
    unfolded,
    unit_rows,
)
from kfjlt_jax.hooi.sources.base import (
    STEPS_ON_PROJECTION,
    Formed,
    Source,
    Swept,
    Unfolding,
    model_from,
    strongest,
)
from kfjlt_jax.hooi.stopping import Goal, repeat, to_come
from kfjlt_jax.multilinear.coordinates import Bases, coordinates, identities
from kfjlt_jax.multilinear.modes import Shape, replaced, without
from kfjlt_jax.multilinear.subspace import along

_POWER_STEPS = 2  # on one unfolding: the second costs no pass over a dense tensor
_MOST_SWEEPS = 40


def search(
    ranks: Shape,
    kept: Shape,
    key: jax.Array,
    source: Swept,
    init: Bases,
    signal: jax.Array | None = None,
) -> Model:
    """A wider model, led by nearly the best one of these `ranks`. The `kept` modes have no basis.

    If `init` holds any bases, they are the start, and no sketch is made.
    Outside a trace each stage is a program of its own, and the `source` may read on the host.
    Where it is all one program, the `signal` of Ctrl-C ends that.
    """
    widths = source.widths(ranks)
    if widths == source.shape:
        whole = source.unfolding(identities(widths), 0)
        return _of_whole(ranks, kept, widths, whole, source.total, init)
    model, signs = drawn(source.shape, widths, kept, source.dtype, key)
    if warm := bool(init):
        model = started_from(init, model)
    route = source.route(widths)
    last = model.cut(route)[-1]
    route = (*without(route, route.index(last)), last)
    if not warm:
        model = model.with_basis(last, source.start(last, model.bases[last], signs))

    def sweep(model: Model, number: jax.Array) -> tuple[Model, jax.Array]:
        """Two passes: one projects the last mode for all the others, and one moves the last."""
        held = source.holding(model.bases, last)
        compile_ahead(_rehearse, (ranks, route, warm), held, signs, model, number)
        model, gain = _move_others(ranks, route, warm, held, signs, model, number)
        del held
        unfolding = source.unfolding(model.bases, last)
        model, done = _move_last(ranks, route, unfolding, source.total, model, gain)
        return model, done if signal is None else done | halted(signal, number)

    return repeat(sweep, model, _MOST_SWEEPS)


def _rehearse(
    call: Callable[..., Any], ranks: Shape, route: Shape, warm: bool, held: Source, *rest: Any
) -> None:
    """The two long programs of a sweep, on shapes alone."""
    model, gain = call(_move_others, ranks, route, warm, held, *rest)
    basis, others = model.bases[route[-1]], without(model.core.shape, route[-1])
    unfolding = Formed(basis.update(shape=(basis.shape[1], math.prod(others))), held.scale)
    call(_move_last, ranks, route, unfolding, held.total, model, gain)


@functools.partial(Quick, static=3)
def _of_whole(
    ranks: Shape, kept: Shape, shape: Shape, whole: Unfolding, total: jax.Array, init: Bases
) -> Model:
    """With no mode cut, the core is the tensor, and nothing is drawn."""
    tensor = model_from(whole, identities(shape), 0).core
    model = started_from(init, as_its_own(tensor, [k for k in range(len(shape)) if k not in kept]))
    core = coordinates(model.core, model.matrices) if init else model.core
    starts = [as_given] if init else [by_hosvd, mixed]
    return best_arranged(Model(core, model.bases), Goal(ranks, total), starts)[0]


def probes(core: jax.Array, ranks: Shape, mode: int) -> jax.Array:
    """The unit rows by which a power step multiplies a mode's unfolding."""
    spare = jnp.arange(core.shape[mode])[:, None] >= ranks[mode]
    seen = inside(without(core.shape, mode), without(ranks, mode)).reshape(1, -1) | spare
    return unit_rows(jnp.where(seen, unfolded(core, mode), 0))


def beside(rows: jax.Array, basis: jax.Array) -> jax.Array:
    """What is left of `rows` outside of `basis`."""
    return rows - matmul(along(rows, basis), basis)


def _power_steps(unfolding: Unfolding, model: Model, ranks: Shape, mode: int) -> Shed:
    """The model with a better basis for one mode, and about the squared error that this sheds."""

    def step(carry: tuple[Model, jax.Array], _: None) -> tuple[tuple[Model, jax.Array], None]:
        core, bases = carry[0]
        pulled = unfolding.pull(probes(core, ranks, mode))
        bases = replaced(bases, mode, stepped(bases[mode], pulled))
        return (model_from(unfolding, bases, mode), pulled), None

    (moved, pulled), _ = lax.scan(step, (model, model.bases[mode]), length=_POWER_STEPS)
    return moved, squares(beside(pulled[: ranks[mode]], model.bases[mode]))


def _started(held: Source, modes: list[int], signs: jax.Array, model: Model) -> Model:
    """A core, and bases for the `modes` that still have random ones, from a sketch of each."""
    (first, *rest), bases = modes, model.bases
    for mode in rest:
        bases = replaced(bases, mode, held.start(mode, bases[mode], signs))
    unfolding = held.unfolding(bases, first)
    if not model.is_whole(first):
        bases = replaced(bases, first, strongest(STEPS_ON_PROJECTION, unfolding, bases[first]))
    return model_from(unfolding, bases, first)


@functools.partial(Quick, static=3)
def _move_others(
    ranks: Shape,
    route: Shape,
    warm: bool,
    held: Source,
    signs: jax.Array,
    model: Model,
    number: jax.Array,
) -> Shed:
    """A sweep up to its last mode, which is `held`, and the gain. The first makes the start."""
    others, gain = model.cut(route[:-1]), jnp.zeros_like(held.total)

    def started() -> Model:
        modes = others or [route[0]]
        if warm:
            return model_from(held.unfolding(model.bases, modes[0]), model.bases, modes[0])
        return roughly_arranged(_started(held, modes, signs, model), ranks)

    model = lax.cond(number == 0, started, lambda: model)
    for mode in others:
        model, own = _power_steps(held.unfolding(model.bases, mode), model, ranks, mode)
        gain += own
    return model, gain


@functools.partial(Quick, static=2)
def _move_last(
    ranks: Shape,
    route: Shape,
    unfolding: Unfolding,
    total: jax.Array,
    model: Model,
    gain: jax.Array,
) -> tuple[Model, jax.Array]:
    """The rest of a sweep, from its last `unfolding` and the `gain` so far. And whether to stop."""
    model, own = _power_steps(unfolding, model, ranks, route[-1])
    model, within = best_arranged(model, Goal(ranks, total, FINE))
    left = (gain + own + within) * to_come(model.core, ranks, model.cut(route))
    return model, Goal(ranks, total).is_met(model.core, left)
