"""What a family of sketches defines, with the defaults that it builds on."""

import abc
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from kfjlt_jax._jax.promotion import dot
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.checks import check_fits
from kfjlt_jax.sketches.columns import Columns, add_columns, looked_up
from kfjlt_jax.sketches.fibres import sum_over_fibres
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import CP, Kron, Tucker
from kfjlt_jax.transforms.layout import as_columns, as_vectors, on_vectors

Shape = tuple[int, ...]


class Operator(abc.ABC):
    """A sketch's action on each kind of input, for arguments that are already checked.

    `calls` compiles these methods, and `Sketch` puts the public operators over both.
    """

    @property
    @abc.abstractmethod
    def in_shape(self) -> Shape:
        """The shape of one input. Its product is N."""

    @property
    @abc.abstractmethod
    def out_shape(self) -> Shape:
        """The shape of one output. Its product is m."""

    @abc.abstractmethod
    def _dense(self, x: jax.Array) -> jax.Array:
        """`(..., *in_shape)` to `(..., *out_shape)`."""

    def _sharded(self, x: jax.Array, blocks: Shape) -> jax.Array:
        """`_dense` for a tensor whose mode k may be cut into `blocks[k]` parts across devices."""
        return self._dense(x)

    @abc.abstractmethod
    def _kron(self, x: Kron) -> jax.Array:
        """A batch of Kronecker vectors to `(..., *out_shape)`."""

    def _matmul(self, A: jax.Array) -> jax.Array:
        """`_dense` for columns, `(*in_shape, k)` to `(*out_shape, k)`."""
        return on_vectors(self._dense, A)

    def _khatri_rao(self, factors: Sequence[jax.Array]) -> jax.Array:
        """`_kron` for columns, factors `(n_k, R)` to `(*out_shape, R)`."""
        return as_columns(self._kron(Kron([as_vectors(f) for f in factors])))

    def _cp(self, x: CP) -> jax.Array:
        """A CP tensor to `out_shape`: the weighted sum of its components' sketches."""
        check_output(self, x.weights.shape, x.weights)
        return dot(self._khatri_rao(x.factors), x.weights)

    def _tucker(self, x: Tucker) -> jax.Array:
        """A Tucker tensor to `out_shape`, as a sum of CP tensors."""
        check_output(self, (), x.core)
        return sum_over_fibres(self._cp, x, math.prod(self.out_shape))

    def _sparse(self, x: Sparse) -> jax.Array:
        """`_dense` for a sparse tensor, which is never formed."""
        order, m = len(self.in_shape), math.prod(self.out_shape)
        y = add_columns(x, order, self._columns(x.values.dtype, len(x.values)), m)
        return y.reshape(*x.shape[:-order], *self.out_shape)

    def _columns(self, dtype: DTypeLike, count: int) -> Columns:
        """A way to get `count` columns, a few at a time. This one suits a single short mode."""
        fix = "Use fewer rows, or a fast transform such as kind='dct'."
        check_fits((*self.out_shape, *self.in_shape), dtype, "One mode's matrix", fix)
        return looked_up(self._matrix(real_dtype(dtype)).T.reshape(*self.in_shape, -1))

    def _takes_factors(self, shape: Shape) -> bool:
        """Whether a structured input may have modes of these sizes."""
        return shape == self.in_shape

    @abc.abstractmethod
    def _modes(self) -> "Sequence[Operator]":
        """The sketches A_k if this one is A₁ ⊗ … ⊗ A_d and so keeps structure, or else none."""

    def _matrix(self, dtype: DTypeLike) -> jax.Array:
        """The `(m, N)` matrix, from an identity of the smaller size."""
        m, n = math.prod(self.out_shape), math.prod(self.in_shape)
        if n <= m:
            return self._dense(jnp.eye(n, dtype=dtype).reshape(n, *self.in_shape)).reshape(n, m).T
        basis = jnp.eye(m, dtype=dtype).reshape(m, *self.out_shape)
        return transpose(self, basis).reshape(m, n)


def check_output(S: Operator, batch: Shape, *inputs: jax.Array) -> None:
    fix = "Use fewer rows, or sketch the batch in parts."
    check_fits((*batch, *S.out_shape), inputs[0].dtype, "The sketch's output", fix, inputs)


def transpose(S: Operator, y: jax.Array) -> jax.Array:
    """Sᵀy. Pulling y back through the fast forward map costs the same as that map."""
    shape = (*y.shape[: -len(S.out_shape)], *S.in_shape)
    dtype = jax.eval_shape(S._dense, jax.ShapeDtypeStruct(shape, y.dtype)).dtype
    return jax.vjp(S._dense, jnp.zeros_like(y, dtype, shape))[1](y.astype(dtype))[0]
