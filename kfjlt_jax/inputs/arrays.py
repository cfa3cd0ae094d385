"""Turns the arrays people have into floating-point JAX arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from kfjlt_jax._jax.memory import private_copy
from kfjlt_jax.inputs.checks import check_fits
from kfjlt_jax.inputs.containers import Contents, declared, is_pandas, read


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


def as_array(x: Any, name: str = "x") -> jax.Array:
    """`x` as a float or complex JAX array of its `working_dtype`. `x` is never changed."""
    return on_device(unmasked(x, name), name)


def unmasked(x: Any, name: str) -> Any:
    """The numbers in `x` as it stores them, for a use that cannot leave any out."""
    values, hidden = checked_contents(x, name)
    if hidden is not None:
        raise ValueError(
            f"{name} has masked entries, which only the X of cp_als and core_consistency may have. "
            "Fill them first, as np.ma.filled(array, value) does."
        )
    return values


def checked_contents(x: Any, name: str, missing: float = np.nan) -> Contents:
    """What `x` holds, if that is numbers. It is not read if it says that it is too large."""
    if (layout := declared(x, name)) is not None:
        fix = "Use kf.compress, or kf.tucker outside jit, to decompose a tensor that stays on disk."
        check_fits(layout[0], working_dtype(layout[1]), name, fix)
    contents = read(x, name, missing)
    dtype = contents.values.dtype
    if not (jnp.issubdtype(dtype, jnp.number) or dtype == np.bool_):
        other = ", or make a table of keys a tensor with kf.from_table" * is_pandas(x)
        other += ", as jax.flatten_util.ravel_pytree makes of a tree" * isinstance(x, Mapping)
        raise TypeError(
            f"{name} must hold numbers, got dtype {dtype}. Pass a numeric array{other}."
        )
    return contents


def on_device(values: Any, name: str, observed: Any = None, *, whole: bool = True) -> jax.Array:
    """`values` in their `working_dtype`. Only those that are `observed` need be in its range.

    A block that is not the `whole` tensor may vanish. `Underflow` judges all blocks together.
    """
    dtype = working_dtype(values.dtype)
    if isinstance(values, jax.Array):
        return values if values.dtype == dtype and not values.weak_type else values.astype(dtype)
    # Cast on the host, where int64 does not wrap and a value out of range can be seen.
    faults: list[str] = []
    with np.errstate(
        over="call", under="call" if whole else "ignore", call=lambda kind, _: faults.append(kind)
    ):
        cast = private_copy(values, dtype)
    if faults:
        if isinstance(observed, jax.core.Tracer):
            # What overflowed may be hidden. If it is not, the infinity shows in the result.
            observed = np.isfinite(cast)
        seen = True if observed is None else jax.device_get(observed)
        _check_range(_largest(values, seen), dtype, name)
    return jax.device_put(cast)


class Underflow:
    """Watches a tensor's blocks go by, and refuses it if all of it is too small for `dtype`."""

    def __init__(self, dtype: np.dtype, name: str) -> None:
        self._dtype, self._name = dtype, name
        self._largest, self._lost = 0.0, False

    def note(self, block: Any) -> None:
        """This reads nothing once an entry has been large enough, as the first usually is."""
        if self._largest >= _least(self._dtype) or not _narrows(block.dtype, self._dtype):
            return
        values = np.asarray(block)
        self._largest = max(self._largest, _largest(values))
        if 0 < self._largest < _least(self._dtype):
            self._lost |= bool(values[np.abs(values) < np.finfo(self._dtype).tiny].any())

    def check(self) -> None:
        if self._lost:
            _check_range(self._largest, self._dtype, self._name)


def _narrows(stored: np.dtype, working: np.dtype) -> bool:
    return stored.kind in "fc" and stored.itemsize > working.itemsize


def _largest(values: np.ndarray, observed: Any = True) -> Any:
    return np.abs(values).max(initial=0, where=np.isfinite(values) & observed)


def _least(dtype: np.dtype) -> float:
    """Beside an entry this large, whatever underflows is below a rounding."""
    return float(np.finfo(dtype).tiny / np.finfo(dtype).eps)


def _check_range(largest: float, dtype: np.dtype, name: str) -> None:
    if largest and not _least(dtype) <= largest <= float(np.finfo(dtype).max):
        raise ValueError(
            f"The largest entry of {name}, {largest:.3g}, is outside the range of {dtype}. "
            f"Rescale {name}, or call jax.config.update('jax_enable_x64', True)."
        )
