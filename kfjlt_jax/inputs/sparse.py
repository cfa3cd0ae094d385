"""Opens other people's sparse containers, and checks indices against a shape.

The containers are known by their attributes, so none of their packages is imported.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax.inputs.arrays import unmasked
from kfjlt_jax.inputs.containers import unlabelled

# Indices are held in 32 bits, with room for one past the end.
MAX_MODE = 2**31 - 2


class Listed(NamedTuple):
    """A container's entries, unchecked. Only those that are `present` count, if that is given."""

    indices: Any
    values: Any
    shape: tuple[int, ...]
    present: jax.Array | None = None


def listed(x: Any, name: str) -> Listed | None:
    """The entries of a BCOO or BCSR, a SciPy or pydata sparse array or a pyttb sptensor.

    An xarray may wrap it.
    """
    x = unlabelled(x)
    kind = type(x)
    if hasattr(kind, "to_sptenmat"):
        return Listed(np.reshape(x.subs, (-1, len(x.shape))), np.ravel(x.vals), x.shape)
    if hasattr(kind, "n_sparse"):
        return _from_bcoo(x.to_bcoo() if hasattr(kind, "to_bcoo") else x)
    if not hasattr(kind, "asformat"):
        return None
    if (fill := getattr(x, "fill_value", 0)) != 0:
        raise ValueError(
            f"{name} has the fill value {fill}, and only 0 is supported. Pass "
            f"kf.Sparse({name}.coords.T, {name}.data, {name}.shape), and mask='stored' to cp_als "
            "if the other entries are missing."
        )
    coo = x.asformat("coo")
    return Listed(np.transpose(coo.coords), coo.data, coo.shape)


def _from_bcoo(x: Any) -> Listed:
    """Its batch and dense axes are listed too. An index past the end marks padding."""
    traced = isinstance(x.indices, jax.core.Tracer)
    xp: Any = jnp if traced else np
    own, before = x.indices if traced else jax.device_get(x.indices), x.n_batch
    grid = (*x.shape[:before], own.shape[-2], *x.shape[before + x.n_sparse :])
    counted = np.indices(grid, np.int32, sparse=True)
    stored = (own[(..., k, *[None] * x.n_dense)].astype(np.int32) for k in range(x.n_sparse))
    columns = (*counted[:before], *stored, *counted[before + 1 :])
    indices = xp.stack([xp.broadcast_to(c, grid).ravel() for c in columns], axis=1)
    values = jnp.broadcast_to(x.data, grid).reshape(math.prod(grid))
    present = (indices < np.array([x.shape], np.int32)).all(1)
    if traced:
        return Listed(
            jnp.where(present[:, None], indices, 0), jnp.where(present, values, 0), x.shape, present
        )
    if present.all():
        return Listed(indices, values, x.shape)
    return Listed(indices[present], values[jax.device_put(np.flatnonzero(present))], x.shape)


def as_indices(indices: Any, shape: tuple[int, ...], name: str = "indices") -> jax.Array:
    """Rows `(count, d)` of int32. One outside the shape is an error, or under a trace is -1."""
    if max(shape) > MAX_MODE:
        raise ValueError(
            f"Each mode must be shorter than 2^31 - 1, got shape {shape}. Renumber the indices "
            "that occur, as np.unique(column, return_inverse=True) does."
        )
    given = unmasked(indices, name)
    given = given.reshape(0, len(shape)).astype(np.int32) if given.size == 0 else given
    if given.ndim != 2 or given.shape[1] != len(shape):
        raise ValueError(
            f"{name} must have shape (count, {len(shape)}) for a tensor of shape {shape}, got "
            f"{given.shape}. Give each entry a row, as np.stack(columns, axis=1) does."
        )
    if given.dtype.kind not in "iu":
        raise TypeError(
            f"{name} must be integers, got dtype {given.dtype}. If they are whole numbers, cast "
            "them with astype(int)."
        )
    if isinstance(given, jax.core.Tracer):
        narrow = given.astype(np.int32)
        kept = (narrow.astype(given.dtype) == given) & (narrow < np.array([shape], np.int32))
        return jnp.where(kept & (narrow >= 0), narrow, -1)
    host = np.asarray(jax.device_get(given))
    for mode, (column, n) in enumerate(zip(host.T, shape, strict=True)):
        if len(column) and not 0 <= column.min() <= column.max() < n:
            row = np.flatnonzero((column < 0) | (column >= n))[0]
            raise ValueError(
                f"Row {row} of {name}, {host[row].tolist()}, is outside the shape {shape} in mode "
                f"{mode}. Indices count from 0; subtract 1 if yours count from 1."
            )
    if isinstance(given, jax.Array) and given.dtype == np.int32:
        return given
    with jax.ensure_compile_time_eval():  # known indices stay known inside a trace
        if isinstance(given, jax.Array):
            return given.astype(np.int32)
        return jax.device_put(np.array(host, np.int32, order="C"))
