"""Checks a tensor and its mask."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax.inputs.arrays import as_array, unwrap
from kfjlt_jax.inputs.checks import known_false
from kfjlt_jax.structured import CP, KhatriRao, Kron


def check_tensor_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"X must have at least two modes, got shape {shape}. Reshape it, or use kf.fold."
        )
    if 0 in shape:
        raise ValueError(f"X has an empty mode: its shape is {shape}. Pass a tensor with entries.")


def as_tensor(X: Any, mask: Any) -> tuple[jax.Array, jax.Array | None]:
    """`X` as an array, and a boolean mask that broadcasts to it. A masked array adds its own."""
    if isinstance(X, CP | Kron | KhatriRao):
        raise TypeError(f"X must be a dense tensor, got a {type(X).__name__}. Pass X.to_dense().")
    X, hidden = unwrap(X, "X"), None
    if isinstance(X, np.ma.MaskedArray):
        X, hidden = X.filled(0), np.ma.getmaskarray(X) if np.ma.is_masked(X) else None
    values = as_array(X, "X")
    check_tensor_shape(values.shape)
    observed = None if mask is None else _as_mask(mask, values.shape)
    if hidden is not None:
        observed = jnp.asarray(~hidden) if observed is None else observed & ~hidden
    if observed is not None and known_false(observed.any()):
        raise ValueError("The mask hides every entry. It must be True where X was observed.")
    return values, observed


def _as_mask(mask: Any, shape: tuple[int, ...]) -> jax.Array:
    mask = unwrap(mask, "mask")
    boolean = getattr(mask, "dtype", None) == np.bool_
    mask = (
        jnp.asarray(mask if isinstance(mask, jax.Array) else np.asarray(mask))
        if boolean
        else (as_array(mask, "mask"))
    )
    sizes = zip(mask.shape[::-1], shape[::-1], strict=False)
    if mask.ndim > len(shape) or any(given not in (1, needed) for given, needed in sizes):
        raise ValueError(
            f"mask must broadcast to the shape of X, {shape}, got {mask.shape}. "
            "Give it an axis of length 1 for each mode along which it repeats."
        )
    if not boolean and known_false(((mask == 0) | (mask == 1)).all()):
        raise ValueError(
            "mask must be boolean or hold only 0 and 1: weights are not supported. "
            "Pass a condition, such as ~np.isnan(X)."
        )
    return mask if boolean else mask != 0
