"""A dense tensor on one device or on a mesh."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._numerics import scaled
from kfjlt_jax.hooi.model import Model, squares, stepped, unfolded
from kfjlt_jax.hooi.sources.base import Formed
from kfjlt_jax.hooi.widths import unfolding_size, widened
from kfjlt_jax.multilinear.coordinates import (
    Bases,
    Slice,
    fold_slabs,
    lean_coordinates,
    power_step,
    slab_mode,
)
from kfjlt_jax.multilinear.modes import Factors, Shape, replaced, without
from kfjlt_jax.multilinear.products import contract
from kfjlt_jax.structured import mode_products

# Shares of the tensor, which together keep the extra memory under half of it: the largest product,
# an unfolding, of which there may be a transposed copy, and the core, of which there are several.
_ROOM, _UNFOLDING, _CORE = 0.28, 1 / 8, 1 / 24
_SMALL = 2**17  # entries that are not worth saving

_STATIC = {"static": True}


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Dense:
    """A `Source`. The modes that are `held` are projected already."""

    values: jax.Array
    scale: jax.Array
    total: jax.Array
    held: tuple[int, ...] = dataclasses.field(default=(), metadata=_STATIC)

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def _room(self) -> float:
        return max(_ROOM * self.values.size, _SMALL)

    def widths(self, ranks: Shape) -> Shape:
        def affordable(widths: Shape) -> bool:
            cut = (k for k, n in enumerate(self.shape) if widths[k] < n)
            largest = max((unfolding_size(self.shape, widths, k) for k in cut), default=0)
            needed = max(largest / _UNFOLDING, math.prod(widths) / _CORE)
            return max(largest, math.prod(widths)) <= _SMALL or needed <= self.values.size

        return widened(self.shape, ranks, affordable)

    def route(self, widths: Shape) -> list[int]:
        """The mode that shrinks most comes last, so that the others can share its product."""
        return sorted(range(len(widths)), key=lambda k: self.shape[k] / widths[k])

    def sketched(self, bases: Factors) -> Factors:
        """Each mode in turn takes a power step on the Kronecker sketch of the modes before it.

        A sketch of all the other modes would weigh the components unevenly, and drop some for good.
        """
        source, route = self, self.route(tuple(map(len, bases)))
        for mode in reversed([k for k in route if len(bases[k]) < self.shape[k]][1:]):
            if (smaller := source.holding(mode, bases[mode])) is source:
                break
            # Divided only after the product, the squares would overflow or vanish.
            pulled = source._power_step(scaled(smaller.values, 1 / self.scale), mode)
            bases, source = replaced(bases, mode, stepped(bases[mode], pulled)), smaller
        return bases

    def _power_step(self, inside: jax.Array, mode: int) -> jax.Array:
        return power_step(self.values, inside, mode)

    def holding(self, mode: int, basis: jax.Array) -> "Dense":
        size = self.values.size // self.shape[mode] * len(basis)
        if size > self._room and not self.held:
            return self
        values = self._projected({mode: basis})
        return dataclasses.replace(self, values=values, held=(*self.held, mode))

    def unfolding(self, bases: Factors, mode: int) -> Formed:
        others = {k: basis for k, basis in enumerate(bases) if k not in (mode, *self.held)}
        return Formed(unfolded(self._projected(others), mode), self.scale)

    def _projected(self, bases: Bases) -> jax.Array:
        return lean_coordinates(self.values, bases, math.inf if self.held else self._room)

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

    split: tuple[int, ...] = dataclasses.field(default=(), metadata=_STATIC)

    def route(self, widths: Shape) -> list[int]:
        return sorted(super().route(widths), key=lambda k: k not in self.split)

    def holding(self, mode: int, basis: jax.Array) -> Dense:
        return self if mode in self.split else super().holding(mode, basis)

    def unfolding(self, bases: Factors, mode: int) -> Formed:
        others = {k: basis for k, basis in enumerate(bases) if k not in (mode, *self.held)}
        return Formed(unfolded(self._everywhere(self._projected(others)), mode), self.scale)

    def _power_step(self, inside: jax.Array, mode: int) -> jax.Array:
        others = without(range(inside.ndim), mode)
        return self._everywhere(contract(inside.conj(), self.values, others, others))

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
