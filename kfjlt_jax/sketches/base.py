"""The interface that every sketch shares: reading inputs, checking them and compiling."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from kfjlt_jax._jax.manual import as_if_alone
from kfjlt_jax._jax.placement import (
    Placement,
    broadcast_specs,
    on_auto_axes,
    on_each_device,
    placement_of,
    typed_spec,
)
from kfjlt_jax._jax.promotion import dot
from kfjlt_jax._jax.pytrees import STATIC
from kfjlt_jax.inputs.arrays import as_array, real_dtype, working_dtype
from kfjlt_jax.inputs.checks import as_shape, as_size, check_fits
from kfjlt_jax.sketches.columns import Columns, add_columns, looked_up, reshaped
from kfjlt_jax.sketches.fibres import sum_over_fibres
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

Shape = tuple[int, ...]
ShapeLike = int | Sequence[int]
Model = TypeVar("Model", CP, Tucker)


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
        """Sketch a `Kron`, `CP` or `Tucker`, or an array `(..., *in_shape)` or `(..., N)`.

        The array may be sparse. The result is an array `(..., *out_shape)`, but `modewise` keeps
        a `Kron`, `CP` or `Tucker`.
        """
        if isinstance(x, KhatriRao):
            raise TypeError("S(x) sketches vectors, got a KhatriRao matrix. Use S @ x.")
        if isinstance(x, Kron):
            x = checked_kron(x)
            return _call_kron(self, x, tuple(map(placement_of, x.factors)))
        if _is_cp(x):
            return _call_cp(self, checked_cp(x))
        if _is_tucker(x):
            return _call_tucker(self, checked_tucker(x))
        if (sparse := as_sparse(x)) is not None:
            return _call_sparse(self, sparse)
        x = as_array(x)
        return _call_dense(self, x, placement_of(x))

    def __matmul__(self, A: Any) -> jax.Array:
        """Sketch the columns of a `KhatriRao` or a dense or sparse array `(N,)` or `(N, k)`.

        The result is an array `(m,)` or `(m, k)`.
        """
        if isinstance(A, KhatriRao):
            return _matmul_khatri_rao(self, checked_khatri_rao(A))
        if isinstance(A, Sketch):
            raise TypeError("S @ A takes a matrix, got a sketch. Compose with kf.chain(A, S).")
        if isinstance(A, Kron) or _is_cp(A) or _is_tucker(A):
            raise TypeError(f"S @ A takes a matrix, got a {type(A).__name__}. Use S(A).")
        if (sparse := as_sparse(A, "A")) is not None:
            return _matmul_sparse(self, sparse)
        A = as_array(A, "A")
        return _matmul_dense(self, A, placement_of(A))

    def adjoint(self, y: Any) -> jax.Array:
        """Sᴴy, from `(..., *out_shape)` to `(..., *in_shape)`. The result is dense."""
        y = as_array(y, "y")
        return _adjoint(self, y, placement_of(y))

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
    def _kron(self, x: Kron) -> jax.Array:
        """A batch of Kronecker vectors to `(..., *out_shape)`."""

    def _cp(self, x: CP) -> jax.Array:
        """A CP tensor to `out_shape`: the weighted sum of its components' sketches."""
        _check_output(self, x.weights.shape, x.weights)
        return dot(jnp.moveaxis(self._kron(Kron([f.T for f in x.factors])), 0, -1), x.weights)

    def _tucker(self, x: Tucker) -> jax.Array:
        """A Tucker tensor to `out_shape`, as a sum of CP tensors."""
        _check_output(self, (), x.core)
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

    def _modes(self) -> "list[Sketch]":
        """The sketches A_k if this one is A₁ ⊗ … ⊗ A_d and so keeps structure, or else none."""
        return []

    def _matrix(self, dtype: DTypeLike) -> jax.Array:
        """The `(m, N)` matrix, from an identity of the smaller size."""
        m, n = math.prod(self.out_shape), math.prod(self.in_shape)
        if n <= m:
            return self._dense(jnp.eye(n, dtype=dtype).reshape(n, *self.in_shape)).reshape(n, m).T
        basis = jnp.eye(m, dtype=dtype).reshape(m, *self.out_shape)
        return _transpose(self, basis).reshape(m, n)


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


def batch_shape(x: Kron) -> Shape:
    """The batch axes of a `Kron`, after broadcasting."""
    return jnp.broadcast_shapes(*(f.shape[:-1] for f in x.factors))


def sketch_factors(S: Sketch, x: Model) -> Model:
    """The smaller `CP` or `Tucker` that a sketch with `_modes` makes of `x`."""
    factors = [mode._dense(f.T).T for mode, f in zip(S._modes(), x.factors, strict=True)]
    return type(x)(x[0].astype(factors[0].dtype), factors)


def mode_columns(S: Sketch, x: Sparse) -> Callable[[Sequence[jax.Array]], Kron]:
    """The columns that `x` needs of a sketch with `_modes`, as a batch of Kronecker vectors."""
    modes = [mode._columns(x.values.dtype, len(x.values)) for mode in S._modes()]
    return lambda indices: Kron([mode([i]) for mode, i in zip(modes, indices, strict=True)])


def _is_cp(x: Any) -> bool:
    """True for a `CP`, and for the CP types of TensorLy and pyttb."""
    return hasattr(x, "weights") and (hasattr(x, "factors") or hasattr(x, "factor_matrices"))


def _is_tucker(x: Any) -> bool:
    """True for a `Tucker`, and for the Tucker types of TensorLy and pyttb."""
    return hasattr(x, "core") and (hasattr(x, "factors") or hasattr(x, "factor_matrices"))


def _check_factors(S: Sketch, shape: Shape, kind: str) -> None:
    if not S._takes_factors(shape):
        raise ValueError(
            f"The sketch takes modes of sizes {S.in_shape}, got a {kind} with modes {shape}. "
            f"Make the sketch with shape={shape}."
        )


def _check_output(S: Sketch, batch: Shape, *inputs: jax.Array) -> None:
    fix = "Use fewer rows, or sketch the batch in parts."
    check_fits((*batch, *S.out_shape), inputs[0].dtype, "The sketch's output", fix, inputs)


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


def _columns_of(S: Sketch, shape: Shape) -> Shape:
    size = math.prod(S.in_shape)
    if len(shape) not in (1, 2) or shape[0] != size:
        raise ValueError(
            f"A must have shape ({size},) or ({size}, k), got {shape}. "
            "Use S(x) for a tensor, or for vectors along the last axis."
        )
    return shape[1:]


def _transpose(S: Sketch, y: jax.Array) -> jax.Array:
    """Sᵀy. Pulling y back through the fast forward map costs the same as that map."""
    shape = (*y.shape[: -len(S.out_shape)], *S.in_shape)
    dtype = jax.eval_shape(S._dense, jax.ShapeDtypeStruct(shape, y.dtype)).dtype
    return jax.vjp(S._dense, jnp.zeros_like(y, dtype, shape))[1](y.astype(dtype))[0]


def _sketch_placed(S: Sketch, x: jax.Array, batch: Shape, place: Placement | None) -> jax.Array:
    """The sketch of `x`, flat or not, by the method that leaves it where it is."""
    flat, order = x.shape[len(batch) :] != S.in_shape, len(S.in_shape)
    x = x.reshape(*batch, *S.in_shape)
    if place is None:
        return S._dense(x)
    shards = [place.shards(-1 if flat else k) for k in range(-order, 0)]
    blocks = tuple(map(math.gcd, shards, S.in_shape))
    if max(blocks) > 1:
        return S._sharded(x, blocks)
    return on_each_device(type(S)._dense, S, [x], place.batch_spec(batch), order)


_jit_placed = functools.partial(jax.jit, static_argnums=2)


@_jit_placed
def _call_dense(S: Sketch, x: jax.Array, place: Placement | None) -> jax.Array:
    batch = _batch_of(S, x.shape)
    _check_output(S, batch, x)
    sketch = functools.partial(_sketch_placed, batch=batch, place=place)
    return on_auto_axes(sketch, S, x, out_spec=typed_spec(x)[: len(batch)])


@_jit_placed
def _call_kron(S: Sketch, x: Kron, places: tuple[Placement | None, ...]) -> jax.Array | Kron:
    _check_factors(S, tuple(f.shape[-1] for f in x.factors), "Kron")
    if S._modes():
        # Each factor keeps its own batch axes, so each is placed by itself.
        modes = zip(S._modes(), x.factors, places, strict=True)
        return Kron([_sketch_batch(mode, [f], [place]) for mode, f, place in modes])
    return _sketch_batch(S, x.factors, places)


def _sketch_batch(
    S: Sketch, factors: Sequence[jax.Array], places: Sequence[Placement | None]
) -> jax.Array:
    batch = batch_shape(Kron(factors))
    _check_output(S, batch, *factors)
    spec = broadcast_specs(
        [p.batch_spec(f.shape[:-1]) for f, p in zip(factors, places, strict=True) if p]
    )
    spec = ((),) * (len(batch) - len(spec)) + spec

    def sketch(S: Sketch, *factors: jax.Array) -> jax.Array:
        return on_each_device(lambda S, *factors: S._kron(Kron(factors)), S, factors, spec, 1)

    out_spec = broadcast_specs([typed_spec(f)[:-1] for f in factors])
    return on_auto_axes(sketch, S, *factors, out_spec=out_spec)


@jax.jit
def _call_cp(S: Sketch, x: CP) -> jax.Array | CP:
    _check_factors(S, tuple(len(f) for f in x.factors), "CP")
    return on_auto_axes(sketch_factors if S._modes() else type(S)._cp, S, x)


@jax.jit
def _call_tucker(S: Sketch, x: Tucker) -> jax.Array | Tucker:
    _check_factors(S, tuple(len(f) for f in x.factors), "Tucker")
    sketch = sketch_factors if S._modes() else type(S)._tucker
    return on_auto_axes(functools.partial(as_if_alone, sketch), S, x)


@jax.jit
def _matmul_khatri_rao(S: Sketch, A: KhatriRao) -> jax.Array:
    _check_factors(S, tuple(len(f) for f in A.factors), "KhatriRao")
    rank = A.factors[0].shape[1]
    _check_output(S, (rank,), *A.factors)

    def sketch(S: Sketch, A: KhatriRao) -> jax.Array:
        y = S._kron(Kron([f.T for f in A.factors]))
        return y.reshape(rank, -1).T

    return on_auto_axes(sketch, S, A)


def _sketch_sparse(S: Sketch, x: Sparse, batch: Shape) -> jax.Array:
    _check_output(S, batch, x.values)

    def sketch(S: Sketch, x: Sparse) -> jax.Array:
        return S._sparse(reshaped(x, len(x.shape) - len(batch), S.in_shape))

    return on_auto_axes(functools.partial(as_if_alone, sketch), S, x)


@jax.jit
def _call_sparse(S: Sketch, x: Sparse) -> jax.Array:
    return _sketch_sparse(S, x, _batch_of(S, x.shape))


@jax.jit
def _matmul_sparse(S: Sketch, A: Sparse) -> jax.Array:
    batch = _columns_of(S, A.shape)
    transposed = Sparse.tree_unflatten(A.shape[::-1], (A.indices[:, ::-1], A.values))
    return _sketch_sparse(S, transposed, batch).reshape(*batch, -1).T


@_jit_placed
def _matmul_dense(S: Sketch, A: jax.Array, place: Placement | None) -> jax.Array:
    batch = _columns_of(S, A.shape)
    _check_output(S, batch, A)
    transposed = place and Placement(place.sizes, place.spec and place.spec[::-1])

    def sketch(S: Sketch, A: jax.Array) -> jax.Array:
        return _sketch_placed(S, A.T, batch, transposed).reshape(*batch, math.prod(S.out_shape)).T

    return on_auto_axes(sketch, S, A, out_spec=((), *typed_spec(A)[1:]))


@_jit_placed
def _adjoint(S: Sketch, y: jax.Array, place: Placement | None) -> jax.Array:
    order = len(S.out_shape)
    batch = y.shape[:-order]
    if y.shape[-order:] != S.out_shape:
        raise ValueError(
            f"y must end in the sketch's output shape {S.out_shape}, got shape {y.shape}. "
            "Put batch axes first."
        )
    fix = "The adjoint is dense. To pull back to factors, differentiate S(kf.Kron(...))."
    check_fits((*batch, *S.in_shape), y.dtype, "The adjoint's output", fix, y)

    def adjoint(S: Sketch, y: jax.Array) -> jax.Array:
        spec = place.batch_spec(batch) if place else ()
        return on_each_device(_transpose, S, [y.conj()], spec, order).conj()

    return on_auto_axes(adjoint, S, y, out_spec=typed_spec(y)[:-order])


@jax.jit
def _to_dense(S: Sketch) -> jax.Array:
    dtype = working_dtype()
    fix = "Apply the sketch with S(x) or S @ A, which never form it."
    check_fits((*S.out_shape, *S.in_shape), dtype, "The sketch's matrix", fix)
    return on_auto_axes(lambda S: S._matrix(dtype), S)
