"""Checks a mask, and joins it with the one that the data's container holds."""

from typing import Any

import jax
import numpy as np

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.promotion import promoting
from kfjlt_jax.inputs.arrays import checked_contents
from kfjlt_jax.inputs.checks import known_false


def sparse_mask(mask: Any) -> str | None:
    if mask is not None and not (isinstance(mask, str) and mask in ("stored", "nan")):
        given = repr(mask) if isinstance(mask, str) else f"a {type(mask).__name__}"
        raise TypeError(
            f"The mask of a sparse tensor must be None or 'stored' or 'nan', got {given}. List the "
            "observed entries and pass mask='stored', or store NaN at the gaps and pass mask='nan'."
        )
    return mask


def observed_entries(mask: Any, hidden: np.ndarray | None, shape: tuple[int, ...]) -> Any:
    """Booleans that broadcast to `shape`: true where `mask` is and `hidden` is not.

    They are on the host unless `mask` is a JAX array. With neither argument the result is None.
    """
    masks = [] if hidden is None else [~hidden]
    if mask is not None:
        # Where a condition such as np.isfinite(X) is itself masked or NA, X was not observed.
        masks.append(checked_contents(mask, "mask", missing=False).values)
        check_broadcasts(masks[-1].shape, shape, "mask")
    if not masks:
        return None
    if isinstance(masks[-1], jax.Array) and masks[-1].dtype == bool and hidden is None:
        observed, binary, some = masks[-1], True, masks[-1].any()  # not copied
    elif isinstance(masks[-1], jax.Array):
        masks = [m if isinstance(m, jax.Array) else jax.device_put(m) for m in masks]
        observed, binary, some = _joined_on_device(masks)
    else:
        observed, binary, some = _joined(masks)
    if known_false(binary):
        raise ValueError(
            "mask must be boolean or hold only 0 and 1. Pass a condition, such as ~np.isnan(X), "
            "and give cp_als any weights as entry_weights."
        )
    if known_false(some):
        raise ValueError("The mask hides every entry. It must be True where X was observed.")
    return observed


def _joined(masks: list[Any]) -> tuple[Any, Any, Any]:
    """Where all are true, whether the last holds only 0 and 1, and whether anything is left."""
    *others, last = masks
    observed = last.astype(bool)
    binary = (observed.astype(last.dtype) == last).all()
    for other in others:
        observed = observed & other
    return observed, binary, observed.any()


_joined_on_device = bounded_jit(promoting(_joined))


def check_broadcasts(given: tuple[int, ...], shape: tuple[int, ...], name: str) -> None:
    sizes = zip(given[::-1], shape[::-1], strict=False)
    if len(given) > len(shape) or any(n not in (1, needed) for n, needed in sizes):
        raise ValueError(
            f"{name} must broadcast to the shape of X, {shape}, got {given}. "
            "Give it an axis of length 1 for each mode along which it repeats."
        )
