"""Checks the arguments of `tucker`, and turns its tensor into something to read."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.memory import memory_bytes, on_cpu
from kfjlt_jax._jax.placement import placement_of
from kfjlt_jax.hooi.masked import Gapped
from kfjlt_jax.hooi.result import TuckerFit
from kfjlt_jax.hooi.sources.base import Source
from kfjlt_jax.hooi.sources.blocks import Blocks
from kfjlt_jax.hooi.sources.dense import Dense, Sharded
from kfjlt_jax.hooi.sources.entries import Entries
from kfjlt_jax.hooi.sources.factored import InFactors
from kfjlt_jax.hooi.sources.resident import Resident, is_resident
from kfjlt_jax.inputs.arrays import working_dtype
from kfjlt_jax.inputs.checks import as_shape, check_fits, check_tensor_shape, known_false
from kfjlt_jax.inputs.containers import unwrap
from kfjlt_jax.inputs.reading import has_blocks
from kfjlt_jax.models import is_tucker
from kfjlt_jax.multilinear.coordinates import Bases
from kfjlt_jax.multilinear.modes import Shape
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import CP, Tucker, checked_tucker
from kfjlt_jax.tensors import dense, factored, sparse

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


def as_start(init: Any) -> Tucker | None:
    """`init` as a checked model, if one was given."""
    if init is None:
        return None
    model = init.tucker if isinstance(init, TuckerFit) else init
    if isinstance(model, tuple | list) and len(model) == 2 and not hasattr(model, "factors"):
        model = Tucker(*model) if isinstance(model[1], tuple | list) else model
    if not is_tucker(model):
        given = repr(init) if isinstance(init, str) else f"a {type(init).__name__}"
        raise TypeError(
            f"init must be a Tucker model or its fit, got {given}. Pass what kf.tucker returned, "
            "or None to start from the data."
        )
    return checked_tucker(model, filled=False)


def start_bases(
    init: Tucker | None, shape: Shape, dtype: np.dtype, ranks: Shape | None, kept: Shape
) -> Bases:
    """The factors of `init` as rows with no derivative, for those modes that need a basis."""
    if init is None:
        return {}
    given, needed = init.core.shape, ranks or tuple(map(min, init.core.shape, shape))
    if (init.shape, given) != (shape, needed):
        raise ValueError(
            f"init must have shape {shape} and ranks {needed}, got {init.shape} and {given}. "
            "Pass a model with one (n_k, r_k) factor for each mode, or leave init out."
        )
    if jnp.iscomplexobj(init.core) and dtype.kind != "c":
        raise ValueError("init is complex but X is real. Cast X to complex, or pass a real init.")
    factors = {k: f for k, f in enumerate(init.factors) if f is not None and k not in kept}
    bases, finite = _as_rows(dtype, factors)
    if known_false(finite):
        raise ValueError("init holds NaN or infinity. Pass a finite model, or leave init out.")
    return bases


@functools.partial(Quick, static=1, optimised=False)
def _as_rows(dtype: np.dtype, factors: dict[int, jax.Array]) -> tuple[Bases, jax.Array]:
    bases = {k: jax.lax.stop_gradient(f).T.astype(dtype) for k, f in factors.items()}
    return bases, jnp.array([jnp.isfinite(rows).all() for rows in bases.values()]).all()


def refuse_compressed(X: Any) -> None:
    if hasattr(X, "_fibres"):  # the class itself is in `cp`, which is not below this package
        raise TypeError(
            "X is a Compressed, which holds too little for a Tucker decomposition. Pass the tensor "
            "itself, which is read in blocks if it is on disk, or fit this one with kf.cp_als."
        )


def as_blocks(X: Any, mask: Any, max_memory: int | None, progress: bool) -> Blocks | None:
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
    if not copied and (mask is not None or np.ma.is_masked(array)):
        if max_memory:
            raise ValueError(
                f"X has masked entries, so it is held whole, as by kf.cp_als, and max_memory="
                f"{max_memory} is too little for that. Leave max_memory out."
            )
        return None
    return None if copied else kind(array, max_memory, progress)


@Quick
def _zero_filled(values: jax.Array, mask: jax.Array) -> jax.Array:
    return jnp.where(mask[(None,) * (values.ndim - mask.ndim)], values, 0)


def dense_source(X: Any, mask: Any = None) -> tuple[Source, jax.Array, Gapped | None]:
    """A source that carries no derivative, and its values, which may. With gaps, which are then
    zeros, also the tensor with its mask."""
    if isinstance(mask, str) and mask != "nan":
        raise ValueError(
            f"mask must be an array or 'nan', got {mask!r}. Pass True where X was observed."
        )
    values, mask = dense.values_and_mask(X, mask)
    values = values if mask is None else _zero_filled(values, mask)
    tensor = dense.measured(jax.lax.stop_gradient(values), mask)
    gaps = None if mask is None else tensor.viewed_as(Gapped)
    fields = tensor.values, tensor.scale, tensor.total, tensor.sharded
    if not tensor.sharded:
        return Dense(*fields), values, gaps
    place = placement_of(values)
    # Under jit an `Auto` mesh does not tell the split. Any guess is right, and a good one is fast.
    split = [k for k, names in enumerate(place.spec) if names] if place and place.spec else [0]
    return Sharded(*fields, split=tuple(split)), values, gaps


def factored_source(model: CP | Tucker) -> tuple[Source, Any]:
    """The source and the values of a tensor in factors."""
    tensor = factored.measured(model).viewed_as(InFactors)
    return jax.lax.stop_gradient(tensor), tensor.values


def sparse_source(x: Sparse) -> tuple[Source, jax.Array]:
    """The same for a sparse tensor."""
    check_tensor_shape(x.shape)
    tensor = sparse.measured(x).viewed_as(Entries)
    return jax.lax.stop_gradient(tensor), tensor.values
