"""The interface that every sketch shares: reading inputs, checking them and compiling."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from kfjlt_jax._arrays import as_array, working_dtype
from kfjlt_jax._checks import as_shape, as_size, check_fits
from kfjlt_jax._numerics import matmul
from kfjlt_jax.structured import CP, KhatriRao, Kron, checked_cp, checked_khatri_rao, checked_kron
from kfjlt_jax.transforms.sampling import MAX_LENGTH

Shape = tuple[int, ...]
ShapeLike = int | Sequence[int]

# Marks a dataclass field as part of the pytree's structure, and not one of its leaves.
STATIC = {"static": True}


class Sketch(abc.ABC):
    """A random linear map S with E[SᴴS] = I, from `in_shape` to `out_shape`.

    Sketches come from makers such as `kfjlt`. Each is an immutable pytree that holds its key and
    draws its entries from it when applied, so a new key compiles nothing.

    >>> import jax, kfjlt_jax as kf
    >>> S = kf.kfjlt(jax.random.key(0), (4, 5), 6)
    >>> S(jnp.ones((3, 4, 5))).shape, (S @ jnp.ones((20, 3))).shape
    ((3, 6), (6, 3))
    """

    # Makes `array @ sketch` a TypeError, where NumPy would take the sketch for a scalar.
    __array_ufunc__ = None

    @property
    @abc.abstractmethod
    def in_shape(self) -> Shape:
        """The shape of one input. Its product is N."""

    @property
    @abc.abstractmethod
    def out_shape(self) -> Shape:
        """The shape of one output. Its product is m."""

    def __call__(self, x: Any) -> Any:
        """Sketch a `Kron`, a `CP`, or an array `(..., *in_shape)` or `(..., N)`.

        The result is an array `(..., *out_shape)`, but `modewise` keeps a `Kron` or `CP`.
        """
        if isinstance(x, KhatriRao):
            raise TypeError("S(x) sketches vectors, got a KhatriRao matrix. Use S @ x.")
        if isinstance(x, Kron):
            return _call_kron(self, checked_kron(x))
        if _is_cp(x):
            return _call_cp(self, checked_cp(x))
        return _call_dense(self, as_array(x))

    def __matmul__(self, A: Any) -> jax.Array:
        """Sketch the columns of a `KhatriRao` or an array `(N,)` or `(N, k)`: `(m,)`, `(m, k)`."""
        if isinstance(A, KhatriRao):
            return _matmul_khatri_rao(self, checked_khatri_rao(A))
        if isinstance(A, Sketch):
            raise TypeError("S @ A takes a matrix, got a sketch. Compose with kf.chain(A, S).")
        if isinstance(A, Kron) or _is_cp(A):
            raise TypeError(f"S @ A takes a matrix, got a {type(A).__name__}. Use S(A).")
        return _matmul_dense(self, as_array(A, "A"))

    def adjoint(self, y: Any) -> jax.Array:
        """Sᴴy, from `(..., *out_shape)` to `(..., *in_shape)`. The result is dense."""
        if isinstance(y, Kron | KhatriRao | CP):
            raise TypeError(f"y must be an array, got a {type(y).__name__}. Pass y.to_dense().")
        return _adjoint(self, as_array(y, "y"))

    def to_dense(self) -> jax.Array:
        """The `(m, N)` matrix in the default precision, for tests and teaching."""
        return _to_dense(self)

    # A family of sketches defines the methods below. Their arguments are already checked.

    @abc.abstractmethod
    def _dense(self, x: jax.Array) -> jax.Array:
        """`(..., *in_shape)` to `(..., *out_shape)`."""

    def _sharded(self, x: jax.Array, blocks: Shape) -> jax.Array:
        """`_dense` for a tensor whose mode k may be cut into `blocks[k]` parts across devices."""
        return self._dense(x)

    @abc.abstractmethod
    def _kron(self, x: Kron) -> jax.Array | Kron:
        """The sketch of a batch of Kronecker vectors."""

    def _cp(self, x: CP) -> jax.Array | CP:
        """The sketch of a CP tensor: the weighted sum of its components' sketches."""
        y = self._kron(Kron([f.T for f in x.factors]))
        if isinstance(y, Kron):
            return CP(x.weights.astype(y.factors[0].dtype), [f.T for f in y.factors])
        return matmul(jnp.moveaxis(y, 0, -1), x.weights)

    def _takes_factors(self, shape: Shape) -> bool:
        """Whether a structured input may have modes of these sizes."""
        return shape == self.in_shape

    def _keeps_structure(self) -> bool:
        return False

    def _matrix(self, dtype: DTypeLike) -> jax.Array:
        """The `(m, N)` matrix, from an identity of the smaller size."""
        m, n = math.prod(self.out_shape), math.prod(self.in_shape)
        if n <= m:
            return self._dense(jnp.eye(n, dtype=dtype).reshape(n, *self.in_shape)).reshape(n, m).T
        basis = jnp.eye(m, dtype=dtype).reshape(m, *self.out_shape)
        return _transpose(self, basis).reshape(m, n)


class RowSketch(Sketch):
    """A sketch with the fields `shape` and `m`, whose output is a vector."""

    shape: Shape
    m: int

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
        self._check_formable(batch_shape(x), x.factors[0].dtype)
        return self._dense(x.to_dense().reshape(*batch_shape(x), *self.shape))

    def _cp(self, x: CP) -> jax.Array:
        self._check_formable((), x.weights.dtype)
        return self._dense(x.to_dense().reshape(self.shape))

    def _check_formable(self, batch: Shape, dtype: DTypeLike) -> None:
        fix = "This sketch forms its input. Use kf.kfjlt, kf.trp or kf.tensor_sketch, which do not."
        check_fits((*batch, *self.shape), dtype, "The dense input", fix)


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


def batch_shape(x: Kron) -> Shape:
    """The batch axes of a `Kron`, after broadcasting."""
    return jnp.broadcast_shapes(*(f.shape[:-1] for f in x.factors))


def _is_cp(x: Any) -> bool:
    """True for a `CP`, and for the CP types of TensorLy and pyttb."""
    return hasattr(x, "weights") and (hasattr(x, "factors") or hasattr(x, "factor_matrices"))


def _check_factors(S: Sketch, shape: Shape, kind: str) -> None:
    if not S._takes_factors(shape):
        raise ValueError(
            f"The sketch takes modes of sizes {S.in_shape}, got a {kind} with modes {shape}. "
            f"Make the sketch with shape={shape}."
        )


def _check_output(S: Sketch, batch: Shape, dtype: DTypeLike) -> None:
    fix = "Use fewer rows, or sketch the batch in parts."
    check_fits((*batch, *S.out_shape), dtype, "The sketch's output", fix)


def _batch_of(S: Sketch, shape: Shape) -> Shape:
    d, size = len(S.in_shape), math.prod(S.in_shape)
    if shape[-d:] == S.in_shape:
        return shape[:-d]
    if shape[-1:] == (size,):
        return shape[:-1]
    raise ValueError(
        f"x must end in the sketch's shape {S.in_shape} or in its length {size}, got shape "
        f"{shape}. Put batch axes first, or use S @ A for the columns of a matrix."
    )


def _transpose(S: Sketch, y: jax.Array) -> jax.Array:
    """Sᵀy. Pulling y back through the fast forward map costs the same as that map."""
    shape = (*y.shape[: -len(S.out_shape)], *S.in_shape)
    dtype = jax.eval_shape(S._dense, jax.ShapeDtypeStruct(shape, y.dtype)).dtype
    return jax.vjp(S._dense, jnp.zeros(shape, dtype))[1](y.astype(dtype))[0]


@jax.jit
def _call_dense(S: Sketch, x: jax.Array) -> jax.Array:
    batch = _batch_of(S, x.shape)
    _check_output(S, batch, x.dtype)
    return S._dense(x.reshape(*batch, *S.in_shape))


@jax.jit
def _call_kron(S: Sketch, x: Kron) -> jax.Array | Kron:
    _check_factors(S, tuple(f.shape[-1] for f in x.factors), "Kron")
    if not S._keeps_structure():
        _check_output(S, batch_shape(x), x.factors[0].dtype)
    return S._kron(x)


@jax.jit
def _call_cp(S: Sketch, x: CP) -> jax.Array | CP:
    _check_factors(S, tuple(len(f) for f in x.factors), "CP")
    return S._cp(x)


@jax.jit
def _matmul_khatri_rao(S: Sketch, A: KhatriRao) -> jax.Array:
    _check_factors(S, tuple(len(f) for f in A.factors), "KhatriRao")
    rank = A.factors[0].shape[1]
    _check_output(S, (rank,), A.factors[0].dtype)
    y = S._kron(Kron([f.T for f in A.factors]))
    return (y.to_dense() if isinstance(y, Kron) else y).reshape(rank, -1).T


@jax.jit
def _matmul_dense(S: Sketch, A: jax.Array) -> jax.Array:
    size = math.prod(S.in_shape)
    if A.ndim not in (1, 2) or len(A) != size:
        raise ValueError(
            f"A must have shape ({size},) or ({size}, k), got {A.shape}. "
            "Use S(x) for a tensor, or for vectors along the last axis."
        )
    y = _call_dense(S, A.T.reshape(*A.shape[1:], *S.in_shape))
    return y.reshape(*A.shape[1:], math.prod(S.out_shape)).T


@jax.jit
def _adjoint(S: Sketch, y: jax.Array) -> jax.Array:
    d = len(S.out_shape)
    if y.shape[-d:] != S.out_shape:
        raise ValueError(
            f"y must end in the sketch's output shape {S.out_shape}, got shape {y.shape}. "
            "Put batch axes first."
        )
    fix = "The adjoint is dense. To pull back to factors, differentiate S(kf.Kron(...))."
    check_fits((*y.shape[:-d], *S.in_shape), y.dtype, "The adjoint's output", fix)
    return _transpose(S, y.conj()).conj()


@jax.jit
def _to_dense(S: Sketch) -> jax.Array:
    dtype = working_dtype()
    fix = "Apply the sketch with S(x) or S @ A, which never form it."
    check_fits((*S.out_shape, *S.in_shape), dtype, "The sketch's matrix", fix)
    return S._matrix(dtype)
