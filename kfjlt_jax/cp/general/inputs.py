"""Checks the data and its weights against the loss, and puts them in the Newton sweeps' form."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.placement import on_auto_axes, typed_spec
from kfjlt_jax.cp.general.data.base import Data
from kfjlt_jax.cp.general.data.dense import DenseData
from kfjlt_jax.cp.general.data.entries import cleaned
from kfjlt_jax.cp.general.data.listed import ZEROS, AmongZeros, Listed
from kfjlt_jax.cp.general.losses import Loss
from kfjlt_jax.cp.options import Traits
from kfjlt_jax.inputs.arrays import as_array
from kfjlt_jax.inputs.checks import check_fits, known_false
from kfjlt_jax.inputs.masks import check_broadcasts
from kfjlt_jax.multilinear.sorting import in_parts
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.tensors.sparse import in_layouts, sorted_entries

# The data and the weights, cleaned; the model; the loss's derivative and curvature; and scratch.
_DENSE_COPIES = 6


def as_weights(weights: Any, described: Any, traits: Traits) -> jax.Array | None:
    """Checked weights: for a dense tensor of its order, and for a sparse one by entry."""
    if weights is None:
        return None
    if traits.sparse and not traits.masked:
        raise ValueError(
            "entry_weights on a sparse tensor would leave its zeros without any. Pass "
            "mask='stored' if the entries that are not stored are missing, or a dense tensor."
        )
    weights = as_array(weights, "entry_weights")
    if jnp.iscomplexobj(weights):
        raise TypeError("entry_weights must be real, got complex ones. Pass numbers of 0 or more.")
    values = described[0].values if traits.sparse else described[0]
    if traits.sparse and weights.shape not in ((), values.shape):
        raise ValueError(
            f"entry_weights must have shape {values.shape}, one for each stored entry, got "
            f"{weights.shape}. List them in the order of the entries."
        )
    check_broadcasts(weights.shape, values.shape, "entry_weights")
    return jnp.expand_dims(weights.astype(values.dtype), range(values.ndim - weights.ndim))


def as_data(described: Any, traits: Traits, loss: Loss, weights: jax.Array | None) -> Data:
    """`described` is as `describe` gives it."""
    if traits.compressed_rows or traits.factored:
        kind = "in factors" if traits.factored else "compressed"
        raise ValueError(
            f"A loss or entry_weights needs the tensor's entries, and X is {kind}. Pass the dense "
            "tensor, or some of its entries as a kf.Sparse with mask='stored'."
        )
    data: Data
    if traits.sparse:
        x, present = described
        if not traits.masked and type(loss) not in ZEROS:
            raise ValueError(
                "This loss would have to read every zero of a sparse tensor. Use loss='poisson' or "
                "'squared', pass X.to_dense(), or list some zeros among the entries and pass "
                "mask='stored', with entry_weights for how many each stands for."
            )
        parts, first, orders = sorted_entries(x, present, traits.masked)
        data = _listed(traits, parts, loss, x, present, weights, first, orders)
        values, seen = x.values, ~jnp.isnan(x.values) if traits.gaps else None
    else:
        values, seen = described
        fix = "Pass some of the entries as a kf.Sparse with mask='stored'."
        check_fits(
            (_DENSE_COPIES, *traits.shape), values.dtype, "A fit with this loss", fix, values
        )
        data = _dense(traits.sharded, loss, values, seen, weights)
    if known_false(jnp.isfinite(data.sizes.total)):
        _explain(loss, values, seen, weights)
    if known_false(data.sizes.weight > 0) and weights is not None:
        raise ValueError("entry_weights is 0 at every observed entry. Give some of them a weight.")
    return data


def _explain(loss: Loss, values: jax.Array, seen: Any, weights: Any) -> None:
    """Raises the error for data whose norm was spoiled."""
    seen, weights = (np.asarray(jax.device_get(1 if x is None else x)) for x in (seen, weights))
    allowed, values = jax.device_get((loss.allows(values), values))
    weights, seen = (np.broadcast_to(x, values.shape) for x in (weights, seen != 0))
    if (bad := seen & ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(
            f"entry_weights must be finite and at least 0, got {weights[bad][0]:g}. Give an entry "
            "that should not count the weight 0."
        )
    if (bad := seen & (weights != 0) & ~allowed).any():
        hide = "mask='nan' to treat NaN as missing" if np.isnan(values[bad][0]) else "another loss"
        raise ValueError(
            f"This loss is for {loss.domain}, but X holds {values[bad][0]:g} ({bad.sum()} such "
            f"entries). Correct or mask them, or pass {hide}."
        )
    raise ValueError(
        f"The norm of X overflows {values.dtype}, or its repeated entries add up to more than the "
        "loss allows. Divide X by a constant, or mask its largest entries."
    )


@functools.partial(Quick, static=1)
def _dense(sharded: bool, loss: Loss, values: jax.Array, seen: Any, weights: Any) -> DenseData:
    def clean(loss: Loss, values: jax.Array, seen: Any, weights: Any) -> Any:
        everywhere = jnp.ones_like(values, bool)
        seen = everywhere if seen is None else jnp.broadcast_to(seen, values.shape) & everywhere
        return cleaned(loss, values, seen, jnp.ones_like(values) if weights is None else weights)

    given = loss, values, seen, weights
    x, seen, weights = on_auto_axes(
        lambda *own: clean(*own)[:3], *given, out_spec=typed_spec(values)
    )
    return DenseData(x, seen, weights, on_auto_axes(lambda *own: clean(*own)[3], *given), sharded)


@functools.partial(Quick, static=2)
def _listed(traits: Traits, parts: int, loss: Loss, *arrays: Any) -> Listed:
    def clean(loss: Loss, x: Sparse, present: Any, weights: Any, first: Any, orders: Any) -> Any:
        values, indices, listed, layouts = in_layouts(
            traits.masked, parts, x, present, first, orders
        )
        own = listed if weights is None else in_parts(weights * jnp.ones_like(x.values), parts)
        seen = (listed > 0) & ~(jnp.isnan(values) & traits.gaps)
        *arrays, sizes = cleaned(loss, values, seen, own)
        if not traits.masked:
            zeros = (
                min(float(math.prod(x.shape)), float(jnp.finfo(listed.dtype).max)) - listed.sum()
            )
            sizes = sizes._replace(weight=sizes.weight + zeros)
        return (arrays, (indices, listed, layouts)), sizes

    # XLA would spend minutes on folding constant indices.
    given: Any = loss, *lax.optimization_barrier(arrays)
    spec = typed_spec(given[1].values)
    shared, places = on_auto_axes(lambda *own: clean(*own)[0], *given, out_spec=spec)
    sizes = on_auto_axes(lambda *own: clean(*own)[1], *given)
    fields: Any = *shared, sizes, *places, traits.shape
    return (Listed if traits.masked else AmongZeros)(*fields)
