"""A dense tensor on one device or on a mesh."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import contract, scaled
from kfjlt_jax.hooi.model import Model, squares, stepped, unfolded
from kfjlt_jax.hooi.sources.base import (
    OVERSAMPLING,
    STEPS_ON_PROJECTION,
    STEPS_ON_TENSOR,
    Formed,
    strongest,
)
from kfjlt_jax.hooi.widths import NEGLIGIBLE, UNFOLDING, by_shrinking, dense_widths, product_room
from kfjlt_jax.kronecker import mode_products
from kfjlt_jax.multilinear.coordinates import (
    Bases,
    Slice,
    all_but,
    coordinates,
    fold_slabs,
    slab_mode,
)
from kfjlt_jax.multilinear.folding import folded_fibres
from kfjlt_jax.multilinear.modes import Factors, Shape, without
from kfjlt_jax.multilinear.subspace import along
from kfjlt_jax.tensors import dense

# Compiled quickly, this pass would not be vectorised.
_folded_fibres = bounded_jit(folded_fibres, static_argnums=(1, 2))


@functools.partial(Quick, static=1)
def _coordinates(share: float, tensor: jax.Array, bases: Bases) -> jax.Array:
    return coordinates(tensor, bases, share)


@functools.partial(Quick, static=2)
def _unfolded_in(mode: int, share: float, tensor: jax.Array, bases: Bases) -> jax.Array:
    return unfolded(coordinates(tensor, bases, share), mode)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Dense(dense.Dense):
    """A `Source`. Its `values` are in the bases that are `held` already."""

    held: Bases = dataclasses.field(default_factory=dict)

    def widths(self, ranks: Shape) -> Shape:
        return dense_widths(self.shape, ranks)

    def route(self, widths: Shape) -> Shape:
        return by_shrinking(self.shape, widths)

    def start(self, mode: int, guess: jax.Array, signs: jax.Array) -> jax.Array:
        steps = STEPS_ON_PROJECTION if self.held else STEPS_ON_TENSOR
        return strongest(steps, self._sketch(mode, len(guess), signs), guess)

    def _sketch(self, mode: int, width: int, signs: jax.Array) -> Formed:
        """A small stand-in for a mode's unfolding, in which to seek so many directions."""
        count, n = OVERSAMPLING * width, self.shape[mode]
        if self.held and self.values.size <= 4 * count * n:  # a sketch would save next to nothing
            return Formed(unfolded(self.values, mode), self.scale)
        if not self.held:
            count = min(count, max(int(UNFOLDING * self.values.size), NEGLIGIBLE) // n)
        return Formed(_folded_fibres(self.values, mode, count, signs), self.scale)

    def holding(self, bases: Factors, mode: int) -> "Dense":
        share, held = self._room(bases), {mode: bases[mode]}
        if len(bases[mode]) > share * self.shape[mode]:
            return self
        return dataclasses.replace(self, values=self._projected(held, share), held=held)

    def _projected(self, bases: Bases, share: float) -> jax.Array:
        return _coordinates(share, self.values, bases)

    def unfolding(self, bases: Factors, mode: int) -> Formed:
        share, others = self._room(bases), self._others(bases, mode)
        return Formed(_unfolded_in(mode, share, self.values, others), self.scale)

    def _room(self, bases: Factors) -> float:
        return product_room(self.shape, tuple(map(len, bases)))

    def _others(self, bases: Factors, mode: int) -> Bases:
        """What projects every other mode. One that is held may have turned within its span."""
        turns = {k: along(bases[k], basis) for k, basis in self.held.items()}
        return all_but(bases, mode) | turns

    def residual(self, model: Model) -> jax.Array:
        mode = slab_mode(self.shape)
        others = without(range(len(self.shape)), mode)

        def add(total: jax.Array, cut: Slice, _: jax.Array, new: jax.Array) -> jax.Array:
            gap = difference(cut(self.values, mode), self.scale, model.part(mode, cut))
            return total + squares(jnp.where(jnp.expand_dims(new, others), gap, 0))

        return fold_slabs(self.values, mode, add, jnp.zeros_like(self.total))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Sharded(Dense):
    """Nothing is reshaped or sliced. The `split` modes are summed last, when little is left."""

    split: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)

    def route(self, widths: Shape) -> Shape:
        return tuple(sorted(super().route(widths), key=lambda k: k not in self.split))

    def holding(self, bases: Factors, mode: int) -> Dense:
        return self if mode in self.split else super().holding(bases, mode)

    def unfolding(self, bases: Factors, mode: int) -> Formed:
        others = self._others(bases, mode)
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

    def _projected(self, bases: Bases, share: float = 1) -> jax.Array:
        """With no slabs, a product takes whatever `share` of the tensor it needs."""
        tensor, bases = self.values, replicated(bases, self.values)
        for late in (False, True):
            matrices = {k: b.conj() for k, b in bases.items() if (k in self.split) == late}
            tensor = mode_products(tensor, matrices)
        return tensor

    def residual(self, model: Model) -> jax.Array:
        return squares(difference(self.values, self.scale, replicated(model, self.values)))


def difference(tensor: jax.Array, scale: jax.Array, model: Model) -> jax.Array:
    return scaled(tensor, 1 / scale) - model.formed()
