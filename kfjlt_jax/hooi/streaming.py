"""Decompositions of a tensor that stays outside JAX, and is read in blocks."""

import functools
import math

import jax
import numpy as np

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax.hooi import sweeps, together
from kfjlt_jax.hooi.finder import Finder
from kfjlt_jax.hooi.model import Model, quickly_drawn, unfolded
from kfjlt_jax.hooi.sources.base import OVERSAMPLING, Formed, quickly_strongest
from kfjlt_jax.hooi.sources.blocks import Blocks
from kfjlt_jax.hooi.sources.dense import Dense
from kfjlt_jax.hooi.sources.resident import Resident
from kfjlt_jax.hooi.widths import by_shrinking, widened
from kfjlt_jax.multilinear.modes import Shape, replaced, without


class Streamed(Finder):
    """The `scale` and the `total` are known only after a search."""

    def __init__(self, key: jax.Array, blocks: Blocks) -> None:
        self._key, self._blocks, self.shape, self.dtype = key, blocks, blocks.shape, blocks.dtype

    def search(self, ranks: Shape) -> Model:
        """In memory a pass is cheap and arithmetic is not. On disk it is the other way round."""
        blocks = self._blocks
        if isinstance(blocks, Resident) and fits_in_turn(self.shape, ranks, blocks.room):
            model = _in_turn(self._key, blocks, ranks)
        else:
            model = together.search(self._key, blocks, ranks)
        self.scale, self.total = blocks.scale_and_total()
        return model

    def residual(self, model: Model) -> jax.Array:
        return self._blocks.residual(model, self.scale)


def fits_in_turn(shape: Shape, ranks: Shape, room: int) -> bool:
    """Whether there is `room` for the tensor with one mode projected, which a sweep holds."""
    widths = widened(shape, ranks)
    last = by_shrinking(shape, widths)[-1]
    return widths != shape and math.prod(replaced(shape, last, widths[last])) <= room


def _in_turn(key: jax.Array, blocks: Resident, ranks: Shape) -> Model:
    """`sweeps.iterate`, with its loop and its passes on the host."""
    widths = widened(blocks.shape, ranks)
    model, signs = quickly_drawn(blocks.shape, widths, blocks.dtype, key)
    route = by_shrinking(blocks.shape, widths)
    last = route[-1]
    count = min(OVERSAMPLING * widths[last], max(blocks.room // (4 * blocks.shape[last]), 1))
    sketch = blocks.sketch(last, count, signs)
    scale, total = blocks.scale_and_total()
    model = model.with_basis(last, quickly_strongest(Formed(sketch, scale), model.bases[last]))
    del sketch
    for number in range(sweeps.MOST_SWEEPS):
        held = Dense(blocks.coordinates({last: model.bases[last]}), scale, total, held=(last,))
        first = jax.device_put(np.bool_(number == 0))
        model, gain = _move_others(ranks, route, held, signs, model, first)
        del held
        rest = blocks.coordinates(dict(without(list(enumerate(model.bases)), last)))
        model, done = _move_last(ranks, route, rest, scale, total, model, gain)
        if jax.device_get(done):
            break
    return model


_move_others = Quick(sweeps.move_others, static=2)


@functools.partial(Quick, static=2)
def _move_last(
    ranks: Shape,
    route: Shape,
    rest: jax.Array,
    scale: jax.Array,
    total: jax.Array,
    model: Model,
    gain: jax.Array,
) -> tuple[Model, jax.Array]:
    unfolding, goal = Formed(unfolded(rest, route[-1]), scale), sweeps.Goal(ranks, total)
    model, _, left = sweeps.move_last(goal, route, unfolding, model, gain)
    return model, goal.is_met(model.core, left)
