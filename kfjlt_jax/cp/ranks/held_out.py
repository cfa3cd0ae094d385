"""Splits a tensor's observed entries into those to fit and those to predict."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.placement import jit_on_auto_axes, on_auto_axes, typed_spec
from kfjlt_jax._jax.promotion import select
from kfjlt_jax._numerics import safe_norm
from kfjlt_jax.cp.options import Traits
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import CP

_SHARE = 0.1


class Split(NamedTuple):
    """`X` and `mask` for a fit, and the relative `error` of a model on the entries it lacked."""

    X: Any
    mask: Any
    error: Callable[[CP], jax.Array]


def split(key: jax.Array, data: Any, traits: Traits) -> Split | None:
    """`data` is as `describe` gives it. None where entries cannot be left out.

    That is so for a tensor that is compressed, in factors or tiny, or sparse with zeros that count.
    """
    if traits.compressed_rows or traits.factored or (traits.sparse and not traits.masked):
        return None
    if traits.sparse:
        return _of_stored(key, data[0])
    values, observed = data
    kept, held, both = _masks(key, values, observed)
    if not jax.device_get(both):
        return None
    return Split(values, kept, lambda cp: _dense_error(values, held, cp))


# Only the shape of `values` is read, but it must stay, to tell which devices hold the masks.
@functools.partial(bounded_jit, keep_unused=True)
def _masks(key: jax.Array, values: jax.Array, observed: jax.Array | None) -> Any:
    def draw(key: jax.Array, values: jax.Array, observed: jax.Array | None) -> Any:
        seen = jnp.ones_like(values, bool)
        seen = seen if observed is None else select(observed, seen, False)
        held = jax.random.bernoulli(key, np.float32(_SHARE), values.shape)
        return seen & ~held, seen & held

    kept, held = on_auto_axes(draw, key, values, observed, out_spec=typed_spec(values))
    return kept, held, kept.any() & held.any()


@jit_on_auto_axes
def _dense_error(values: jax.Array, held: jax.Array, cp: CP) -> jax.Array:
    misfit = jnp.where(held, values - cp.to_dense(), 0)
    return safe_norm(misfit) / safe_norm(jnp.where(held, values, 0))


def _of_stored(key: jax.Array, x: Sparse) -> Split | None:
    draws = jax.random.bernoulli(key, np.float32(_SHARE), x.values.shape)
    indices, values, held = jax.device_get((x.indices, x.values, draws))
    if held.all() or not held.any():
        return None
    kept, asked = (Sparse(indices[own], values[own], x.shape) for own in (~held, held))
    return Split(kept, "stored", lambda cp: _stored_error(asked, cp))


@jit_on_auto_axes
def _stored_error(asked: Sparse, cp: CP) -> jax.Array:
    return safe_norm(asked.values - cp.at(asked.indices)) / safe_norm(asked.values)
