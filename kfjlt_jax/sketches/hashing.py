"""Sketches that add each entry, with a random sign, to one bucket: CountSketch, TensorSketch."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from kfjlt_jax._jax.cpu import fenced
from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._jax.promotion import product, times
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.checks import as_key
from kfjlt_jax.sketches.base import (
    RowSketch,
    ShapeLike,
    Sketch,
    VectorSketch,
    checked_sizes,
)
from kfjlt_jax.sketches.columns import add_hashed, split_indices
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import Kron
from kfjlt_jax.transforms.distributions import random_hashes, split_modes
from kfjlt_jax.transforms.indexing import add_at, take
from kfjlt_jax.transforms.layout import per_row


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class CountSketch(VectorSketch):
    """The sketch that `count_sketch` makes."""

    def _dense(self, x: jax.Array, columns: bool = False) -> jax.Array:
        buckets, signs = random_hashes(self.key, self.shape, self.m, real_dtype(x.dtype))
        return add_at(times(x, per_row(signs, columns)), [buckets], (self.m,), columns)

    def _matmul(self, A: jax.Array) -> jax.Array:
        return self._dense(A, columns=True)

    def _sparse(self, x: Sparse) -> jax.Array:
        self._check_drawable(x.values.dtype)
        hashes = random_hashes(self.key, self.shape, self.m, real_dtype(x.values.dtype))
        buckets, signs = (take(h, split_indices(x, len(self.shape))[1]) for h in hashes)
        return add_hashed(x, len(self.shape), buckets, signs, self.m)


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class TensorSketch(RowSketch):
    """The sketch that `tensor_sketch` makes."""

    def _hashes(self, dtype: DTypeLike) -> tuple[list[jax.Array], list[jax.Array]]:
        buckets, signs = random_hashes(self.key, (sum(self.shape),), self.m, real_dtype(dtype))
        return split_modes(buckets, self.shape), split_modes(signs, self.shape)

    def _dense(self, x: jax.Array, columns: bool = False) -> jax.Array:
        buckets, signs = replicated(self._hashes(x.dtype), beside=x)
        joint = functools.reduce(lambda a, b: (a + b) % self.m, jnp.ix_(*buckets))
        flips = per_row(product(jnp.ix_(*signs)), columns)
        return add_at(times(x, flips), [joint], (self.m,), columns)

    def _matmul(self, A: jax.Array) -> jax.Array:
        return self._dense(A, columns=True)

    def _kron(self, x: Kron) -> jax.Array:
        # Adding buckets modulo m is a circular convolution of the factors' CountSketches.
        real = not jnp.iscomplexobj(x.factors[0])
        fft, ifft = (jnp.fft.rfft, jnp.fft.irfft) if real else (jnp.fft.fft, jnp.fft.ifft)
        spectra = (
            fenced(fft, add_at(times(f, signs), [buckets], (self.m,)))
            for f, buckets, signs in zip(x.factors, *self._hashes(x.factors[0].dtype), strict=True)
        )
        return fenced(ifft, product(spectra), self.m)

    def _sparse(self, x: Sparse) -> jax.Array:
        indices = split_indices(x, len(self.shape))[1]
        buckets, signs = (
            [take(h, [i]) for h, i in zip(hashes, indices, strict=True)]
            for hashes in self._hashes(x.values.dtype)
        )
        joint = functools.reduce(lambda a, b: (a + b) % self.m, buckets)
        return add_hashed(x, len(self.shape), joint, product(signs), self.m)


def count_sketch(key: jax.Array, shape: ShapeLike, m: int) -> Sketch:
    """CountSketch of the whole vector, from `shape` to `(m,)`: one ±1 in each column.

    It costs O(N), also for a structured input.

    >>> float(abs(count_sketch(jax.random.key(0), 100, 10).to_dense()).sum())
    100.0
    """
    return CountSketch(as_key(key), *checked_sizes(shape, m))


def tensor_sketch(key: jax.Array, shape: ShapeLike, m: int) -> Sketch:
    """TensorSketch, from `shape` to `(m,)`: a CountSketch of each mode, combined by FFT.

    It costs O(Σnₖ + d·m log m) for a Kronecker vector, O(Σnₖ + d·nnz) for a sparse one, and O(N)
    for a dense one.

    >>> tensor_sketch(jax.random.key(0), (5, 5, 5), 16)(Kron([jnp.ones(5)] * 3)).shape
    (16,)
    """
    return TensorSketch(as_key(key), *checked_sizes(shape, m))
