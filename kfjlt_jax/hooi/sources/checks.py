"""Refuses the gaps that a Tucker decomposition cannot leave out."""

from typing import Any

import jax
import numpy as np

from kfjlt_jax.inputs.arrays import checked_contents

_GAPS = "tucker cannot leave entries out. Fill them, or fit a CP model with kf.cp_als"


def complete(X: Any) -> Any:
    """The numbers in `X` as it stores them, if none of it is masked."""
    values, hidden = checked_contents(X, "X")
    if hidden is not None:
        raise ValueError(f"X has masked entries, and {_GAPS}, which skips them.")
    return values


def check_norm(norm: Any, values: jax.Array, where: str = "") -> None:
    """Raise if a `norm` that is not traced is not finite, by the fault of `values` or its size."""
    if isinstance(norm, jax.core.Tracer):
        return
    if jax.device_get(norm) <= float(np.finfo(values.dtype).max):
        return
    if np.isfinite(jax.device_get(values)).all():
        raise ValueError(f"The norm of X overflows {values.dtype}. Divide X by a constant.")
    raise ValueError(f"X holds NaN or infinity{where}, and {_GAPS} and its mask= option.")
