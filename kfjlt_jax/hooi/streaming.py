"""Decompositions of a tensor that stays outside JAX, and is read in blocks."""

import jax

from kfjlt_jax._jax.placement import on_mesh
from kfjlt_jax.hooi import sweeps, together
from kfjlt_jax.hooi.finder import Finder
from kfjlt_jax.hooi.model import Model
from kfjlt_jax.hooi.sources.blocks import Blocks
from kfjlt_jax.hooi.sources.resident import Resident
from kfjlt_jax.multilinear.coordinates import Bases
from kfjlt_jax.multilinear.modes import Shape


class Streamed(Finder):
    """The `scale` and the `total` are known only after a search."""

    def __init__(self, key: jax.Array, blocks: Blocks) -> None:
        if on_mesh(key) and jax.sharding.get_abstract_mesh().empty:  # blocks are on no mesh either
            key = key.addressable_data(0)
        self._key, self._blocks, self.shape, self.dtype = key, blocks, blocks.shape, blocks.dtype

    def search(self, ranks: Shape, kept: Shape, init: Bases) -> Model:
        """In memory a pass is cheap and arithmetic is not. On disk it is the other way round."""
        blocks = self._blocks
        if isinstance(blocks, Resident) and blocks.can_hold(ranks):
            model = sweeps.search(ranks, kept, self._key, blocks, init)
        else:
            model = together.search(self._key, blocks, ranks, kept, init)
        self.scale, self.total = blocks.scale, blocks.total
        return model

    def residual(self, model: Model) -> jax.Array:
        return self._blocks.residual(model)
