"""Puts a sparse tensor in the solver's form: merged, scaled, and laid out for each mode."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.placement import on_auto_axes, placement_of, typed_spec
from kfjlt_jax._numerics import abs2, binary_scale, safe_norm, scaled
from kfjlt_jax.cp.targets.sampled_entries import Fibres, IndexedEntries
from kfjlt_jax.cp.targets.sparse import Entries
from kfjlt_jax.cp.targets.stored import Stored
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.repeats import added_to_first
from kfjlt_jax.multilinear.blocks import each_part, lay_out
from kfjlt_jax.multilinear.modes import Shape, without
from kfjlt_jax.multilinear.sorting import (
    ascending,
    first_of_equals,
    hashes,
    in_parts,
    known,
    slice_orders,
)
from kfjlt_jax.sparse import Sparse


def as_entries(x: Sparse, present: jax.Array | None, stored: bool) -> Entries:
    """The target for `x`. Only the entries that are `present` count, if that is given."""
    parts, first, orders = sorted_entries(x, present, stored)
    return _laid_out(stored, parts, x, present, first, orders)


def sorted_entries(x: Sparse, present: jax.Array | None, stored: bool) -> tuple[int, Any, Any]:
    """The number of parts, the first entry at each one's index, and their order in each mode."""
    indices = known(x.indices)
    first = first_of_equals(indices)
    if stored and isinstance(first, np.ndarray) and present is None:
        row = np.flatnonzero(first != np.arange(len(first)))[0]
        raise ValueError(
            f"The index {indices[row].tolist()} is stored more than once, in rows {first[row]} and "
            f"{row}, and with mask='stored' each entry is one observation. Average the repeated "
            "values, or keep one of them."
        )
    place = placement_of(x.values) or placement_of(x.indices)
    parts = place.shards(0) if place else 1
    orders, first = jax.tree.map(jnp.asarray, (slice_orders(indices, parts), first))
    return parts, first, orders


@functools.partial(Quick, static=2)
def _laid_out(stored: bool, parts: int, *arrays: Any) -> Entries:
    # XLA would spend minutes on folding constant indices.
    x, present, first, orders = lax.optimization_barrier(arrays)
    shape, spec = x.shape, typed_spec(x.values)[:1]
    merged = functools.partial(merged_parts, stored, parts)
    indices, values, seen = on_auto_axes(merged, x, present, first, out_spec=spec)
    sizes = functools.partial(_sizes, stored, shape)
    root, scale, total, counts = on_auto_axes(sizes, indices, values, seen)

    def arranged(indices: Any, values: Any, seen: Any, orders: Any, root: Any, scale: Any) -> Any:
        values, seen = scaled(scaled(values, 1 / scale), root), seen * root
        layouts = tuple(lay_out(indices, orders[k], k, n) for k, n in enumerate(shape))
        weighted = scaled(values, seen), *([seen**2] if stored else [])
        return values, seen, layouts, *(tuple(b.arranged(w) for b in layouts) for w in weighted)

    values, seen, layouts, own, *weights = on_auto_axes(
        arranged, indices, values, seen, orders, root, scale, out_spec=spec
    )
    fields = indices, values, seen, layouts, own, scale, total, shape
    return Stored(*fields, weights[0], root**2, *counts) if stored else Entries(*fields)


def merged_parts(stored: bool, parts: int, x: Sparse, present: Any, first: Any) -> Any:
    """Indices, values and 0/1 flags in parts, with each repeated entry added to the `first`."""
    values, real = x.values, real_dtype(x.values.dtype)
    seen = jnp.ones_like(values, real) if present is None else present.astype(real)
    if first is not None:
        values, seen = added_to_first(values, first), jnp.zeros_like(seen).at[first].add(seen)
        if stored:
            values = scaled(values, jnp.where(seen > 1, jnp.nan, 1))
    return tuple(in_parts(own, parts) for own in (x.indices, values, jnp.minimum(seen, 1)))


def _sizes(stored: bool, shape: Shape, indices: Any, values: Any, seen: Any) -> Any:
    """The root of an entry's weight, the scale, the squared norm, and the counts of `Stored`."""
    root = jnp.ones_like(seen, shape=())
    counts: tuple[jax.Array, ...] = ()
    if stored:

        def occupied(mode: int, n: int) -> jax.Array:
            own = each_part(lambda i, s: jnp.zeros(n, s.dtype).at[i[:, mode]].max(s), indices, seen)
            return jnp.maximum(own.max(0).sum(), 1)

        slices = jnp.stack([occupied(k, n) for k, n in enumerate(shape)])
        counts = jnp.maximum(seen.sum(), 1), slices.sum()
        root = lax.stop_gradient(jnp.maximum(jnp.sqrt(slices).prod() / jnp.sqrt(counts[0]), 1))
    norm = safe_norm(lax.stop_gradient(values)) * root
    scale = binary_scale(norm)
    total = jnp.sum(abs2(scaled(scaled(values, 1 / scale), root)))
    return root, scale, jnp.where(jnp.isfinite(norm), total, jnp.nan), counts


def with_fibres(tensor: Entries, x: Sparse) -> IndexedEntries:
    """`tensor`, the target for `x`, with each mode's entries sorted by fibre as well."""
    order = len(x.shape)
    indices = in_parts(known(x.indices), len(tensor.indices)).reshape(-1, order)
    keys = (hashes(indices[:, np.array(without(range(order), k))]) for k in range(order))
    found = tuple(_fibres(k, tensor, jnp.asarray(ascending(own))) for k, own in enumerate(keys))
    return IndexedEntries(**vars(tensor), by_fibre=found)


@functools.partial(Quick, static=1)
def _fibres(mode: int, tensor: Entries, order: jax.Array) -> Fibres:
    def sort(indices: jax.Array, values: jax.Array, order: jax.Array) -> Fibres:
        indices = indices.reshape(len(order), -1)[order]
        others = np.array(without(range(indices.shape[1]), mode))
        return Fibres(hashes(indices[:, others]), indices, values.ravel()[order])

    return on_auto_axes(sort, *lax.optimization_barrier((tensor.indices, tensor.values, order)))
