"""Sketches with independent entries: the random projection and the tensor random projection."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.keys import draws_batches_whole, for_each_key
from kfjlt_jax._jax.promotion import dot, product
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.checks import as_key, as_size, check_choice, check_fits
from kfjlt_jax.sketches.base import (
    RowSketch,
    ShapeLike,
    Sketch,
    VectorSketch,
    checked_sizes,
)
from kfjlt_jax.sketches.calls import batch_shape
from kfjlt_jax.sketches.columns import add_columns, looked_up
from kfjlt_jax.sketches.contraction import (
    contract_columns,
    contract_kron_rows,
    contract_rows,
    contract_sparse_rows,
)
from kfjlt_jax.sketches.family import Shape
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import Kron
from kfjlt_jax.transforms.distributions import DISTRIBUTIONS, random_entries, split_modes

# A generator that draws a batch whole gives a run of rows from the first one's key, so the runs
# are part of the matrix. Saved sketches depend on this size, in entries: it can never change.
_RUN = 2**21


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class RandomProjection(VectorSketch):
    """The sketch that `random_projection` makes."""

    dist: str = dataclasses.field(metadata=STATIC)

    def _rows(self, indices: jax.Array, dtype: DTypeLike) -> jax.Array:
        """Unscaled rows. Each has its own key, so most generators allow them to be cut anyhow."""

        def row(key: jax.Array, i: jax.Array) -> jax.Array:
            key = jax.random.fold_in(key, i)
            return random_entries(key, self.dist, self.shape, math.prod(self.shape), dtype)

        return for_each_key(jax.vmap(row, (None, 0)), self.key, indices)

    def _apply(
        self, contract: Callable[..., jax.Array], x: jax.Array | Sparse, dtype: DTypeLike
    ) -> jax.Array:
        rows = functools.partial(self._rows, dtype=real_dtype(dtype))
        scratch = _RUN if draws_batches_whole(self.key) else None
        return contract(x, rows, self.m, len(self.shape), scratch) * self.m**-0.5

    def _dense(self, x: jax.Array) -> jax.Array:
        return self._apply(contract_rows, x, x.dtype)

    def _matmul(self, A: jax.Array) -> jax.Array:
        return self._apply(contract_columns, A, A.dtype)

    def _sparse(self, x: Sparse) -> jax.Array:
        self._check_drawable(x.values.dtype)
        return self._apply(contract_sparse_rows, x, x.values.dtype)


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class TRP(RowSketch):
    """The sketch that `trp` makes."""

    dist: str = dataclasses.field(metadata=STATIC)
    repeats: int = dataclasses.field(metadata=STATIC)

    def _factors(self, dtype: DTypeLike) -> list[jax.Array]:
        """One matrix `(repeats·m, n_k)` for each mode."""
        shape = (self.repeats * self.m, sum(self.shape))
        check_fits(shape, dtype, "The TRP's factors", "Use fewer rows or repeats, or kf.kfjlt.")
        lengths = np.repeat(self.shape, self.shape)[None] if self.dist == "very_sparse" else 1
        draws = for_each_key(
            lambda key: random_entries(key, self.dist, shape, lengths, real_dtype(dtype)), self.key
        )
        return split_modes(draws, self.shape)

    def _add_repeats(self, y: jax.Array, axis: int = -1) -> jax.Array:
        axis %= y.ndim
        y = y.reshape(*y.shape[:axis], self.repeats, self.m, *y.shape[axis + 1 :])
        return jnp.sum(y, axis) * (self.repeats * self.m) ** -0.5

    def _dense(self, x: jax.Array) -> jax.Array:
        return self._sharded(x, (1,) * len(self.shape))

    def _sharded(self, x: jax.Array, blocks: Shape) -> jax.Array:
        return self._add_repeats(contract_kron_rows(x, self._factors(x.dtype), blocks))

    def _matmul(self, A: jax.Array) -> jax.Array:
        return self._dense(jnp.moveaxis(A, -1, 0)).T  # a matrix product reads either layout

    def _kron(self, x: Kron) -> jax.Array:
        pairs = zip(x.factors, self._factors_for(batch_shape(x), x.factors), strict=True)
        return self._add_repeats(product(dot(f, A.T) for f, A in pairs))

    def _khatri_rao(self, factors: Sequence[jax.Array]) -> jax.Array:
        matrices = self._factors_for(factors[0].shape[1:], factors)
        return self._add_repeats(product(map(dot, matrices, factors)), axis=0)

    def _factors_for(self, batch: Shape, inputs: Sequence[jax.Array]) -> list[jax.Array]:
        dtype, fix = inputs[0].dtype, "Use fewer repeats, or sketch the batch in parts."
        check_fits((*batch, self.repeats, self.m), dtype, "The TRP's repeats", fix, inputs)
        return self._factors(dtype)

    def _sparse(self, x: Sparse) -> jax.Array:
        modes = [looked_up(A.T) for A in self._factors(x.values.dtype)]

        def columns(indices: Sequence[jax.Array]) -> jax.Array:
            rows = product(mode([i]) for mode, i in zip(modes, indices, strict=True))
            return self._add_repeats(rows)

        return add_columns(x, len(modes), columns, self.repeats * self.m)


def random_projection(
    key: jax.Array, shape: ShapeLike, m: int, *, dist: str = "gaussian"
) -> Sketch:
    """A matrix of independent entries with variance 1/m, from `shape` to `(m,)`.

    `dist` is "gaussian", "rademacher", "sparse" (density 1/3) or "very_sparse" (density 1/√N).
    Each costs O(m·N), also for a structured input. The rows are drawn a few at a time, so the
    memory does not grow as m·N.

    >>> random_projection(jax.random.key(0), 100, 10)(jnp.ones((3, 100))).shape
    (3, 10)
    """
    key, (shape, m) = as_key(key), checked_sizes(shape, m)
    return RandomProjection(key, shape, m, check_choice(dist, "dist", DISTRIBUTIONS))


def trp(
    key: jax.Array, shape: ShapeLike, m: int, *, dist: str = "gaussian", repeats: int = 1
) -> Sketch:
    """The tensor random projection of Sun, Guo, Tropp and Udell, from `shape` to `(m,)`.

    Each row is a Kronecker product of random vectors. `dist` is as in `random_projection`, with
    each mode's own length in the very sparse density. `repeats=T` adds T independent maps and
    divides by √T, which lowers the variance. The cost is O(T·m·Σnₖ) for a Kronecker vector and
    O(T·m·N) for a dense one.

    >>> trp(jax.random.key(0), (28, 28), 50, repeats=5)(jnp.ones(784)).shape
    (50,)
    """
    key, (shape, m) = as_key(key), checked_sizes(shape, m)
    dist, repeats = check_choice(dist, "dist", DISTRIBUTIONS), as_size(repeats, "repeats")
    checked_sizes(shape, m * repeats)
    return TRP(key, shape, m, dist, repeats)
