"""Checks of the numbers that state an accuracy."""

import math
from typing import Any

import jax
import numpy as np


def as_positive(value: Any, name: str, below: float = math.inf) -> float:
    """A Python float strictly between 0 and `below`."""
    unusable = isinstance(value, str | bool | jax.core.Tracer) or value is None
    if unusable or np.ndim(value) or np.iscomplexobj(value):
        raise TypeError(f"{name} must be one known real number, got {value!r}. Pass a float.")
    if not 0 < float(value) < below:
        raise ValueError(
            f"{name} must be above 0 and below {below}, got {value}. Pass a value in that range."
        )
    return float(value)


def as_tolerances(eps: Any, delta: Any, below: float = 1) -> tuple[float, float]:
    """A distortion and a failure probability."""
    return as_positive(eps, "eps", below), as_positive(delta, "delta", below)
