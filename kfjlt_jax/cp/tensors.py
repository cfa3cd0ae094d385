"""Checks a tensor and its mask."""

from typing import Any

import jax

from kfjlt_jax.inputs.arrays import checked_contents, on_device
from kfjlt_jax.inputs.checks import check_tensor_shape
from kfjlt_jax.inputs.labels import aligned
from kfjlt_jax.inputs.masks import observed_entries
from kfjlt_jax.inputs.tables import check_not_a_table


def as_tensor(X: Any, mask: Any) -> tuple[jax.Array, jax.Array | None]:
    """`X` as an array, and a boolean mask that broadcasts to it. A masked array adds its own.

    Entries that the mask hides may hold anything, NaN and infinity included.
    """
    check_not_a_table(X)
    values, hidden = checked_contents(X, "X")
    mask = values == values if isinstance(mask, str) and mask == "nan" else aligned(mask, X)
    check_tensor_shape(values.shape)
    observed = observed_entries(mask, hidden, values.shape)
    values = on_device(values, "X", observed)
    if observed is None or isinstance(observed, jax.Array):
        return values, observed
    return values, jax.device_put(observed)


def check_fitted_to(model: tuple[int, ...], tensor: tuple[int, ...]) -> None:
    if model != tensor:
        raise ValueError(
            f"cp is a model of shape {model}, but X has shape {tensor}. "
            "Pass the tensor that the model was fitted to."
        )
