"""HOOI that moves all modes together, for where passes cost more than directions do.

One pass gives the core and every mode's unfolding, so all modes move at once. Each then moves
toward the others' old bases, and two modes could swap their choices for ever. So a basis keeps its
old leading rows beside the new ones, as LOBPCG does, and HOOI on the core picks among them.
"""

import functools
import math

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._numerics import scaled
from kfjlt_jax.hooi.core import FINE, best_arranged
from kfjlt_jax.hooi.model import Model, drawn, squares, started_from, stepped, unfolded
from kfjlt_jax.hooi.sources.base import STEPS_ON_TENSOR, Formed, strongest
from kfjlt_jax.hooi.sources.blocks import Blocks, ByMode
from kfjlt_jax.hooi.stopping import Goal, to_come
from kfjlt_jax.hooi.sweeps import beside, probes
from kfjlt_jax.hooi.widths import unfolding_size, widened
from kfjlt_jax.kronecker import mode_products
from kfjlt_jax.multilinear.coordinates import Bases
from kfjlt_jax.multilinear.modes import Factors, Shape, without
from kfjlt_jax.multilinear.subspace import along

_MOST_ROUNDS = 20
# The forecast misses what the modes gain by each other's moves, so it must be smaller.
_ACCURACY = 5e-3


def search(key: jax.Array, blocks: Blocks, ranks: Shape, kept: Shape, init: Bases) -> Model:
    """As `sweeps.search`."""
    widths, formed = _layout(blocks.shape, ranks, blocks.room)
    model = drawn(blocks.shape, widths, kept, blocks.dtype, key).model
    cut = model.cut(range(len(widths)))
    unformed = tuple(k for k in cut if k not in formed)

    def pulled_in_a_pass(model: Model, ranks: Shape) -> ByMode:
        return blocks.pull(model.bases, _probes(ranks, unformed, model.core)) if unformed else {}

    def sketched() -> Factors:
        pulls = pulled_in_a_pass(model, widths)
        sketches = blocks.project(model.bases, formed)[1] if formed else {}
        return _from_sketches(model.bases, sketches, pulls, blocks.scale) if cut else model.bases

    bases = started_from(init, model).bases if init else sketched()
    for _ in range(_MOST_ROUNDS):
        core, parts = blocks.project(bases, formed)
        scale, total = blocks.scale, blocks.total
        model, pulls = _read(ranks, core, bases, parts, scale, total)
        del parts
        bases, done = _moved(ranks, model, pulls, pulled_in_a_pass(model, ranks), scale, total)
        if jax.device_get(done):
            break
    return model


def _layout(shape: Shape, ranks: Shape, room: int) -> tuple[Shape, list[int]]:
    """The widths, and the modes whose unfoldings fit. The others cost a second pass a round."""

    def sizes(widths: Shape) -> dict[int, int]:
        return {k: unfolding_size(shape, widths, k) for k, n in enumerate(shape) if widths[k] < n}

    def affordable(widths: Shape) -> bool:
        return math.prod(widths) + sum(sizes(widths).values()) <= room

    widths, formed = widened(shape, tuple(2 * r for r in ranks), affordable), []
    for mode, size in sorted(sizes(widths).items(), key=lambda item: item[1]):
        if (room := room - size) >= 0:
            formed.append(mode)
    return widths, formed


@functools.partial(Quick, static=2)
def _probes(ranks: Shape, modes: Shape, core: jax.Array) -> ByMode:
    return {mode: probes(core, ranks, mode) for mode in modes}


@Quick
def _from_sketches(bases: Factors, sketches: ByMode, pulls: ByMode, scale: jax.Array) -> Factors:
    """Each mode's strongest directions in its sketch by the others' random `bases`."""

    def start(mode: int, basis: jax.Array) -> jax.Array:
        if mode in sketches:
            sketch = Formed(unfolded(sketches[mode], mode), scale)
            return strongest(STEPS_ON_TENSOR, sketch, basis)
        return stepped(basis, pulls[mode]) if mode in pulls else basis

    return tuple(start(*own) for own in enumerate(bases))


@functools.partial(Quick, static=1)
def _read(
    ranks: Shape, core: jax.Array, bases: Factors, parts: ByMode, scale: jax.Array, total: jax.Array
) -> tuple[Model, ByMode]:
    """The best model in these `bases`, and its power step on each unfolding that was formed."""
    model, _ = best_arranged(Model(scaled(core, 1 / scale), bases), Goal(ranks, total, FINE))
    turns = {k: along(new, bases[k]) for k, new in model.matrices.items()}

    def pulled(mode: int) -> jax.Array:
        # The tests are turned back to the bases of the pass, since they are the smaller.
        tests = probes(model.core, ranks, mode).reshape(-1, *without(core.shape, mode))
        tests = mode_products(tests, {k + (k < mode): t.T for k, t in turns.items() if k != mode})
        return Formed(unfolded(parts[mode], mode), scale).pull(tests.reshape(len(tests), -1))

    return model, {mode: pulled(mode) for mode in parts}


@functools.partial(Quick, static=1)
def _moved(
    ranks: Shape,
    model: Model,
    pulls: ByMode,
    unscaled: ByMode,
    scale: jax.Array,
    total: jax.Array,
) -> tuple[Factors, jax.Array]:
    """The next bases, and whether they promise too little for another pass."""
    pulls = pulls | {mode: scaled(own, 1 / scale) for mode, own in unscaled.items()}
    bases, gain = list(model.bases), jnp.zeros_like(total)
    for mode, pulled in pulls.items():
        basis, rank = bases[mode], ranks[mode]
        gain += squares(beside(pulled[:rank], basis))
        # Twice, since the first leaves rounding errors that may outweigh what is new.
        new = beside(beside(pulled[: len(basis) - rank], basis[:rank]), basis[:rank])
        bases[mode] = stepped(basis, new)
    left = gain * (1 + to_come(model.core, ranks, list(pulls))) if pulls else gain
    return tuple(bases), Goal(ranks, total, _ACCURACY).is_met(model.core, left)
