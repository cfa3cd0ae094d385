"""Warns of a fit by Newton sweeps that may have ended in a local minimum."""

import warnings
from typing import cast

import jax

from kfjlt_jax._jax.compiling import staged
from kfjlt_jax._jax.placement import quick_on_auto_axes
from kfjlt_jax.tensors.dense import Masked, measured


def warn_of_a_band(values: jax.Array, mask: jax.Array) -> None:
    """Distant parts of a drawn start settle with opposite signs, and the loss does not show it."""
    if not staged(values, mask) and jax.device_get(_is_local(values, mask)):
        warnings.warn(
            "The observed entries gather as in a band. With a loss or entry_weights, signed "
            "factors then often end in a local minimum. Start from the least-squares fit, which "
            "mends their signs: init=kf.cp_als(key, X, rank, mask=mask).",
            stacklevel=5,
        )


@quick_on_auto_axes
def _is_local(values: jax.Array, mask: jax.Array) -> jax.Array:
    """Inside one program the norm, which is not needed, is never taken."""
    return cast(Masked, measured(values, mask)).local
