"""Sums of outer products of two arrays, and the same as CP tensors."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax.structured import CP

Shape = tuple[int, ...]


class Term(NamedTuple):
    """`(left * right).sum(0)`. Each side has every axis of the result, in full or of length 1."""

    left: jax.Array
    right: jax.Array

    @property
    def shape(self) -> Shape:
        return jnp.broadcast_shapes(self.left.shape[1:], self.right.shape[1:])

    def each(self, f: Callable[[jax.Array], jax.Array]) -> "Term":
        return Term(f(self.left), f(self.right))

    def reshaped(self, shape: Shape) -> "Term | None":
        """None if a new axis would join entries of one side with entries of the other."""
        sides = [side.shape[1:] for side in self]
        ends = itertools.accumulate(self.shape, operator.mul)
        axes = [(tuple(own[k] > 1 for own in sides), end) for k, end in enumerate(ends)]
        axes = [axis for axis, n in zip(axes, self.shape, strict=True) if n > 1]
        runs = [list(run)[-1] for _, run in itertools.groupby(axes, operator.itemgetter(0))]
        new_ends = list(itertools.accumulate(shape, operator.mul))
        if any(end not in new_ends for _, end in runs):
            return None

        def side(k: int) -> jax.Array:
            held = (next((has[k] for has, end in runs if own <= end), False) for own in new_ends)
            sizes = (n if has else 1 for n, has in zip(shape, held, strict=True))
            return self[k].reshape(self[k].shape[0], *sizes)

        return Term(side(0), side(1))

    @property
    def _vector_axes(self) -> list[int | None]:
        """The longest axis that each side has alone. It gives that mode's factor."""
        sides = [side.shape[1:] for side in self]
        alone = (
            [k for k, n in enumerate(own) if n > other[k]] for own, other in (sides, sides[::-1])
        )
        return [max(axes, key=self.shape.__getitem__, default=None) for axes in alone]

    @property
    def components(self) -> Shape:
        """A component for each summand and each index of the other axes, which are one-hot."""
        sizes = (1 if k in self._vector_axes else n for k, n in enumerate(self.shape))
        return self.left.shape[0], *sizes

    def to_cp(self) -> CP:
        grid, dtype = self.components, self.left.dtype
        weights, factors = jnp.ones(math.prod(grid), dtype), {}
        for side, axis in zip(self, self._vector_axes, strict=True):
            if axis is None:
                weights *= jnp.broadcast_to(side, grid).ravel()
            else:
                vectors = jnp.swapaxes(side[None], 0, axis + 2)
                n = self.shape[axis]
                factors[axis] = jnp.broadcast_to(vectors, (n, *grid)).reshape(n, -1)
        for axis, n in enumerate(self.shape):
            if axis not in factors:
                indices = jax.lax.broadcasted_iota(np.int32, grid, axis + 1).ravel()
                factors[axis] = jax.nn.one_hot(indices, n, dtype=dtype, axis=0)
        return CP(weights, [factors[axis] for axis in range(len(self.shape))])
