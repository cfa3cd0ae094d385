"""Turns the arrays people have into floating-point JAX arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from kfjlt_jax.inputs.checks import check_fits


def working_dtype(*dtypes: DTypeLike) -> np.dtype:
    """The type that inputs of these types are computed in, under JAX's x64 setting."""
    inexact = [np.dtype(d).newbyteorder("=") for d in dtypes if jnp.issubdtype(d, jnp.inexact)]
    if not inexact:
        return jax.dtypes.canonicalize_dtype(float)
    double = any(jnp.finfo(d).bits > 32 for d in inexact)
    if any(d.kind == "c" for d in inexact):
        return jax.dtypes.canonicalize_dtype(np.complex128 if double else np.complex64)
    return jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32)


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """The real type of the same precision."""
    return np.dtype(jnp.finfo(dtype).dtype)


def unwrap(x: Any, name: str) -> Any:
    """The dense array inside a container, not yet read. Sparse containers are refused."""
    if isinstance(x, jax.Array | np.ndarray):
        return x
    sparse = any(hasattr(type(x), method) for method in ("todense", "tocoo", "to_sptenmat"))
    if sparse or getattr(x, "is_sparse", False) is True:
        raise TypeError(
            f"{name} is sparse ({type(x).__name__}), which is not supported yet. "
            "Convert it to a dense array first."
        )
    # xarray and pyttb keep their array in `data`, and pyttb has no __array__.
    data = getattr(x, "data", None)
    return data if isinstance(data, jax.Array | np.ndarray) else x


def as_array(x: Any, name: str = "x") -> jax.Array:
    """`x` as a float or complex JAX array of its `working_dtype`. `x` is never changed."""
    x = unwrap(x, name)
    if isinstance(x, list | tuple) and any(
        isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x)
    ):
        x = jnp.asarray(x)
    if isinstance(x, jax.Array):
        _check_numeric(x.dtype, name)
        dtype = working_dtype(x.dtype)
        return x if x.dtype == dtype and not x.weak_type else x.astype(dtype)
    if np.ma.is_masked(x):
        raise ValueError(
            f"{name} has masked entries, which only the X of cp_als may have. "
            f"Fill them first, with {name}.filled(value)."
        )
    if hasattr(x, "shape") and isinstance(getattr(x, "dtype", None), np.dtype):
        fix = "Use kf.compress to decompose a tensor that stays on disk."
        check_fits(x.shape, working_dtype(x.dtype), name, fix)
    try:
        host = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular. Give its rows equal lengths.") from error
    _check_numeric(host.dtype, name)
    return jnp.asarray(_cast(host, working_dtype(host.dtype), name))


def _check_numeric(dtype: np.dtype, name: str) -> None:
    if not (jnp.issubdtype(dtype, jnp.number) or dtype == np.bool_):
        raise TypeError(f"{name} must hold numbers, got dtype {dtype}. Pass a numeric array.")


def _cast(host: np.ndarray, dtype: np.dtype, name: str) -> np.ndarray:
    """Cast on the host, where int64 does not wrap and a value out of range can be seen."""
    faults: list[str] = []
    with np.errstate(over="call", under="call", call=lambda kind, _: faults.append(kind)):
        cast = host.astype(dtype, copy=False)
    if faults:
        largest = np.abs(host[np.isfinite(host)]).max()
        limits = np.finfo(dtype)
        if not float(limits.tiny / limits.eps) <= largest <= float(limits.max):
            raise ValueError(
                f"The largest entry of {name}, {largest:.3g}, is outside the range of {dtype}. "
                f"Rescale {name}, or call jax.config.update('jax_enable_x64', True)."
            )
    return cast
