"""Adds to a sparse tensor what sweeps need: its values in each mode's layout, and weights."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.placement import on_auto_axes, typed_spec
from kfjlt_jax._numerics import binary_scale, scaled
from kfjlt_jax.cp.targets.sampled_entries import Fibres, IndexedEntries
from kfjlt_jax.cp.targets.sparse import Entries
from kfjlt_jax.cp.targets.stored import Stored
from kfjlt_jax.multilinear.blocks import each_part
from kfjlt_jax.multilinear.modes import without
from kfjlt_jax.multilinear.sorting import (
    ascending,
    hashes,
    in_parts,
    known,
)
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.tensors import sparse


def as_entries(x: Sparse, present: jax.Array | None, stored: bool) -> Entries:
    """The target for `x`: see `sparse.measured`."""
    tensor = sparse.measured(x, present, stored)
    return tensor.viewed_as(Stored if stored else Entries, **_for_sweeps(stored, tensor))


@functools.partial(Quick, static=1)
def _for_sweeps(stored: bool, tensor: sparse.Entries) -> dict[str, Any]:
    """The fields that a target adds or changes."""

    def arranged(tensor: sparse.Entries) -> dict[str, Any]:
        return {"arranged": tuple(own.arranged(tensor.values) for own in tensor.layouts)}

    def weighted(tensor: sparse.Entries, root: jax.Array, unit: jax.Array) -> dict[str, Any]:
        values, seen = scaled(tensor.values, root / unit), tensor.seen * root
        own = {"arranged": scaled(values, seen), "arranged_seen": seen**2}
        laid = {name: tuple(b.arranged(x) for b in tensor.layouts) for name, x in own.items()}
        return laid | {"values": values, "seen": seen}

    spec = typed_spec(tensor.values)[:1]
    if not stored:
        return on_auto_axes(arranged, tensor, out_spec=spec)
    root, unit, sizes = on_auto_axes(_weight, tensor)
    return sizes | on_auto_axes(weighted, tensor, root, unit, out_spec=spec)


def _weight(tensor: sparse.Entries) -> tuple[jax.Array, jax.Array, dict[str, jax.Array]]:
    """The root of an entry's weight, a power of two near it, and the sizes of a `Stored`."""

    def occupied(mode: int, n: int) -> jax.Array:
        def of_part(indices: jax.Array, seen: jax.Array) -> jax.Array:
            return jnp.zeros(n, seen.dtype).at[indices[:, mode]].max(seen)

        return jnp.maximum(each_part(of_part, tensor.indices, tensor.seen).max(0).sum(), 1)

    slices = jnp.stack([occupied(k, n) for k, n in enumerate(tensor.shape)])
    count = jnp.maximum(tensor.seen.sum(), 1)
    root = lax.stop_gradient(jnp.maximum(jnp.sqrt(slices).prod() / jnp.sqrt(count), 1))
    unit = binary_scale(root)
    scale, total = tensor.scale * unit, tensor.total * (root / unit) ** 2
    sizes = {"scale": scale, "total": jnp.where(jnp.isfinite(scale), total, jnp.nan)}
    return root, unit, sizes | {"weight": root**2, "count": count, "slices": slices.sum()}


def with_fibres(tensor: Entries, x: Sparse) -> IndexedEntries:
    """`tensor`, the target for `x`, with each mode's entries sorted by fibre as well."""
    order = len(x.shape)
    indices = in_parts(known(x.indices), len(tensor.indices)).reshape(-1, order)
    keys = (hashes(indices[:, np.array(without(range(order), k))]) for k in range(order))
    found = tuple(_fibres(k, tensor, jnp.asarray(ascending(own))) for k, own in enumerate(keys))
    return tensor.viewed_as(IndexedEntries, by_fibre=found)


@functools.partial(Quick, static=1)
def _fibres(mode: int, tensor: Entries, order: jax.Array) -> Fibres:
    def sort(indices: jax.Array, values: jax.Array, order: jax.Array) -> Fibres:
        indices = indices.reshape(len(order), -1)[order]
        others = np.array(without(range(indices.shape[1]), mode))
        return Fibres(hashes(indices[:, others]), indices, values.ravel()[order])

    return on_auto_axes(sort, *lax.optimization_barrier((tensor.indices, tensor.values, order)))
