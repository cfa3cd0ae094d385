"""Inputs with Kronecker structure, `Kron`, `KhatriRao`, `CP`, `Tucker`: pytrees in C order."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.placement import Spec, broadcast_specs, on_auto_axes, typed_spec
from kfjlt_jax._jax.promotion import times
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._numerics import contract, matmul, scaled
from kfjlt_jax.inputs.arrays import as_array, unmasked, working_dtype
from kfjlt_jax.inputs.checks import check_fits, check_not_traced
from kfjlt_jax.inputs.sparse import as_indices
from kfjlt_jax.lookup import model_entries

_KEEP_FACTORED = "Keep it in factors: sketches take it as it is."


def _as_tuple(factors: Any) -> Any:
    # Lists become tuples so that equal inputs have equal tree structures. Anything else is left
    # for `checked`, because JAX rebuilds pytrees around placeholders.
    return tuple(factors) if isinstance(factors, list) else factors


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Kron:
    """The Kronecker product of vectors, or a batch of such products.

    `factors[k]` has shape `(..., n_k)`. The leading axes are a batch, and broadcast.

    >>> Kron(([1, 2], [1, 10])).to_dense().tolist()
    [1.0, 10.0, 2.0, 20.0]
    """

    factors: Sequence[jax.Array]

    def __post_init__(self) -> None:
        object.__setattr__(self, "factors", _as_tuple(self.factors))

    def to_dense(self) -> jax.Array:
        """The products as an array `(..., N)`."""
        factors = checked_kron(self).factors
        batch = jnp.broadcast_shapes(*(f.shape[:-1] for f in factors))
        shape = (*batch, *(f.shape[-1] for f in factors))
        check_fits(shape, factors[0].dtype, "The dense Kron", _KEEP_FACTORED, factors)
        return _kron_to_dense(factors)


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class KhatriRao:
    """A matrix whose columns are Kronecker vectors. `factors[k]` has shape `(n_k, R)`."""

    factors: Sequence[jax.Array]

    def __post_init__(self) -> None:
        object.__setattr__(self, "factors", _as_tuple(self.factors))

    def to_dense(self) -> jax.Array:
        """The matrix as an array `(N, R)`."""
        factors = checked_khatri_rao(self).factors
        shape = (*(len(f) for f in factors), factors[0].shape[1])
        check_fits(shape, factors[0].dtype, "The dense KhatriRao", _KEEP_FACTORED, factors)
        return _khatri_rao_to_dense(factors)


class _CPFields(NamedTuple):
    weights: jax.Array
    factors: Sequence[jax.Array]


@exportable
class CP(_CPFields):
    """A weighted sum of R rank-one tensors, as the named tuple `(weights, factors)`.

    `weights` has shape `(R,)`, or is None for all ones. `factors[k]` has shape `(n_k, R)`.
    """

    __slots__ = ()

    def __new__(cls, weights: Any, factors: Any) -> Self:
        return super().__new__(cls, weights, _as_tuple(factors))

    def to_dense(self) -> jax.Array:
        """The tensor as an array `(n_1, ..., n_d)`."""
        cp = checked_cp(self)
        shape = [len(f) for f in cp.factors]
        check_fits(shape, cp.weights.dtype, "The dense CP", _KEEP_FACTORED, cp)
        return _cp_to_dense(cp)

    def at(self, indices: Any) -> jax.Array:
        """The entries at `indices` `(count, d)`, without forming the tensor.

        An index outside the shape is an error, or under a trace gives NaN.

        >>> CP(None, [[[1.0], [2.0]], [[3.0], [4.0]]]).at([[0, 1], [1, 1]]).tolist()
        [4.0, 8.0]
        """
        cp = checked_cp(self)
        return _cp_at(cp, as_indices(indices, tuple(len(f) for f in cp.factors)))

    def to_numpy(self) -> "CP":
        """A copy in the form that TensorLy's and pyttb's functions take.

        Its arrays are writable NumPy ones, and its factors a list. They are float64, which pyttb
        demands, or complex128.

        >>> weights, factors = CP(None, [jnp.ones((3, 2))] * 2).to_numpy()
        >>> weights, type(factors)
        (array([1., 1.]), <class 'list'>)
        """
        check_not_traced(self, "to_numpy")
        weights, factors = host_arrays(self)
        if weights is None:
            weights = np.ones(factors[0].shape[:-2] + factors[0].shape[-1:])
        dtype = complex if any(map(np.iscomplexobj, [weights, *factors])) else float
        return NumPyCP(weights.astype(dtype), [f.astype(dtype) for f in factors])


@exportable
class NumPyCP(CP):
    """What `CP.to_numpy` gives. TensorLy changes its list in place, and sets attributes on it."""

    def __new__(cls, weights: Any, factors: Any) -> Self:
        return cls._make((weights, factors))


class _TuckerFields(NamedTuple):
    core: jax.Array
    factors: Sequence[jax.Array]


@exportable
class Tucker(_TuckerFields):
    """A core multiplied by a matrix in each mode, as the named tuple `(core, factors)`.

    `core` has shape `(r_1, ..., r_d)`, and `factors[k]` has shape `(n_k, r_k)`.

    >>> Tucker(jnp.ones((1, 2)), [jnp.ones((3, 1)), jnp.ones((4, 2))])
    Tucker(shape=(3, 4), ranks=(1, 2), dtype=float32)
    """

    __slots__ = ()

    def __new__(cls, core: Any, factors: Any) -> Self:
        return super().__new__(cls, core, _as_tuple(factors))

    def __repr__(self) -> str:
        try:
            shape, ranks = zip(*(f.shape[-2:] for f in self.factors), strict=True)
            batch, dtype = self.factors[0].shape[:-2], self.core.dtype
        except (AttributeError, TypeError, ValueError):  # JAX's placeholders, or no arrays
            return f"Tucker(core={self.core!r}, factors={self.factors!r})"
        batched = f"batch={batch}, " if batch else ""
        return f"Tucker({batched}shape={shape}, ranks={ranks}, dtype={dtype})"

    def to_dense(self) -> jax.Array:
        """The tensor as an array `(n_1, ..., n_d)`."""
        tucker = checked_tucker(self)
        shape = [len(f) for f in tucker.factors]
        check_fits(shape, tucker.core.dtype, "The dense Tucker", _KEEP_FACTORED, tucker)
        return _tucker_to_dense(tucker)

    def to_numpy(self) -> "Tucker":
        """A copy in the form that TensorLy's and pyttb's functions take: see `CP.to_numpy`."""
        check_not_traced(self, "to_numpy")
        core, factors = host_arrays(self)
        dtype = complex if any(map(np.iscomplexobj, [core, *factors])) else float
        return NumPyTucker(np.array(core, dtype), [f.astype(dtype) for f in factors])


@exportable
class NumPyTucker(Tucker):
    """What `Tucker.to_numpy` gives. TensorLy changes its list in place."""

    def __new__(cls, core: Any, factors: Any) -> Self:
        return cls._make((core, factors))


def host_arrays(model: CP | Tucker) -> tuple[Any, list[np.ndarray]]:
    """The weights or the core, and the factors, on the host and in the types that they have."""
    kind = "CP" if isinstance(model, CP) else "Tucker"

    def fetch(x: Any, name: str) -> np.ndarray:
        return np.asarray(jax.device_get(unmasked(x, f"{name} of the {kind}")))

    first = None if model[0] is None else fetch(model[0], f"the {model._fields[0]}")
    return first, [fetch(f, f"factor {k}") for k, f in enumerate(model.factors)]


def mode_products(tensor: jax.Array, matrices: Mapping[int, jax.Array]) -> jax.Array:
    """`tensor` with mode k multiplied by `matrices[k]`. What shrinks it most goes first."""
    for mode in sorted(matrices, key=lambda k: len(matrices[k]) / tensor.shape[k]):
        product = contract(matrices[mode], tensor, (1,), (mode,))
        tensor = jnp.moveaxis(product, 0, mode)
    return tensor


@jax.jit
def kron_rows(factors: Sequence[jax.Array]) -> jax.Array:
    """Kronecker products along the last axis: arrays `(..., n_k)` to one array `(..., N)`."""

    def pair(a: jax.Array, b: jax.Array) -> jax.Array:
        outer = times(a[..., :, None], b[..., None, :])
        return outer.reshape(*outer.shape[:-2], a.shape[-1] * b.shape[-1])

    return functools.reduce(pair, factors)


def kron_columns(factors: Sequence[jax.Array]) -> jax.Array:
    """Kronecker products of columns: matrices `(n_k, R)` to one matrix `(N, R)`."""
    return functools.reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, a.shape[1]), factors)


@jax.jit
def _khatri_rao_to_dense(factors: Sequence[jax.Array]) -> jax.Array:
    # The result is split as the columns are, and as the first mode, which varies slowest.
    specs = [typed_spec(factors[0]), *(typed_spec(f)[1:] for f in factors[1:])]
    return on_auto_axes(kron_columns, factors, out_spec=broadcast_specs(specs))


@jax.jit
def _kron_to_dense(factors: Sequence[jax.Array]) -> jax.Array:
    # The result is split as the batch is, and as the first mode, which varies slowest.
    specs = [typed_spec(factors[0]), *((*typed_spec(f)[:-1], ()) for f in factors[1:])]
    return on_auto_axes(kron_rows, factors, out_spec=broadcast_specs(specs))


def balanced_split(shape: Sequence[int]) -> int:
    """The k in 1..d-1 at which the unfolding `shape[:k]` by `shape[k:]` is closest to square."""
    splits = reversed(range(1, len(shape)))  # of two as good, the tall one multiplies faster
    return min(splits, key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))


def _split_as_rows(factors: Sequence[jax.Array]) -> Spec:
    """The split of a tensor whose modes are split as the rows of its factors are."""
    specs = [(typed_spec(f)[0], *[()] * later) for later, f in enumerate(reversed(factors))]
    return broadcast_specs(specs[::-1])


@jax.jit
def _cp_to_dense(cp: CP) -> jax.Array:
    return on_auto_axes(_sum_of_components, cp, out_spec=_split_as_rows(cp.factors))


@jax.jit
def _tucker_to_dense(tucker: Tucker) -> jax.Array:
    matrices, spec = dict(enumerate(tucker.factors)), _split_as_rows(tucker.factors)
    return on_auto_axes(mode_products, tucker.core, matrices, out_spec=spec)


@jax.jit
def _cp_at(cp: CP, indices: jax.Array) -> jax.Array:
    def entries(cp: CP, indices: jax.Array) -> jax.Array:
        found = model_entries(*cp, jnp.maximum(indices, 0))
        return scaled(found, jnp.where((indices < 0).any(1), jnp.nan, 1))

    return on_auto_axes(entries, cp, indices)


def _sum_of_components(cp: CP) -> jax.Array:
    shape = [len(f) for f in cp.factors]
    if len(shape) == 1:
        return matmul(cp.factors[0], cp.weights)
    rows, k = [f.T for f in cp.factors], balanced_split(shape)
    return matmul(kron_rows(rows[:k]).T * cp.weights[None], kron_rows(rows[k:])).reshape(shape)


def _checked_factors(factors: Any, name: str) -> tuple[jax.Array, ...]:
    if not isinstance(factors, tuple) or not factors:
        raise TypeError(
            f"The factors of {name} must be a non-empty list or tuple of arrays, got "
            f"{'an empty one' if isinstance(factors, tuple) else type(factors).__name__}. "
            "Pass one array for each mode."
        )
    arrays = [as_array(f, f"factor {k} of {name}") for k, f in enumerate(factors)]
    dtype = working_dtype(*(a.dtype for a in arrays))
    return tuple(a if a.dtype == dtype else a.astype(dtype) for a in arrays)


def _checked_matrices(factors: Any, name: str) -> tuple[jax.Array, ...]:
    arrays = _checked_factors(factors, name)
    shapes = [a.shape for a in arrays]
    if any(len(s) != 2 or 0 in s or s[1] != shapes[0][-1] for s in shapes):
        raise ValueError(
            f"The factors of {name} must be non-empty matrices (n_k, R) with one R, got shapes "
            f"{shapes}. Put the components in the columns, and map over a batch with jax.vmap."
        )
    return arrays


def checked_kron(x: Kron) -> Kron:
    """`x` with floating factors of one type, whose batch axes are known to broadcast."""
    factors = _checked_factors(x.factors, "a Kron")
    shapes = [f.shape for f in factors]
    if any(not s or s[-1] == 0 for s in shapes):
        raise ValueError(
            f"The factors of a Kron must have shape (..., n_k) with n_k ≥ 1, got {shapes}. "
            "Pass one vector for each mode, as in Kron((a, b))."
        )
    try:
        jnp.broadcast_shapes(*(s[:-1] for s in shapes))
    except ValueError:
        raise ValueError(
            f"The batch axes of a Kron's factors must broadcast, got shapes {shapes}. "
            "Put the batch first and each vector on the last axis."
        ) from None
    return Kron(factors)


def checked_khatri_rao(x: KhatriRao) -> KhatriRao:
    """`x` with floating factors of one type and one number of columns."""
    return KhatriRao(_checked_matrices(x.factors, "a KhatriRao"))


def checked_cp(x: Any, name: str = "a CP") -> CP:
    """A `CP` of one floating type, from a `CP`, `(weights, factors)` or a peer's model."""
    if hasattr(x, "factor_matrices"):  # a pyttb ktensor
        x = (x.weights, x.factor_matrices)
    elif hasattr(x, "weights") and hasattr(x, "factors"):
        x = (x.weights, x.factors)
    if not isinstance(x, tuple | list) or len(x) != 2 or not isinstance(x[1], tuple | list):
        raise TypeError(
            f"{name} must be a CP or a pair (weights, factors), got a {type(x).__name__}. "
            "Pass fit.cp for a fit, or (None, factors) for bare factors."
        )
    factors = _checked_matrices(tuple(x[1]), name)
    rank, dtype = factors[0].shape[1], factors[0].dtype
    weights = as_array(np.ones(rank, dtype) if x[0] is None else x[0], f"the weights of {name}")
    if weights.shape != (rank,):
        raise ValueError(
            f"The weights of {name} must have shape ({rank},), got {weights.shape}. "
            "Pass one weight for each column of the factors, or None."
        )
    dtype = working_dtype(dtype, weights.dtype)
    return CP(weights.astype(dtype), tuple(f.astype(dtype) for f in factors))


def checked_tucker(x: Any) -> Tucker:
    """A `Tucker` of one floating type, from ours, TensorLy's or pyttb's."""
    given = x.factor_matrices if hasattr(x, "factor_matrices") else x.factors
    factors = _checked_factors(_as_tuple(given), "a Tucker")
    core, shapes = as_array(x.core, "the core of a Tucker"), [f.shape for f in factors]
    if [s[1:] for s in shapes] != [(r,) for r in core.shape] or any(0 in s for s in shapes):
        raise ValueError(
            f"A Tucker needs one non-empty factor (n_k, r_k) for each mode of its core, got a core "
            f"of shape {core.shape} and factors of shapes {shapes}. Match each factor's columns "
            "to the core, and map over a batch with jax.vmap."
        )
    dtype = working_dtype(core.dtype, factors[0].dtype)
    return Tucker(core.astype(dtype), tuple(f.astype(dtype) for f in factors))
