"""Warns of a fit by Newton sweeps that may have ended in a local minimum."""

import warnings

import jax

from kfjlt_jax._jax.compiling import Quick, staged
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax.tensors.dense import Masked, measured


def warn_of_a_band(values: jax.Array, mask: jax.Array) -> None:
    """Distant parts of a drawn start settle with opposite signs, and the loss does not show it."""
    if not staged(values, mask) and jax.device_get(_is_local(measured(values, mask))):
        warnings.warn(
            "The observed entries gather as in a band. With a loss or entry_weights, signed "
            "factors then often end in a local minimum. Start from the least-squares fit, which "
            "mends their signs: init=kf.cp_als(key, X, rank, mask=mask).",
            stacklevel=5,
        )


@Quick
def _is_local(tensor: Masked) -> jax.Array:
    return on_auto_axes(lambda tensor: tensor.local, tensor)
