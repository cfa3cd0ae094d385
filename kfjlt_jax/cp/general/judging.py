"""The loss of given models on some entries, on one scale so that the models can be compared."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.placement import quick_on_auto_axes
from kfjlt_jax._numerics import safe_divide
from kfjlt_jax.cp.general.blocks import from_public
from kfjlt_jax.cp.general.data.base import Data
from kfjlt_jax.cp.general.losses import Loss, Squared
from kfjlt_jax.cp.model import Model
from kfjlt_jax.structured import CP

_REFITS = 50


def judged(data: Data, loss: Loss, models: Sequence[CP]) -> tuple[np.ndarray, np.ndarray]:
    """Each model's mean loss, and its counterpart of a relative error.

    That is the root of its deviance over a constant model's. The loss's parameters, and the part of
    it that no model could remove, such as the outliers' under Huber's, are those at the best model.
    """
    anchors = [_anchored(data, loss, cp) for cp in models]
    own = [_measured(data, anchor[0], cp)[0] for anchor, cp in zip(anchors, models, strict=True)]
    loss, *ends = anchors[np.nan_to_num(jax.device_get(own), nan=np.inf).argmin()]
    means, excess = np.array(jax.device_get([_measured(data, loss, cp) for cp in models]), float).T
    floor, null = map(float, jax.device_get(ends))
    span = max(null - floor, np.finfo(float).tiny ** 0.5)
    return means, np.sqrt(np.maximum(excess - floor, 0) / span)


@quick_on_auto_axes
def _anchored(data: Data, loss: Loss, cp: CP) -> tuple[Loss, jax.Array, jax.Array]:
    """The loss refitted at `cp`, the excess there that is not misfit, and a constant model's."""
    model, weight = from_public(cp, data.sizes.scale), data.sizes.weight
    loss = lax.fori_loop(
        0,
        _REFITS * bool(jax.tree.leaves(loss)),
        lambda _, loss: loss.refitted(safe_divide(data.sums(loss, model).misfit, weight)),
        jax.tree.map(lambda x: jnp.full_like(weight, x), loss),
    )
    null = Model(0 * model.weights[:1], tuple(jnp.ones_like(rows[:1]) for rows in model.factors))
    if loss.positive:  # it cannot be zero, so it is the mean
        gram, slope, _ = data.equations(Squared(), null, 0)
        null = null._replace(weights=safe_divide(slope.sum(1), gram.sum()))
    sums = data.sums(loss, model)
    return loss, sums.excess - sums.misfit, data.sums(loss, null).excess


@quick_on_auto_axes
def _measured(data: Data, loss: Loss, cp: CP) -> tuple[jax.Array, jax.Array]:
    sums = data.sums(loss, from_public(cp, data.sizes.scale))
    return loss.unscaled(sums.reported / data.sizes.weight, data.sizes.scale), sums.excess
