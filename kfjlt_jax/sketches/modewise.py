"""One sketch for each mode, which keeps a tensor a tensor."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.keys import for_each_key
from kfjlt_jax._jax.promotion import promoting
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import einsum
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.checks import as_key, as_shape, check_choice
from kfjlt_jax.kronecker import kron_columns, kron_rows
from kfjlt_jax.sketches.base import (
    ShapeLike,
    Sketch,
    mode_columns,
)
from kfjlt_jax.sketches.calls import batch_shape, mode_images, sketch_factors
from kfjlt_jax.sketches.columns import add_columns
from kfjlt_jax.sketches.family import Shape
from kfjlt_jax.sketches.fourier import TRANSFORMS, kfjlt
from kfjlt_jax.sketches.projection import random_projection
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import CP, Kron, Tucker
from kfjlt_jax.transforms.distributions import DISTRIBUTIONS
from kfjlt_jax.transforms.layout import stored
from kfjlt_jax.transforms.matrices import padded_length


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Modewise(Sketch):
    """The sketch that `modewise` makes."""

    key: jax.Array
    shape: Shape = dataclasses.field(metadata=STATIC)
    m: Shape = dataclasses.field(metadata=STATIC)
    kind: str = dataclasses.field(metadata=STATIC)

    @property
    def in_shape(self) -> Shape:
        return self.shape

    @property
    def out_shape(self) -> Shape:
        return self.m

    def _modes(self) -> list[Sketch]:
        keys = for_each_key(lambda key: jax.random.split(key, len(self.shape)), self.key)
        return [_mode_map(*a, self.kind) for a in zip(keys, self.shape, self.m, strict=True)]

    def _by_shrinkage(self) -> list[int]:
        """The modes, with those that shrink most first, so that the rest have less to do."""
        return sorted(range(len(self.shape)), key=lambda k: self.m[k] / self.shape[k])

    def _dense(self, x: jax.Array) -> jax.Array:
        maps = self._modes()
        for k in self._by_shrinkage():
            axis = k - len(maps)
            x = jnp.moveaxis(maps[k]._dense(jnp.moveaxis(x, axis, -1)), -1, axis)
        return x

    def _matmul(self, A: jax.Array) -> jax.Array:
        maps = self._modes()
        for k in self._by_shrinkage():
            moved = stored(jnp.moveaxis(A, k, 0)) if k else A
            rows = maps[k]._matmul(moved.reshape(len(moved), math.prod(moved.shape[1:])))
            A = jnp.moveaxis(rows.reshape(len(rows), *moved.shape[1:]), 0, k)
        return A

    def _sharded(self, x: jax.Array, blocks: Shape) -> jax.Array:
        # Each block of a cut mode is mapped alone, and the sum over blocks waits until the tensor
        # is small. A mode that this would enlarge is summed at once, after all the others.
        maps, dtype, rank = self._modes(), real_dtype(x.dtype), x.ndim
        waits = [b == 1 or b * m <= n for b, m, n in zip(blocks, self.m, self.shape, strict=True)]
        for k in sorted(self._by_shrinkage(), key=lambda k: not waits[k]):
            axis, parts = k - len(maps), blocks[k] if waits[k] else 1
            A = maps[k]._matrix(dtype).reshape(self.m[k], parts, -1)
            x = jnp.moveaxis(x, axis, -1)
            x = promoting(einsum)("...pj,ipj->p...i", x.reshape(*x.shape[:-1], *A.shape[1:]), A)
            x = jnp.moveaxis(x, -1, axis)
        return jnp.sum(x, axis=tuple(range(x.ndim - rank)))

    def _kron(self, x: Kron) -> jax.Array:
        y = Kron([S._dense(f) for S, f in zip(self._modes(), x.factors, strict=True)])
        return y.to_dense().reshape(*batch_shape(x), *self.m)

    def _khatri_rao(self, factors: Sequence[jax.Array]) -> jax.Array:
        return kron_columns(mode_images(self, factors)).reshape(*self.m, -1)

    def _cp(self, x: CP) -> jax.Array:
        return sketch_factors(self, x).to_dense()

    def _tucker(self, x: Tucker) -> jax.Array:
        return sketch_factors(self, x).to_dense()

    def _sparse(self, x: Sparse) -> jax.Array:
        columns, order = mode_columns(self, x), len(self.m)
        y = add_columns(x, order, lambda i: kron_rows(columns(i).factors), math.prod(self.m))
        return y.reshape(*x.shape[:-order], *self.m)


def _mode_map(key: jax.Array, n: int, m: int, kind: str) -> Sketch:
    if kind in DISTRIBUTIONS:
        return random_projection(key, n, m, dist=kind)
    return kfjlt(key, n, m, transform=kind)


def modewise(
    key: jax.Array, shape: ShapeLike, m: int | Sequence[int], *, kind: str = "gaussian"
) -> Sketch:
    """The modewise embedding A₁ ⊗ … ⊗ A_d of Iwen, Needell, Rebrova and Zare.

    It maps `shape` to the tuple `m`, and a `Kron`, `CP` or `Tucker` to a smaller one. `kind` is a
    `dist` of `random_projection`, at O(Σ mₖnₖ) for a Kronecker vector, or a `transform` of `fjlt`,
    at O(Σ nₖ log nₖ) and without replacement.

    >>> S = modewise(jax.random.key(0), (30, 40), (3, 4))
    >>> S(jnp.ones((30, 40))).shape
    (3, 4)
    """
    key, shape, m = as_key(key), as_shape(shape), as_shape(m, "m")
    kind = check_choice(kind, "kind", DISTRIBUTIONS + TRANSFORMS)
    if len(m) != len(shape):
        raise ValueError(
            f"m must be a tuple with one size for each mode of {shape}, got {m}. "
            f"Pass {len(shape)} sizes."
        )
    for n, rows in zip(shape, m, strict=True):
        if kind in TRANSFORMS and rows > padded_length(kind, n):
            raise ValueError(
                f"kind={kind!r} samples without replacement, so m must be at most the shape "
                f"{shape} in each mode, got {m}. Use fewer rows, or kind='gaussian'."
            )
        _mode_map(key, n, rows, kind)  # raises if a size is out of range
    return Modewise(key, shape, m, kind)
