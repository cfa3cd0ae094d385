"""Splits a tensor's entries, or its counted events, into those to fit and those to predict."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.placement import on_auto_axes, quick_on_auto_axes, typed_spec
from kfjlt_jax._jax.promotion import select
from kfjlt_jax._numerics import safe_norm
from kfjlt_jax.cp.fitting import Task
from kfjlt_jax.cp.general.losses import Poisson
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import CP

_SHARE = 0.1


class Split(NamedTuple):
    """A model of the `kept` part, times the `ratio`, predicts the `held` one."""

    kept: Task
    held: Task
    ratio: float = 1.0

    def error(self, cp: CP) -> Any:
        """The relative error on the held entries. Events have none."""
        return _error(*self.held.described, cp) if self.held.traits.masked else np.nan


def split(key: jax.Array, task: Task) -> Split | None:
    """None where nothing can be left out.

    That is so for a tensor that is compressed, in factors or tiny, and for a sparse one whose zeros
    count, unless its loss says that it counts events.
    """
    traits = task.traits
    if traits.compressed_rows or traits.factored:
        return None
    if traits.sparse and not traits.masked:
        return _of_events(key, task) if isinstance(task.rules.loss, Poisson) else None
    X, observed = task.described
    kept, held, both = _masks(key, X.values if traits.sparse else X, observed)
    if not jax.device_get(both):
        return None

    def part(own: jax.Array) -> Task:
        return task.masked(_revalued(X, _only(X.values, own)) if traits.sparse else X, own)

    return Split(part(kept), part(held))


@Quick
def _masks(key: jax.Array, values: jax.Array, observed: jax.Array | None) -> Any:
    def draw(key: jax.Array, values: jax.Array, observed: jax.Array | None) -> Any:
        seen = ~jnp.isnan(values)  # reading them also tells which devices hold the masks
        seen = seen if observed is None else select(observed, seen, False)
        held = jax.random.bernoulli(key, np.float32(_SHARE), values.shape)
        return seen & ~held, seen & held

    kept, held = on_auto_axes(draw, key, values, observed, out_spec=typed_spec(values))
    return kept, held, kept.any() & held.any()


@bounded_jit
def _only(values: jax.Array, seen: jax.Array) -> jax.Array:
    return jnp.where(seen, values, 0)


def _revalued(x: Sparse, values: jax.Array) -> Sparse:
    """The indices stay, so that fits to both parts share the code of those to the whole."""
    return Sparse.tree_unflatten(x.shape, (x.indices, values))


@quick_on_auto_axes
def _error(X: jax.Array | Sparse, held: jax.Array, cp: CP) -> jax.Array:
    values, fitted = (X.values, cp.at(X.indices)) if isinstance(X, Sparse) else (X, cp.to_dense())
    return safe_norm(jnp.where(held, values - fitted, 0)) / safe_norm(jnp.where(held, values, 0))


def _of_events(key: jax.Array, task: Task) -> Split | None:
    """Each event is held out by itself, which leaves two independent tensors of Poisson counts.

    What a count has beyond a whole number is one more event, and a gap is a gap in both.
    """
    x, present = task.described
    values, rng = jax.device_get(x.values), np.random.default_rng(jax.device_get(_words(key)))
    fraction, whole = np.modf(np.nan_to_num(values).clip(0, 2.0**62))
    held = rng.binomial(whole.astype(np.int64), _SHARE) + fraction * (
        rng.random(len(values)) < _SHARE
    )
    parts = values - held, held + 0 * values
    if not all(np.nansum(own) for own in parts):
        return None
    placed = (jax.device_put(own.astype(values.dtype), x.values.sharding) for own in parts)
    kept, asked = (task._replace(described=(_revalued(x, own), present)) for own in placed)
    return Split(kept, asked, _SHARE / (1 - _SHARE))


@bounded_jit
def _words(key: jax.Array) -> jax.Array:
    return jax.random.bits(key, (4,), np.uint32)
