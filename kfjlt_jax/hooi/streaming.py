"""HOOI for a tensor that is read in blocks, where passes cost more than directions do.

One pass gives the core and every mode's unfolding, so all modes move at once. Each then moves
toward the others' old bases, and two modes could swap their choices for ever. So a basis keeps its
old leading rows beside the new ones, as LOBPCG does, and HOOI on the core picks among them.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._numerics import binary_scale, scaled
from kfjlt_jax.hooi.finder import Finder
from kfjlt_jax.hooi.model import Model, drawn, squares, stepped, unfolded, unit_rows
from kfjlt_jax.hooi.sources.base import Formed
from kfjlt_jax.hooi.sources.blocks import Blocks, ByMode
from kfjlt_jax.hooi.sweeps import ACCURACY, Goal, arranged, beside, probes, still_to_gain
from kfjlt_jax.hooi.widths import unfolding_size, widened
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.multilinear.modes import Factors, Shape, without
from kfjlt_jax.multilinear.subspace import along
from kfjlt_jax.structured import mode_products

_MOST_ROUNDS = 20
# The gain that the next pass would bring is known here, and not only guessed, so it may be larger.
_ACCURACY = 5 * ACCURACY
_SKETCH_STEPS = 3  # power steps on each mode's sketch, which cost no pass


class Streamed(Finder):
    """The `scale` and the `total` are known only after a search."""

    def __init__(self, key: jax.Array, blocks: Blocks) -> None:
        self._key, self._blocks, self.shape, self.dtype = key, blocks, blocks.shape, blocks.dtype

    def _real(self, x: float) -> jax.Array:
        return jax.device_put(np.asarray(x, real_dtype(self._blocks.dtype)))

    def search(self, ranks: Shape) -> Model:
        blocks, (widths, formed) = self._blocks, self._layout(ranks)
        model = _drawn(blocks.shape, widths, blocks.dtype, self._key)
        cut = [k for k in range(len(widths)) if not model.is_whole(k)]
        unformed, gain = [k for k in cut if k not in formed], self._real(0)

        def pulled_in_a_pass(model: Model, fresh: bool) -> ByMode:
            tests = _probes(ranks, tuple(unformed), fresh, model.core)
            return blocks.pull(model.bases, tests) if unformed else {}

        pulls = pulled_in_a_pass(model, fresh=True)
        sketches = blocks.project(model.bases, formed)[1] if formed or not cut else {}
        self.scale = _scale(self._real(blocks.norm))
        self.total = self._real((blocks.norm / float(jax.device_get(self.scale))) ** 2)
        bases = _from_sketches(model.bases, sketches, pulls, self.scale)
        del sketches
        for _ in range(_MOST_ROUNDS):
            core, parts = blocks.project(bases, formed)
            model, pulls = _read(ranks, core, bases, parts, self.scale, self.total)
            del parts
            more = pulled_in_a_pass(model, fresh=False)
            bases, gain, done = _moved(ranks, model, pulls, more, gain, self.scale, self.total)
            if jax.device_get(done):
                break
        return model

    def residual(self, model: Model) -> jax.Array:
        return self._blocks.residual(model, self.scale)

    def _layout(self, ranks: Shape) -> tuple[Shape, list[int]]:
        """The widths, and the modes whose unfoldings fit. The others cost a second pass a round."""
        shape, room = self.shape, self._blocks.room

        def sizes(widths: Shape) -> dict[int, int]:
            cut = (k for k, n in enumerate(shape) if widths[k] < n)
            return {k: unfolding_size(shape, widths, k) for k in cut}

        def affordable(widths: Shape) -> bool:
            return math.prod(widths) + sum(sizes(widths).values()) <= room

        widths, formed = widened(shape, tuple(2 * r for r in ranks), affordable), []
        for mode, size in sorted(sizes(widths).items(), key=lambda item: item[1]):
            if (room := room - size) >= 0:
                formed.append(mode)
        return widths, formed


_scale = Quick(binary_scale)


@functools.partial(Quick, static=3)
def _drawn(shape: Shape, widths: Shape, dtype: np.dtype, key: jax.Array) -> Model:
    return drawn(key, shape, widths, dtype)


@functools.partial(Quick, static=3)
def _probes(ranks: Shape, modes: Shape, fresh: bool, core: jax.Array) -> ByMode:
    return {mode: probes(core, ranks, mode, fresh) for mode in modes}


@Quick
def _from_sketches(bases: Factors, sketches: ByMode, pulls: ByMode, scale: jax.Array) -> Factors:
    """Each mode's strongest directions in its sketch by the others' random `bases`."""

    def strongest(mode: int, basis: jax.Array) -> jax.Array:
        if mode not in sketches:
            return stepped(basis, pulls[mode]) if mode in pulls else basis
        sketch = Formed(unfolded(sketches[mode], mode), scale)

        def step(_: jax.Array, basis: jax.Array) -> jax.Array:
            return stepped(basis, sketch.pull(unit_rows(sketch.coordinates(basis))))

        return jax.lax.fori_loop(0, _SKETCH_STEPS, step, basis)

    return tuple(strongest(*own) for own in enumerate(bases))


@functools.partial(Quick, static=1)
def _read(
    ranks: Shape, core: jax.Array, bases: Factors, parts: ByMode, scale: jax.Array, total: jax.Array
) -> tuple[Model, ByMode]:
    """The best model in these `bases`, and its power step on each unfolding that was formed."""
    model = arranged(Model(scaled(core, 1 / scale), bases), Goal(ranks, total))
    turns = [along(new, old) for new, old in zip(model.bases, bases, strict=True)]

    def pulled(mode: int) -> jax.Array:
        # The tests are turned back to the bases of the pass, since they are the smaller.
        tests = probes(model.core, ranks, mode, False).reshape(-1, *without(core.shape, mode))
        tests = mode_products(tests, {k: t.T for k, t in enumerate(without(turns, mode), 1)})
        return Formed(unfolded(parts[mode], mode), scale).pull(tests.reshape(len(tests), -1))

    return model, {mode: pulled(mode) for mode in parts}


@functools.partial(Quick, static=1)
def _moved(
    ranks: Shape,
    model: Model,
    pulls: ByMode,
    unscaled: ByMode,
    earlier: jax.Array,
    scale: jax.Array,
    total: jax.Array,
) -> tuple[Factors, jax.Array, jax.Array]:
    """The next bases, what they promise to gain, and whether that is too little for a pass."""
    pulls = pulls | {mode: scaled(own, 1 / scale) for mode, own in unscaled.items()}
    bases, gain = list(model.bases), jnp.zeros_like(total)
    for mode, pulled in pulls.items():
        basis, rank = bases[mode], ranks[mode]
        gain += squares(beside(pulled[:rank], basis))
        # Twice, since the first leaves rounding errors that may outweigh what is new.
        new = beside(beside(pulled[: len(basis) - rank], basis[:rank]), basis[:rank])
        bases[mode] = stepped(basis, new)
    left = gain + still_to_gain(gain, earlier)
    return tuple(bases), gain, Goal(ranks, total).is_met(model.core, left, _ACCURACY)
