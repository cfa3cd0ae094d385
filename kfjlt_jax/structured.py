"""Inputs with Kronecker structure, `Kron`, `KhatriRao`, `CP`, `Tucker`: pytrees in C order."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.placement import broadcast_specs, on_auto_axes, typed_spec
from kfjlt_jax._jax.promotion import over, times
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax.inputs.arrays import as_array, unmasked, working_dtype
from kfjlt_jax.inputs.checks import check_fits, check_not_traced
from kfjlt_jax.inputs.containers import is_xarray
from kfjlt_jax.inputs.labels import named_modes
from kfjlt_jax.inputs.sparse import as_indices
from kfjlt_jax.kronecker import kron_columns, kron_rows
from kfjlt_jax.models import (
    batches,
    cp_at,
    is_cp,
    is_tucker,
    model_batch,
    model_norm,
    model_sum,
    model_to_dense,
)

_KEEP_FACTORED = "Keep it in factors: sketches take it as it is."
_BATCH = {True: "put batch axes first", False: "map over a batch with jax.vmap"}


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


class _Model:
    """What `CP` and `Tucker` share. They are pairs, whose own `+` and `*` would join and repeat."""

    __slots__ = ()
    # NumPy's scalars then leave `2 * model` to us.
    __array_ufunc__ = None
    factors: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the modes, `(n_1, ..., n_d)`, with no batch axes."""
        first, factors = cast(tuple, self)
        modes = enumerate(factors, -len(factors))
        return tuple(np.shape(first)[k] if f is None else np.shape(f)[-2] for k, f in modes)

    def to_dense(self) -> jax.Array:
        """The tensor as an array `(..., n_1, ..., n_d)`."""
        model = _checked(self, filled=False)
        shape, name = (*model_batch(model), *model.shape), f"The dense {type(model).__name__}"
        check_fits(shape, model[0].dtype, name, _KEEP_FACTORED, model)
        return model_to_dense(model)

    def norm(self) -> jax.Array:
        """The Frobenius norm, from the factors alone. A batch has one for each member."""
        return model_norm(_checked(self))

    def to_pandas(self, labels: Any = None) -> dict[Any, Any]:
        """Each mode's factor as a `DataFrame`, under its name. `labels` are as for `plot`.

        The labels are the index, and there is a column for each component. The weights or the core
        are not in them.
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError(
                "to_pandas needs pandas. Install it with: pip install pandas"
            ) from error
        check_not_traced(self, "to_pandas")
        if batch := model_batch(model := _checked(self)):
            raise ValueError(
                f"to_pandas takes one model, got a batch of shape {batch}. Take one with "
                "jax.tree.map(lambda x: x[i], model)."
            )
        frames: dict[Any, Any] = {}
        for (name, given), f in zip(named_modes(labels, model.shape), model.factors, strict=True):
            if name in frames:
                raise ValueError(f"Two modes are named {name!r}. Give each a name of its own.")
            index = given.to_index() if is_xarray(given) else given
            frame = pd.DataFrame(np.array(jax.device_get(f)), index)
            frame.columns.name = "component"
            frames[name] = frame if frame.index.nlevels > 1 else frame.rename_axis(name)
        return frames

    def __add__(self, other: Any) -> Any:
        if isinstance(other, numbers.Number) and other == 0:  # where `sum` starts
            return self
        if type(other) is tuple and not _is_pair(other):
            return (*cast(tuple, self), *other)
        return model_sum(_checked(self), _addend(self, other))

    def __radd__(self, other: Any) -> Any:
        if isinstance(other, tuple) and not _is_pair(other):
            return (*other, *cast(tuple, self))
        return self + other

    def __sub__(self, other: Any) -> Any:
        return self + -_addend(self, other)

    def __mul__(self, scalar: Any) -> Any:
        model = _checked(self, filled=False)
        return type(model)(times(model[0], _as_scalar(scalar)), model.factors)

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> Any:
        model = _checked(self, filled=False)
        return type(model)(over(model[0], _as_scalar(scalar)), model.factors)

    def __neg__(self) -> Any:
        return self * -1


# TensorLy assigns the shape that the factors already tell.
_SETTABLE_SHAPE: Any = vars(_Model)["shape"].setter(lambda self, shape: None)


class _CPFields(NamedTuple):
    weights: jax.Array
    factors: Sequence[jax.Array]


@exportable
class CP(_Model, _CPFields):  # type: ignore[misc]
    """A weighted sum of R rank-one tensors, as the named tuple `(weights, factors)`.

    `weights` has shape `(..., R)`, or is None for all ones. `factors[k]` has shape `(..., n_k, R)`.
    The leading axes are a batch, and broadcast. Sums and scalar multiples are `CP`s.

    >>> a = CP(None, [jnp.ones((3, 1)), jnp.ones((12, 1))])
    >>> (3 * a - a).shape, round(float((3 * a - a).norm()), 3)
    ((3, 12), 12.0)
    """

    __slots__ = ()

    def __new__(cls, weights: Any, factors: Any) -> Self:
        return super().__new__(cls, weights, _as_tuple(factors))

    def at(self, indices: Any) -> jax.Array:
        """The entries at `indices` `(count, d)`, without forming the tensor.

        An index outside the shape is an error, or under a trace gives NaN.

        >>> CP(None, [[[1.0], [2.0]], [[3.0], [4.0]]]).at([[0, 1], [1, 1]]).tolist()
        [4.0, 8.0]
        """
        cp = checked_cp(self, batched=True)
        return cp_at(cp, as_indices(indices, cp.shape))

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

    shape = _SETTABLE_SHAPE

    def __new__(cls, weights: Any, factors: Any) -> Self:
        return cls._make((weights, factors))


class _TuckerFields(NamedTuple):
    core: jax.Array
    factors: Sequence[jax.Array]


@exportable
class Tucker(_Model, _TuckerFields):  # type: ignore[misc]
    """A core multiplied by a matrix in each mode, as the named tuple `(core, factors)`.

    `core` has shape `(..., r_1, ..., r_d)`, and `factors[k]` has shape `(..., n_k, r_k)`, or is
    None for the identity. It has batches, sums and multiples as a `CP` does.

    >>> Tucker(jnp.ones((1, 2)), [jnp.ones((3, 1)), jnp.ones((4, 2))])
    Tucker(shape=(3, 4), ranks=(1, 2), dtype=float32)
    """

    __slots__ = ()

    def __new__(cls, core: Any, factors: Any) -> Self:
        return super().__new__(cls, core, _as_tuple(factors))

    def __repr__(self) -> str:
        try:
            shape, dtype = self.shape, self.core.dtype
            batch, ranks = self.core.shape[: -len(shape)], self.core.shape[-len(shape) :]
        except (AttributeError, IndexError, TypeError, ValueError):  # JAX's placeholders
            return f"Tucker(core={self.core!r}, factors={self.factors!r})"
        batched = f"batch={batch}, " if batch else ""
        return f"Tucker({batched}shape={shape}, ranks={ranks}, dtype={dtype})"

    def to_numpy(self) -> "Tucker":
        """A copy in the form that TensorLy's and pyttb's functions take: see `CP.to_numpy`."""
        check_not_traced(self, "to_numpy")
        core, factors = host_arrays(self)
        dtype = complex if any(map(np.iscomplexobj, [core, *factors])) else float
        pairs = zip(factors, self.shape, strict=True)
        factors = [np.eye(n) if f is None else f for f, n in pairs]
        return NumPyTucker(np.array(core, dtype), [f.astype(dtype) for f in factors])


@exportable
class NumPyTucker(Tucker):
    """What `Tucker.to_numpy` gives. TensorLy changes its list in place."""

    shape = _SETTABLE_SHAPE

    def __new__(cls, core: Any, factors: Any) -> Self:
        return cls._make((core, factors))


def host_arrays(model: CP | Tucker) -> tuple[Any, list[Any]]:
    """The weights or the core, and the factors, on the host and in the types that they have."""
    kind = "CP" if isinstance(model, CP) else "Tucker"

    def fetch(x: Any, name: str) -> np.ndarray | None:
        return x if x is None else np.asarray(jax.device_get(unmasked(x, f"{name} of the {kind}")))

    first = fetch(model[0], f"the {model._fields[0]}")
    return first, [fetch(f, f"factor {k}") for k, f in enumerate(model.factors)]


@bounded_jit
def _khatri_rao_to_dense(factors: Sequence[jax.Array]) -> jax.Array:
    # The result is split as the columns are, and as the first mode, which varies slowest.
    specs = [typed_spec(factors[0]), *(typed_spec(f)[1:] for f in factors[1:])]
    return on_auto_axes(kron_columns, factors, out_spec=broadcast_specs(specs))


@bounded_jit
def _kron_to_dense(factors: Sequence[jax.Array]) -> jax.Array:
    # The result is split as the batch is, and as the first mode, which varies slowest.
    specs = [typed_spec(factors[0]), *((*typed_spec(f)[:-1], ()) for f in factors[1:])]
    return on_auto_axes(kron_rows, factors, out_spec=broadcast_specs(specs))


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


def _checked_matrices(factors: Any, name: str, batched: bool = False) -> tuple[jax.Array, ...]:
    arrays = _checked_factors(factors, name)
    shapes = [a.shape for a in arrays]
    own = [s[-2:] if batched else s for s in shapes]
    if any(len(s) != 2 or 0 in s or s[1:] != own[0][1:] for s in own):
        raise ValueError(
            f"The factors of {name} must be non-empty matrices (n_k, R) with one R, got shapes "
            f"{shapes}. Put the components in the columns, and {_BATCH[batched]}."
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


def _is_pair(x: Any) -> bool:
    return isinstance(x, tuple | list) and len(x) == 2 and isinstance(x[1], tuple | list)


def checked_cp(x: Any, name: str = "a CP", batched: bool = False) -> CP:
    """A `CP` of one floating type, from a `CP`, `(weights, factors)` or a peer's model."""
    if is_tucker(x):
        raise TypeError(f"{name} must be a CP model, got a Tucker one. Fit one with kf.cp_als.")
    if hasattr(x, "factor_matrices"):  # a pyttb ktensor
        x = (x.weights, x.factor_matrices)
    elif hasattr(x, "weights") and hasattr(x, "factors"):
        x = (x.weights, x.factors)
    if not _is_pair(x):
        raise TypeError(
            f"{name} must be a CP or a pair (weights, factors), got a {type(x).__name__}. "
            "Pass fit.cp for a fit, or (None, factors) for bare factors."
        )
    factors = _checked_matrices(tuple(x[1]), name, batched)
    rank, dtype = factors[0].shape[-1], factors[0].dtype
    weights = as_array(np.ones(rank, dtype) if x[0] is None else x[0], f"the weights of {name}")
    if (weights.shape[-1:] if batched else weights.shape) != (rank,):
        raise ValueError(
            f"The weights of {name} must have shape ({rank},), got {weights.shape}. "
            f"Pass one weight for each column of the factors, or None, and {_BATCH[batched]}."
        )
    dtype = working_dtype(dtype, weights.dtype)
    return _broadcasting(CP(weights.astype(dtype), tuple(f.astype(dtype) for f in factors)))


def checked_tucker(x: Any, batched: bool = False, filled: bool = True) -> Tucker:
    """A `Tucker` of one floating type, from ours, TensorLy's or pyttb's.

    If it is `filled`, a factor of None has become the identity.
    """
    given = _as_tuple(x.factor_matrices if hasattr(x, "factor_matrices") else x.factors)
    core, kept = as_array(x.core, "the core of a Tucker"), {}
    if isinstance(given, tuple) and len(given) <= core.ndim:
        kept = {k: core.shape[k - len(given)] for k, f in enumerate(given) if f is None}
        given = tuple(np.ones((1, 1), core.dtype) if f is None else f for f in given)
    factors = _checked_factors(given, "a Tucker")
    shapes = [(kept[k],) * 2 if k in kept else f.shape for k, f in enumerate(factors)]
    own = [s[-2:] if batched else s for s in shapes]
    ranks = core.shape[-len(factors) :] if batched else core.shape
    if [s[1:] for s in own] != [(r,) for r in ranks] or any(0 in s for s in own):
        raise ValueError(
            f"A Tucker needs one non-empty factor (n_k, r_k) for each mode of its core, got a core "
            f"of shape {core.shape} and factors of shapes {shapes}. Match each factor's columns "
            f"to the core, and {_BATCH[batched]}."
        )
    dtype = working_dtype(core.dtype, factors[0].dtype)
    identities = {k: _identity(n, dtype) if filled else None for k, n in kept.items()}
    matrices = [identities[k] if k in kept else f.astype(dtype) for k, f in enumerate(factors)]
    return _broadcasting(Tucker(core.astype(dtype), matrices))


def _identity(n: int, dtype: np.dtype) -> jax.Array:
    check_fits((n, n), dtype, "The identity for a factor of None", "Work on the core itself.")
    return jnp.eye(n, dtype=dtype)


def _broadcasting(model: Any) -> Any:
    try:
        model_batch(model)
    except ValueError:
        raise ValueError(
            f"The batch axes of a {type(model).__name__}'s arrays must broadcast, got "
            f"{batches(model)}. Put the batch first in each."
        ) from None
    return model


def _checked(model: Any, filled: bool = True) -> Any:
    return checked_cp(model, batched=True) if is_cp(model) else checked_tucker(model, True, filled)


def _addend(model: Any, other: Any) -> Any:
    """`other`, checked to be a model of the same kind and shape."""
    kind = CP if is_cp(model) else Tucker
    other = kind(*other) if type(other) is tuple and _is_pair(other) else other
    if not (is_cp if kind is CP else is_tucker)(other):
        raise TypeError(
            f"A {kind.__name__} adds only to another, got a {type(other).__name__}. Pass the "
            "model of a fit, or form both with to_dense()."
        )
    model, other = _checked(model), _checked(other)
    if model.shape != other.shape:
        raise ValueError(
            f"Only tensors of one shape add, got {model.shape} and {other.shape}. Give their "
            "factors the same rows."
        )
    return other


def _as_scalar(x: Any) -> Any:
    is_array = isinstance(x, jax.Array | np.ndarray)
    if not (x.ndim == 0 if is_array else isinstance(x, numbers.Number)):
        given = f"shape {np.shape(x)}" if hasattr(x, "ndim") else f"a {type(x).__name__}"
        raise TypeError(
            f"A CP or Tucker is multiplied only by one number, got {given}. To scale components "
            "or the members of a batch, multiply the weights or the core."
        )
    # As a Python number, a NumPy one leaves the model's precision as it is.
    return x.item() if isinstance(x, np.generic | np.ndarray) else x
