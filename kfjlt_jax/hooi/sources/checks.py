"""Refuses the gaps that no mask accounts for."""

from typing import Any

import jax
import numpy as np

from kfjlt_jax.inputs.arrays import checked_contents


def complete(X: Any) -> Any:
    """The numbers in a block `X` as it stores them, if none of it is masked."""
    values, hidden = checked_contents(X, "X")
    if hidden is not None:
        raise ValueError(
            "X has masked entries, which cannot be left out while it is read in blocks. Pass it as "
            "a NumPy masked array with no max_memory, which is then held whole, as by kf.cp_als."
        )
    return values


def check_norm(norm: Any, values: jax.Array, where: str = "") -> None:
    """Raise if a `norm` that is not traced is not finite, by the fault of `values` or its size."""
    if isinstance(norm, jax.core.Tracer):
        return
    if jax.device_get(norm) <= float(np.finfo(values.dtype).max):
        return
    if np.isfinite(jax.device_get(values)).all():
        raise ValueError(f"The norm of X overflows {values.dtype}. Divide X by a constant.")
    raise ValueError(
        f"X holds NaN or infinity{where}. To leave such entries of a dense tensor out, pass "
        "mask=np.isfinite(X), as for kf.cp_als."
    )
