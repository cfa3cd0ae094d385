"""The interface that every sketch shares, and the bases that most families start from."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.typing import DTypeLike

from kfjlt_jax._jax.placement import (
    placement_of,
)
from kfjlt_jax._jax.pytrees import STATIC
from kfjlt_jax.inputs.arrays import as_array
from kfjlt_jax.inputs.checks import as_shape, as_size, check_fits
from kfjlt_jax.kronecker import kron_columns
from kfjlt_jax.models import is_cp, is_tucker
from kfjlt_jax.sketches import calls
from kfjlt_jax.sketches.calls import batch_shape
from kfjlt_jax.sketches.family import Operator, Shape
from kfjlt_jax.sparse import Sparse, as_sparse
from kfjlt_jax.structured import (
    CP,
    KhatriRao,
    Kron,
    Tucker,
    checked_cp,
    checked_khatri_rao,
    checked_kron,
    checked_tucker,
)
from kfjlt_jax.transforms.sampling import MAX_LENGTH

ShapeLike = int | Sequence[int]


class Sketch(Operator):
    """A random linear map S with E[SᴴS] = I, from `in_shape` to `out_shape`.

    Sketches come from makers such as `kfjlt`. Each is an immutable pytree that holds its key and
    draws its entries from it when applied, so a new key compiles nothing.

    >>> import jax, jax.numpy as jnp, kfjlt_jax as kf
    >>> S = kf.kfjlt(jax.random.key(0), (4, 5), 6)
    >>> S(jnp.ones((3, 4, 5))).shape, (S @ jnp.ones((20, 3))).shape
    ((3, 6), (6, 3))
    """

    # Makes `array @ sketch` a TypeError, where NumPy would take the sketch for a scalar.
    __array_ufunc__ = None

    def __call__(self, x: Any) -> Any:
        """Sketch a `Kron`, `CP` or `Tucker`, or an array `(..., *in_shape)` or `(..., N)`.

        The array may be sparse. The result is an array `(..., *out_shape)`, but `modewise` keeps
        a `Kron`, `CP` or `Tucker`.
        """
        if isinstance(x, KhatriRao):
            raise TypeError("S(x) sketches vectors, got a KhatriRao matrix. Use S @ x.")
        if isinstance(x, Kron):
            x = checked_kron(x)
            return calls.call_kron(self, x, tuple(map(placement_of, x.factors)))
        if is_cp(x):
            return calls.call_cp(self, checked_cp(x, batched=True))
        if is_tucker(x):
            return calls.call_tucker(self, checked_tucker(x, batched=True))
        if (sparse := as_sparse(x)) is not None:
            return calls.call_sparse(self, sparse)
        x = as_array(x)
        return calls.call_dense(self, x, placement_of(x))

    def __matmul__(self, A: Any) -> jax.Array:
        """Sketch the columns of a `KhatriRao` or a dense or sparse array `(N,)` or `(N, k)`.

        The result is an array `(m,)` or `(m, k)`.
        """
        if isinstance(A, KhatriRao):
            return calls.matmul_khatri_rao(self, checked_khatri_rao(A))
        if isinstance(A, Sketch):
            raise TypeError("S @ A takes a matrix, got a sketch. Compose with kf.chain(A, S).")
        if isinstance(A, Kron) or is_cp(A) or is_tucker(A):
            raise TypeError(f"S @ A takes a matrix, got a {type(A).__name__}. Use S(A).")
        if (sparse := as_sparse(A, "A")) is not None:
            return calls.matmul_sparse(self, sparse)
        A = as_array(A, "A")
        return calls.matmul_dense(self, A, placement_of(A))

    def adjoint(self, y: Any) -> jax.Array:
        """Sᴴy, from `(..., *out_shape)` to `(..., *in_shape)`. The result is dense."""
        y = as_array(y, "y")
        return calls.adjoint(self, y, placement_of(y))

    def to_dense(self) -> jax.Array:
        """The `(m, N)` matrix in the default precision, for tests and teaching."""
        return calls.to_dense(self)

    def _modes(self) -> "Sequence[Sketch]":
        return []


@dataclasses.dataclass(frozen=True, eq=False)
class RowSketch(Sketch):
    """A sketch drawn from one key, whose output is a vector."""

    key: jax.Array
    shape: Shape = dataclasses.field(metadata=STATIC)
    m: int = dataclasses.field(metadata=STATIC)

    @property
    def in_shape(self) -> Shape:
        return self.shape

    @property
    def out_shape(self) -> Shape:
        return (self.m,)


class VectorSketch(RowSketch):
    """A sketch that treats its input as one long vector, and so forms a structured one."""

    def _takes_factors(self, shape: Shape) -> bool:
        return self.shape in (shape, (math.prod(shape),))

    def _kron(self, x: Kron) -> jax.Array:
        self._check_formable(batch_shape(x), x.factors)
        return self._dense(x.to_dense().reshape(*batch_shape(x), *self.shape))

    def _khatri_rao(self, factors: Sequence[jax.Array]) -> jax.Array:
        self._check_formable(factors[0].shape[1:], factors)
        return self._matmul(kron_columns(factors).reshape(*self.shape, -1))

    def _cp(self, x: CP) -> jax.Array:
        self._check_formable((), x.factors)
        return self._dense(x.to_dense().reshape(self.shape))

    def _tucker(self, x: Tucker) -> jax.Array:
        self._check_formable((), x.factors)
        return self._dense(x.to_dense().reshape(self.shape))

    def _check_drawable(self, dtype: DTypeLike) -> None:
        fix = "Use kf.kfjlt, kf.trp or kf.tensor_sketch, which draw for each mode."
        check_fits(self.shape, dtype, "This sketch's draws, one for each position,", fix)

    def _check_formable(self, batch: Shape, factors: Sequence[jax.Array]) -> None:
        fix = "This sketch forms its input. Use kf.kfjlt, kf.trp or kf.tensor_sketch, which do not."
        check_fits((*batch, *self.shape), factors[0].dtype, "The dense input", fix, factors)


def checked_sizes(shape: ShapeLike, m: int) -> tuple[Shape, int]:
    """A maker's `shape` and `m` as Python ints, small enough for 32-bit indices."""
    shape, m = as_shape(shape), as_size(m, "m")
    if max(shape) > MAX_LENGTH:
        raise ValueError(
            f"Each mode must have at most 2^30 entries, got shape {shape}. "
            "Split the long mode into several, as kf.fold does."
        )
    if m > MAX_LENGTH:
        raise ValueError(f"m must be at most 2^30, got {m}, which is too large. Use fewer rows.")
    return shape, m


def mode_columns(S: Sketch, x: Sparse) -> Callable[[Sequence[jax.Array]], Kron]:
    """The columns that `x` needs of a sketch with `_modes`, as a batch of Kronecker vectors."""
    modes = [mode._columns(x.values.dtype, len(x.values)) for mode in S._modes()]
    return lambda indices: Kron([mode([i]) for mode, i in zip(modes, indices, strict=True)])
