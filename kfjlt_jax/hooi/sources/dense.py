"""A dense tensor on one device or on a mesh."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import scaled
from kfjlt_jax.hooi.model import Model, squares, stepped, unfolded
from kfjlt_jax.hooi.sources.base import OVERSAMPLING, Formed, strongest
from kfjlt_jax.hooi.widths import by_shrinking, unfolding_size, widened
from kfjlt_jax.multilinear.coordinates import (
    Bases,
    Slice,
    coordinates,
    fold_slabs,
    slab_mode,
)
from kfjlt_jax.multilinear.folding import folded_fibres
from kfjlt_jax.multilinear.modes import Factors, Shape, replaced, without
from kfjlt_jax.multilinear.products import contract
from kfjlt_jax.structured import mode_products

# Shares of the tensor, which together keep the extra memory under half of it: the largest product,
# an unfolding, of which there may be a transposed copy, and the core, of which there are several.
_ROOM, _UNFOLDING, _CORE = 0.28, 1 / 8, 1 / 24
# Ranks too large for those shares may take this much more for spare directions, which save sweeps.
_GROWTH = 1.5
_SMALL = 2**17  # entries that are not worth saving


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Dense:
    """A `Source`. The modes that are `held` are projected already."""

    values: jax.Array
    scale: jax.Array
    total: jax.Array
    held: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)

    @property
    def shape(self) -> Shape:
        return self.values.shape

    def widths(self, ranks: Shape) -> Shape:
        def needed(widths: Shape) -> float:
            """The size of a tensor in whose memory these widths are modest."""
            cut = (k for k, n in enumerate(self.shape) if widths[k] < n)
            largest = max((unfolding_size(self.shape, widths, k) for k in cut), default=0)
            core = math.prod(widths)
            return max(largest / _UNFOLDING, core / _CORE) * (max(largest, core) > _SMALL)

        most = max(self.values.size, _GROWTH * needed(ranks))
        return widened(self.shape, ranks, lambda widths: needed(widths) <= most)

    def route(self, widths: Shape) -> Shape:
        return by_shrinking(self.shape, widths)

    def start(self, mode: int, guess: jax.Array, signs: jax.Array) -> jax.Array:
        return strongest(self.sketch(mode, len(guess), signs), guess)

    def sketch(self, mode: int, width: int, signs: jax.Array) -> Formed:
        """A small stand-in for a mode's unfolding, in which to seek so many directions."""
        count, n = OVERSAMPLING * width, self.shape[mode]
        if self.held and self.values.size <= 4 * count * n:  # a sketch would save next to nothing
            return Formed(unfolded(self.values, mode), self.scale)
        if not self.held:
            count = min(count, max(int(_UNFOLDING * self.values.size), _SMALL) // n)
        return Formed(folded_fibres(self.values, mode, count, signs), self.scale)

    def holding(self, mode: int, basis: jax.Array) -> "Dense":
        size = self.values.size // self.shape[mode] * len(basis)
        if size > max(_ROOM * self.values.size, _SMALL):
            return self
        values = self._projected({mode: basis})
        return dataclasses.replace(self, values=values, held=(*self.held, mode))

    def unfolding(self, bases: Factors, mode: int) -> Formed:
        others = {k: basis for k, basis in enumerate(bases) if k not in (mode, *self.held)}
        return Formed(unfolded(self._projected(others), mode), self.scale)

    def _projected(self, bases: Bases) -> jax.Array:
        return coordinates(self.values, bases, math.inf if self.held else _ROOM)

    def residual(self, model: Model) -> jax.Array:
        mode = slab_mode(self.shape)
        others = without(range(len(self.shape)), mode)

        def add(total: jax.Array, cut: Slice, _: jax.Array, new: jax.Array) -> jax.Array:
            bases = replaced(model.bases, mode, cut(model.bases[mode], 1))
            gap = difference(cut(self.values, mode), self.scale, Model(model.core, bases))
            return total + squares(jnp.where(jnp.expand_dims(new, others), gap, 0))

        return fold_slabs(self.values, mode, add, jnp.zeros_like(self.total))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Sharded(Dense):
    """Nothing is reshaped or sliced. The `split` modes are summed last, when little is left."""

    split: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)

    def route(self, widths: Shape) -> Shape:
        return tuple(sorted(super().route(widths), key=lambda k: k not in self.split))

    def holding(self, mode: int, basis: jax.Array) -> Dense:
        return self if mode in self.split else super().holding(mode, basis)

    def unfolding(self, bases: Factors, mode: int) -> Formed:
        others = {k: basis for k, basis in enumerate(bases) if k not in (mode, *self.held)}
        return Formed(unfolded(self._everywhere(self._projected(others)), mode), self.scale)

    def start(self, mode: int, guess: jax.Array, signs: jax.Array) -> jax.Array:
        """Slabs would cross devices, so this is one power step on the tensor itself."""
        others, unit = without(range(len(self.shape)), mode), 1 / self.scale
        inside = scaled(self._projected({mode: guess}), unit)
        pulled = self._everywhere(contract(inside.conj(), self.values, others, others))
        return stepped(guess, pulled)

    def _everywhere(self, product: jax.Array) -> jax.Array:
        # Without the barrier the product itself is replicated, by gathering the tensor.
        return replicated(lax.optimization_barrier(product), self.values)

    def _projected(self, bases: Bases) -> jax.Array:
        tensor, bases = self.values, replicated(bases, self.values)
        for late in (False, True):
            matrices = {k: b.conj() for k, b in bases.items() if (k in self.split) == late}
            tensor = mode_products(tensor, matrices)
        return tensor

    def residual(self, model: Model) -> jax.Array:
        return squares(difference(self.values, self.scale, replicated(model, self.values)))


def difference(tensor: jax.Array, scale: jax.Array, model: Model) -> jax.Array:
    formed = mode_products(model.core, {k: basis.T for k, basis in enumerate(model.bases)})
    return scaled(tensor, 1 / scale) - formed
