"""Checks shared by the functions that take a sketch and data."""

from typing import Any

import jax
import numpy as np

from kfjlt_jax.sketches.base import Sketch


def check_sketch(S: Any, name: str = "S") -> None:
    """Refuse anything but a sketch, such as a maker or a dense matrix."""
    if not isinstance(S, Sketch):
        raise TypeError(
            f"{name} must be a sketch, got a {type(S).__name__}. "
            "Make one first, as in kf.kfjlt(key, shape, m)."
        )


def check_finite(result: jax.Array, inputs: str) -> None:
    """Refuse a result spoilt by its inputs, wherever its value is known. A trace keeps the NaN."""
    if isinstance(result, jax.core.Tracer) or not result.is_fully_addressable:
        return
    if not np.isfinite(jax.device_get(result)).all():
        raise ValueError(
            f"The result is not finite: {inputs} holds NaN or infinity, or the result is too "
            f"large for {result.dtype}. Fill or drop such entries, or rescale the data."
        )
