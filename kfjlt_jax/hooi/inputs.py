"""Checks the arguments of `tucker`, and turns its tensor into something to read."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.memory import memory_bytes, on_cpu
from kfjlt_jax._jax.placement import is_sharded, on_auto_axes, placement_of, typed_spec
from kfjlt_jax.hooi.sources.base import Source
from kfjlt_jax.hooi.sources.blocks import Blocks
from kfjlt_jax.hooi.sources.checks import check_norm, complete
from kfjlt_jax.hooi.sources.dense import Dense, Sharded
from kfjlt_jax.hooi.sources.entries import Entries
from kfjlt_jax.hooi.sources.factored import InFactors
from kfjlt_jax.hooi.sources.resident import Resident, is_resident
from kfjlt_jax.inputs.arrays import on_device, working_dtype
from kfjlt_jax.inputs.checks import as_shape, check_fits, check_tensor_shape
from kfjlt_jax.inputs.containers import unwrap
from kfjlt_jax.inputs.reading import has_blocks
from kfjlt_jax.inputs.repeats import added_to_first
from kfjlt_jax.multilinear import products
from kfjlt_jax.multilinear.blocks import lay_out
from kfjlt_jax.multilinear.in_factors import measured
from kfjlt_jax.multilinear.modes import Shape
from kfjlt_jax.multilinear.sorting import first_of_equals, in_parts, known, slice_orders
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import CP, Tucker

# By default so many bytes are copied to the device whole. Blocks cost an array in memory little
# time, and one on disk much.
_COPIED_FROM_MEMORY, _COPIED_FROM_DISK = 2**22, 2**25
_COPIES = 4  # of such an array, while it is read, cast and decomposed


def checked_ranks(ranks: Any, shape: Shape, dtype: np.dtype) -> tuple[Shape, Shape]:
    """The core's shape, and the modes that are kept whole."""
    if isinstance(ranks, float) and 0 < ranks < 1:
        raise TypeError(
            f"ranks must be the core's shape, got {ranks}. For an error pass tol={ranks}."
        )
    listed = isinstance(ranks, Sequence) and not isinstance(ranks, str)
    kept = tuple(k for k, r in enumerate(ranks) if r is None) if listed else ()
    given = as_shape([1 if r is None else r for r in ranks] if kept else ranks, "ranks")
    if len(given) != len(shape):
        raise ValueError(
            f"ranks must have one entry for each of the {len(shape)} modes of X, got {ranks!r}. "
            f"Pass a tuple such as {tuple(min(given[0], n) for n in shape)}."
        )
    given = tuple(shape[k] if k in kept else r for k, r in enumerate(given))
    if (most := tuple(map(min, given, shape))) != given:
        raise ValueError(
            f"ranks must be at most the shape of X, {shape}, got {given}: a mode has no more "
            f"orthonormal directions than its length. Pass {most}."
        )
    entries = math.prod(given) + sum(r * shape[k] for k, r in enumerate(given) if k not in kept)
    check_fits((4, entries), dtype, f"A decomposition of ranks {given}", "Lower the ranks.")
    return given, kept


def refuse_compressed(X: Any) -> None:
    if hasattr(X, "_fibres"):  # the class itself is in `cp`, which is not below this package
        raise TypeError(
            "X is a Compressed, which holds too little for a Tucker decomposition. Pass the tensor "
            "itself, which is read in blocks if it is on disk, or fit this one with kf.cp_als."
        )


def as_blocks(X: Any, max_memory: int | None, progress: bool) -> Blocks | None:
    """A reader, if `X` is an array outside JAX that should not be copied whole."""
    array = unwrap(X, "X")
    if not has_blocks(array):
        return None
    check_tensor_shape(tuple(array.shape))
    kind, most = (
        (Resident, _COPIED_FROM_MEMORY) if is_resident(array) else (Blocks, _COPIED_FROM_DISK)
    )
    if kind is Resident and not on_cpu():  # every pass would send all of it to the device again
        most = memory_bytes() // (2 * _COPIES)
    size = math.prod(array.shape) * working_dtype(array.dtype).itemsize
    copied = size <= (max_memory // _COPIES if max_memory else most)
    return None if copied else kind(array, max_memory, progress)


def dense_source(X: Any) -> tuple[Source, jax.Array]:
    """A source that carries no derivative, and its values, which may."""
    values = on_device(complete(X), "X")
    check_tensor_shape(values.shape)
    fields = _measured(values)
    if not is_sharded(values):
        return Dense(*fields), values
    place = placement_of(values)
    # Under jit an `Auto` mesh does not tell the split. Any guess is right, and a good one is fast.
    split = [k for k, names in enumerate(place.spec) if names] if place and place.spec else [0]
    return Sharded(*fields, split=tuple(split)), values


def factored_source(model: CP | Tucker) -> tuple[Source, Any]:
    """The same for a tensor in factors."""
    fields = measured(model)
    return InFactors(*jax.lax.stop_gradient(fields)), fields[0]


def sparse_source(x: Sparse) -> tuple[Source, jax.Array]:
    """The same for a sparse tensor."""
    check_tensor_shape(x.shape)
    place = placement_of(x.values) or placement_of(x.indices)
    parts, indices = place.shards(0) if place else 1, known(x.indices)
    sorts = jax.tree.map(jax.device_put, (first_of_equals(indices), slice_orders(indices, parts)))
    indices, values, layouts = _laid_out(parts, x, *sorts)
    return Entries(indices, *_measured(values), layouts, x.shape), values


@functools.partial(Quick, static=1)
def _laid_out(parts: int, *arrays: Any) -> Any:
    """Indices, values and layouts in parts, with each repeated entry added to the `first`."""

    def lay(x: Sparse, first: jax.Array | None, orders: list[jax.Array]) -> Any:
        values = x.values if first is None else added_to_first(x.values, first)
        indices = in_parts(x.indices, parts)
        layouts = tuple(lay_out(indices, orders[k], k, n) for k, n in enumerate(x.shape))
        return indices, in_parts(values, parts), layouts

    # XLA would spend minutes on folding constant indices.
    arrays = jax.lax.optimization_barrier(arrays)
    return on_auto_axes(lay, *arrays, out_spec=typed_spec(arrays[0].values)[:1])


def _measured(values: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The values with no derivative, their scale, and their squared norm at that scale."""
    if isinstance(values, jax.core.Tracer):
        values = jax.lax.stop_gradient(values)
    scale, total = products.scale_and_total(values)
    check_norm(total, values)
    return values, scale, total
