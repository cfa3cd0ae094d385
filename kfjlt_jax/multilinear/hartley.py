"""Mixing: random signs and a real transform, of a whole tensor or of a few rows.

Each mode is folded into short axes and gets a Hartley transform along each, as a matrix product.
That is O(N log N), keeps real data real, and runs at the speed of matrix products on any device.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.cpu import by_platform
from kfjlt_jax._jax.export import tagged
from kfjlt_jax._numerics import contract, matmul, scaled
from kfjlt_jax.multilinear.basis import Matrix, ModeBasis
from kfjlt_jax.multilinear.modes import Factors, without

# Beyond this length a transform's arithmetic costs more than a second pass over memory.
_LONGEST_AXIS = 96
_MOST_PADDING = 0.02
# A mode this short is mixed with a few rows in one product, by its whole matrix.
_WHOLE_MATRIX = 512
_FEWEST_SLABS = 4  # larger slabs would themselves fill the memory that they are to save


@functools.cache
def axes_of(size: int) -> tuple[int, ...]:
    """The fewest short axes whose product is `size`, or a little more."""
    if size <= _LONGEST_AXIS:
        return (size,)
    options = ((*axes_of(-(-size // last)), last) for last in range(2, _LONGEST_AXIS + 1))
    return min(
        options,
        key=lambda axes: (
            len(axes),
            max(math.prod(axes) - size * (1 + _MOST_PADDING), 0),
            sum(axes) + 4 * _LONGEST_AXIS * (math.prod(axes) / size - 1),
        ),
    )


def _hartley(size: int) -> np.ndarray:
    """The unitary Hartley matrix, which is symmetric and so its own inverse."""
    angles = 2 * np.pi / size * np.outer(np.arange(size), np.arange(size))
    return (np.cos(angles) + np.sin(angles)) / size**0.5


def _transform(x: jax.Array, axes: Sequence[int]) -> jax.Array:
    """Transform the trailing `axes` of flat data. Each product moves its axis to the front."""
    for size in reversed(axes):
        x = contract(jnp.asarray(_hartley(size), x.dtype), x.reshape(-1, size), (1,), (1,))
    return x


@tagged("Folded")
class Folded(NamedTuple):
    """One long mode's mixing, for a few rows at a time."""

    signs: jax.Array

    def _transform(self, rows: jax.Array) -> jax.Array:
        axes = axes_of(len(self.signs))
        padded = jnp.pad(rows, ((0, 0), (0, math.prod(axes) - rows.shape[1])))
        return _transform(padded, axes).reshape(padded.shape[::-1]).T

    def into(self, rows: jax.Array) -> jax.Array:
        return self._transform(scaled(rows, self.signs[None]))

    def out_of(self, rows: jax.Array) -> jax.Array:
        return scaled(self._transform(rows)[:, : len(self.signs)], self.signs[None])


def mixer(signs: jax.Array, basis: jax.Array | None, dtype: np.dtype) -> ModeBasis:
    """What `mix_tensor` does to one mode, after its projection on `basis` if there is one."""
    axes = axes_of(len(signs))
    if basis is None and math.prod(axes) > _WHOLE_MATRIX:
        return Folded(signs)
    transform = functools.reduce(np.kron, map(_hartley, axes))[:, : len(signs)]
    matrix = (jnp.asarray(transform, signs.dtype) * signs[None]).astype(dtype)
    return Matrix(matrix if basis is None else matmul(matrix, basis))


def _mix_whole(values: jax.Array, signs: Factors, axes: Sequence[tuple[int, ...]]) -> jax.Array:
    for mode, sign in enumerate(signs):
        values = scaled(values, jnp.expand_dims(sign, without(range(values.ndim), mode)))
    shape = [math.prod(a) for a in axes]
    padding = [(0, padded - n, 0) for padded, n in zip(shape, values.shape, strict=True)]
    values = lax.pad(values, jnp.zeros((), values.dtype), padding)
    return _transform(values, [n for a in axes for n in a if n > 1]).reshape(shape)


def _mix_by_slabs(values: jax.Array, signs: Factors, axes: Sequence[tuple[int, ...]]) -> jax.Array:
    """`_mix_whole` in two large buffers. For a chain of them, XLA often sets aside three."""
    (count, *within), size = axes[0], math.prod(axes[0])
    rows = np.minimum(np.arange(size), len(values) - 1).reshape(count, -1)
    first = jnp.pad(signs[0], (0, size - len(values))).reshape(count, -1)

    def mix_slab(slab: tuple[jax.Array, jax.Array]) -> jax.Array:
        taken = values.at[slab[0]].get(mode="promise_in_bounds")
        return _mix_whole(taken, (slab[1], *signs[1:]), [tuple(within), *axes[1:]])

    slabs = lax.map(mix_slab, (rows, first))
    mixed = matmul(jnp.asarray(_hartley(count), values.dtype), slabs.reshape(count, -1))
    return mixed.reshape(size, *slabs.shape[2:])


def mix_tensor(values: jax.Array, signs: Factors, large: bool) -> jax.Array:
    """Multiply each mode by its `signs`, pad it and transform it."""
    axes = [axes_of(n) for n in values.shape]
    by_slabs, whole = (functools.partial(f, axes=axes) for f in (_mix_by_slabs, _mix_whole))
    if large and axes[0][0] >= _FEWEST_SLABS:
        return by_platform(values, signs, cpu=by_slabs, accelerator=whole)
    return whole(values, signs)
