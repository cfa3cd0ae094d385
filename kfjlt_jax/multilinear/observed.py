"""The entries of a tensor that a mask leaves, read with no copy of either."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.multilinear.chunks import Cut, chunked_pass, fold_chunks, unfolded
from kfjlt_jax.multilinear.modes import Shape
from kfjlt_jax.multilinear.products import norm, unit_and_total


class Observed(NamedTuple):
    """`values` where `mask` is true, and 0 elsewhere. With the scalar 1 it is the mask itself."""

    values: jax.Array
    mask: jax.Array

    @property
    def shape(self) -> Shape:
        return self.mask.shape

    def formed(self) -> jax.Array:
        return jnp.where(self.mask, self.values, 0)

    def chunks(self) -> Callable[[Cut], jax.Array]:
        return lambda cut: self._cut(cut).formed()

    def _cut(self, cut: Cut) -> "Observed":
        return Observed(*(cut(x.reshape(unfolded(self.shape))) if x.ndim else x for x in self))

    def sizes(self) -> tuple[jax.Array, jax.Array]:
        """The norm, and the number of observed entries."""
        size = norm(self.formed())
        return size, self.mask.sum(dtype=size.dtype)

    def sizes_by_chunks(self) -> tuple[jax.Array, jax.Array]:
        def add(sums: Any, cut: Cut, _: Any) -> Any:
            size, count = self._cut(cut).sizes()
            return jnp.hypot(sums[0], size), sums[1] + count

        zero = jnp.zeros((), real_dtype(self.values.dtype))
        return fold_chunks(self.shape, add, (zero, zero))


_sizes = chunked_pass(Observed.sizes_by_chunks, Observed.sizes)


@functools.partial(Quick, static=1)
def scale_total_and_share(sharded: bool, tensor: Observed) -> Any:
    """`products.scale_and_total` of the observed entries, and their share of all."""
    size, count = on_auto_axes(Observed.sizes if sharded else _sizes, tensor)
    return *unit_and_total(size), count / float(tensor.mask.size)
