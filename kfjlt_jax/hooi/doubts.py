"""Warns of a masked fit that may predict nothing. Its error does not show that."""

import math
import warnings

import jax
import numpy as np

from kfjlt_jax.hooi.masked import Gapped
from kfjlt_jax.hooi.result import TuckerFit

_SCARCE = 5  # observed entries for each unknown
_INFLATED = 2  # the model's mean square, over that of the observed entries


def warn_if_scarce(tensor: Gapped, ranks: tuple[int, ...]) -> bool:
    """Also says whether it did."""
    if isinstance(tensor.share, jax.core.Tracer):
        return False
    size, pairs = math.prod(tensor.shape), zip(tensor.shape, ranks, strict=True)
    unknowns = math.prod(ranks) + sum(r * (n - r) for n, r in pairs)
    observed = round(float(jax.device_get(tensor.share)) * size)
    if scarce := observed < min(_SCARCE * unknowns, size):
        warnings.warn(
            f"The mask leaves {observed} entries for {unknowns} unknowns. With fewer than "
            f"{_SCARCE} for each, a fit often has a low error and predicts nothing. Lower the "
            "ranks, or hide some more entries and check the fit on those.",
            stacklevel=3,
        )
    return scarce


def warn_if_inflated(tensor: Gapped, fit: TuckerFit) -> None:
    """In a local minimum, a direction that the data does not need runs off into the gaps."""
    core, scale, total, share = jax.device_get(
        (fit.tucker.core, tensor.scale, tensor.total, tensor.share)
    )
    squares = np.linalg.norm(core / scale) ** 2 * share
    if squares > _INFLATED * total:
        warnings.warn(
            f"The model's entries are {(squares / total) ** 0.5:.2g} times the size of the "
            "observed ones, so the fit may be in a local minimum that predicts nothing. Lower the "
            "ranks, or start from the factors of a masked kf.cp_als with init=.",
            stacklevel=3,
        )
