"""The compiled calls behind a sketch's operators: checks of shapes, and placement on a mesh."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.manual import as_if_alone
from kfjlt_jax._jax.placement import (
    Placement,
    broadcast_specs,
    on_auto_axes,
    on_each_device,
    typed_spec,
)
from kfjlt_jax.inputs.arrays import working_dtype
from kfjlt_jax.inputs.checks import check_fits
from kfjlt_jax.inputs.repeats import merged
from kfjlt_jax.models import Model, batch_spec, model_batch, over_batch
from kfjlt_jax.sketches.columns import reshaped
from kfjlt_jax.sketches.family import Operator, Shape, check_output, transpose
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import CP, KhatriRao, Kron, Tucker

# One entry in so many is searched for repeats. A search of all would cost a hashing sketch more
# than its own work, and the few hundred repeats that this misses lose about 10⁻⁵ in float32.
_STRIDE = 16


def batch_shape(x: Kron) -> Shape:
    """The batch axes of a `Kron`, after broadcasting."""
    return jnp.broadcast_shapes(*(f.shape[:-1] for f in x.factors))


def mode_images(S: Operator, factors: Sequence[jax.Array]) -> list[jax.Array]:
    """What a sketch with `_modes` makes of each mode's matrix `(n_k, R)`."""
    return [mode._matmul(f) for mode, f in zip(S._modes(), factors, strict=True)]


def sketch_factors(S: Operator, x: Model) -> Model:
    """The smaller `CP` or `Tucker` that a sketch with `_modes` makes of `x`."""
    factors = mode_images(S, x.factors)
    return type(x)(x[0].astype(factors[0].dtype), factors)


def _check_factors(S: Operator, shape: Shape, kind: str) -> None:
    if not S._takes_factors(shape):
        raise ValueError(
            f"The sketch takes modes of sizes {S.in_shape}, got a {kind} with modes {shape}. "
            f"Make the sketch with shape={shape}."
        )


def _batch_of(S: Operator, shape: Shape) -> Shape:
    d, size = len(S.in_shape), math.prod(S.in_shape)
    if shape[-d:] == S.in_shape:
        return shape[:-d]
    if shape[-1:] == (size,):
        return shape[:-1]
    raise ValueError(
        f"x must end in the sketch's shape {S.in_shape} or in its length {size}, got shape "
        f"{shape}. Put batch axes first, or use S @ A for the columns of a matrix."
    )


def _columns_of(S: Operator, shape: Shape) -> Shape:
    size = math.prod(S.in_shape)
    if len(shape) not in (1, 2) or shape[0] != size:
        raise ValueError(
            f"A must have shape ({size},) or ({size}, k), got {shape}. "
            "Use S(x) for a tensor, or for vectors along the last axis."
        )
    return shape[1:]


def _sketch_placed(S: Operator, x: jax.Array, batch: Shape, place: Placement | None) -> jax.Array:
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


_jit_placed = functools.partial(bounded_jit, static_argnums=2)


@_jit_placed
def call_dense(S: Operator, x: jax.Array, place: Placement | None) -> jax.Array:
    batch = _batch_of(S, x.shape)
    check_output(S, batch, x)
    sketch = functools.partial(_sketch_placed, batch=batch, place=place)
    return on_auto_axes(sketch, S, x, out_spec=typed_spec(x)[: len(batch)])


@_jit_placed
def call_kron(S: Operator, x: Kron, places: tuple[Placement | None, ...]) -> jax.Array | Kron:
    _check_factors(S, tuple(f.shape[-1] for f in x.factors), "Kron")
    if S._modes():
        # Each factor keeps its own batch axes, so each is placed by itself.
        modes = zip(S._modes(), x.factors, places, strict=True)
        return Kron([_sketch_batch(mode, [f], [place]) for mode, f, place in modes])
    return _sketch_batch(S, x.factors, places)


def _sketch_batch(
    S: Operator, factors: Sequence[jax.Array], places: Sequence[Placement | None]
) -> jax.Array:
    batch = batch_shape(Kron(factors))
    check_output(S, batch, *factors)
    spec = broadcast_specs(
        [p.batch_spec(f.shape[:-1]) for f, p in zip(factors, places, strict=True) if p]
    )
    spec = ((),) * (len(batch) - len(spec)) + spec

    def sketch(S: Operator, *factors: jax.Array) -> jax.Array:
        return on_each_device(lambda S, *factors: S._kron(Kron(factors)), S, factors, spec, 1)

    out_spec = broadcast_specs([typed_spec(f)[:-1] for f in factors])
    return on_auto_axes(sketch, S, *factors, out_spec=out_spec)


def _sketch_models(one: Callable[..., jax.Array], S: Operator, x: Model) -> jax.Array | Model:
    if S._modes():
        return over_batch(functools.partial(sketch_factors, S), x)
    check_output(S, model_batch(x), x[0])
    return over_batch(functools.partial(one, S), x)


@bounded_jit
def call_cp(S: Operator, x: CP) -> jax.Array | CP:
    _check_factors(S, x.shape, "CP")
    spec = () if S._modes() else batch_spec(x)  # a model's own arrays may lack those axes
    return on_auto_axes(functools.partial(_sketch_models, type(S)._cp), S, x, out_spec=spec)


@bounded_jit
def call_tucker(S: Operator, x: Tucker) -> jax.Array | Tucker:
    _check_factors(S, x.shape, "Tucker")
    sketch = functools.partial(_sketch_models, type(S)._tucker)
    return on_auto_axes(functools.partial(as_if_alone, sketch), S, x)


@bounded_jit
def matmul_khatri_rao(S: Operator, A: KhatriRao) -> jax.Array:
    _check_factors(S, tuple(len(f) for f in A.factors), "KhatriRao")
    rank = A.factors[0].shape[1]
    check_output(S, (rank,), *A.factors)
    return on_auto_axes(lambda S, A: S._khatri_rao(A.factors).reshape(-1, rank), S, A)


def _sketch_sparse(S: Operator, x: Sparse, batch: Shape) -> jax.Array:
    check_output(S, batch, x.values)

    def sketch(S: Operator, x: Sparse) -> jax.Array:
        x = Sparse.tree_unflatten(x.shape, (x.indices, merged(x.indices, x.values, _STRIDE)))
        return S._sparse(reshaped(x, len(x.shape) - len(batch), S.in_shape))

    return on_auto_axes(functools.partial(as_if_alone, sketch), S, x)


@bounded_jit
def call_sparse(S: Operator, x: Sparse) -> jax.Array:
    return _sketch_sparse(S, x, _batch_of(S, x.shape))


@bounded_jit
def matmul_sparse(S: Operator, A: Sparse) -> jax.Array:
    batch = _columns_of(S, A.shape)
    transposed = Sparse.tree_unflatten(A.shape[::-1], (A.indices[:, ::-1], A.values))
    return _sketch_sparse(S, transposed, batch).reshape(*batch, -1).T


@_jit_placed
def matmul_dense(S: Operator, A: jax.Array, place: Placement | None) -> jax.Array:
    batch = _columns_of(S, A.shape)
    check_output(S, batch, A)
    transposed = place and Placement(place.sizes, place.spec and place.spec[::-1])

    def sketch(S: Operator, A: jax.Array) -> jax.Array:
        m = math.prod(S.out_shape)
        if batch and place is None:
            return S._matmul(A.reshape(*S.in_shape, *batch)).reshape(m, *batch)
        return _sketch_placed(S, A.T, batch, transposed).reshape(*batch, m).T

    return on_auto_axes(sketch, S, A, out_spec=((), *typed_spec(A)[1:]))


@_jit_placed
def adjoint(S: Operator, y: jax.Array, place: Placement | None) -> jax.Array:
    order = len(S.out_shape)
    batch = y.shape[:-order]
    if y.shape[-order:] != S.out_shape:
        raise ValueError(
            f"y must end in the sketch's output shape {S.out_shape}, got shape {y.shape}. "
            "Put batch axes first."
        )
    fix = "The adjoint is dense. To pull back to factors, differentiate S(kf.Kron(...))."
    check_fits((*batch, *S.in_shape), y.dtype, "The adjoint's output", fix, y)

    def apply(S: Operator, y: jax.Array) -> jax.Array:
        spec = place.batch_spec(batch) if place else ()
        return on_each_device(transpose, S, [y.conj()], spec, order).conj()

    return on_auto_axes(apply, S, y, out_spec=typed_spec(y)[:-order])


@bounded_jit
def to_dense(S: Operator) -> jax.Array:
    dtype = working_dtype()
    fix = "Apply the sketch with S(x) or S @ A, which never form it."
    check_fits((*S.out_shape, *S.in_shape), dtype, "The sketch's matrix", fix)
    return on_auto_axes(lambda S: S._matrix(dtype), S)
