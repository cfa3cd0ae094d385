"""Decompositions of a tensor that stays outside JAX, and is read in blocks."""

import functools
import math

import jax
import numpy as np

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax.hooi import sweeps, together
from kfjlt_jax.hooi.finder import Finder
from kfjlt_jax.hooi.model import Model, quickly_drawn, unfolded
from kfjlt_jax.hooi.sources.base import OVERSAMPLING, Formed, strongest
from kfjlt_jax.hooi.sources.blocks import Blocks
from kfjlt_jax.hooi.sources.dense import Dense
from kfjlt_jax.hooi.widths import by_shrinking, widened
from kfjlt_jax.multilinear.modes import Shape, replaced, without


class Streamed(Finder):
    """The `scale` and the `total` are known only after a search."""

    def __init__(self, key: jax.Array, blocks: Blocks) -> None:
        self._key, self._blocks, self.shape, self.dtype = key, blocks, blocks.shape, blocks.dtype

    def search(self, ranks: Shape) -> Model:
        """In memory a pass is cheap and arithmetic is not. On disk it is the other way round."""
        blocks, widths = self._blocks, widened(self.shape, ranks, lambda _: True)
        last = by_shrinking(self.shape, widths)[-1]
        held = math.prod(replaced(self.shape, last, widths[last]))
        if blocks.in_memory and widths != self.shape and held <= blocks.room:
            model = _in_turn(self._key, blocks, ranks, widths)
        else:
            model = together.search(self._key, blocks, ranks)
        self.scale, self.total = blocks.scale_and_total()
        return model

    def residual(self, model: Model) -> jax.Array:
        return self._blocks.residual(model, self.scale)


def _in_turn(key: jax.Array, blocks: Blocks, ranks: Shape, widths: Shape) -> Model:
    """`sweeps.iterate`, with its loop and its passes on the host."""
    model, signs = quickly_drawn(blocks.shape, widths, blocks.dtype, key)
    route = by_shrinking(blocks.shape, widths)
    last = route[-1]
    count = min(OVERSAMPLING * widths[last], max(blocks.room // (4 * blocks.shape[last]), 1))
    sketch = blocks.sketch(last, count, signs)
    scale, total = blocks.scale_and_total()
    start = _strongest(Formed(sketch, scale), model.bases[last])
    model = model._replace(bases=replaced(model.bases, last, start))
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


_strongest, _move_others = Quick(strongest), Quick(sweeps.move_others, static=2)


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
