"""The names and coordinates of modes. A labelled mask is lined up by those, never by position."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kfjlt_jax.inputs.containers import is_pandas, is_xarray


def named_modes(labels: Any, shape: tuple[int, ...]) -> list[tuple[Any, Any]]:
    """Each mode's name, and its coordinates or None, checked against a model's `shape`."""
    if labels is None:
        return [(f"mode {k}", None) for k in range(len(shape))]
    if len(named := listed_modes(labels)) != len(shape):
        raise ValueError(
            f"labels must name each of the model's {len(shape)} modes, got "
            f"{[name for name, _ in named]}. Give a mode that has no coordinates None."
        )
    for (name, coordinates), length in zip(named, shape, strict=True):
        check_length(name, coordinates, length)
    return named


def listed_modes(labels: Any) -> list[tuple[Any, Any]]:
    if is_pandas(labels) and labels.ndim == 2:
        pairs = zip(labels.axes, ("index", "columns"), strict=True)
        return [(axis.name or default, axis) for axis, default in pairs]
    dims = getattr(labels, "dims", None)
    if isinstance(dims, tuple):  # a DataArray or its coords, whose own order may be another
        coords = labels if isinstance(labels, Mapping) else getattr(labels, "coords", {})
        return [(dim, coords.get(dim)) for dim in dims]
    if isinstance(labels, Mapping) and dims is None:
        return list(labels.items())
    raise TypeError(
        "labels must be a DataArray, a DataFrame or a mapping from each mode's name to its "
        f"coordinates, got a {type(labels).__name__}. Pass one variable of a Dataset, or names "
        "alone as dict.fromkeys(names)."
    )


def check_length(name: Any, coordinates: Any, length: int) -> None:
    is_listed = isinstance(coordinates, list | tuple)  # its labels may be tuples
    shape = (len(coordinates),) if is_listed else np.shape(coordinates)
    if coordinates is not None and shape != (length,):
        raise ValueError(
            f"labels gives {name!r} coordinates of shape {shape}, but that mode has {length} "
            "entries. List the modes in the tensor's order, with one label an entry."
        )


def aligned(mask: Any, X: Any) -> Any:
    """`mask` with the modes of `X` in their order, and its labels too, where both have them."""
    if is_xarray(mask) and is_xarray(X):
        return _by_dimension(mask, X)
    if is_pandas(mask) and is_pandas(X) and X.ndim == 2:
        return _by_label(mask, X)
    return mask


def _by_dimension(mask: Any, X: Any) -> Any:
    if not set(mask.dims) <= set(X.dims):
        raise ValueError(
            f"The dimensions of mask must be among those of X, {X.dims}, got {mask.dims}. "
            "Rename them, or pass mask.values to match by position."
        )
    for dim in mask.dims:
        given, needed = (getattr(x, "indexes", {}).get(dim) for x in (mask, X))
        if given is None or needed is None or given.equals(needed):
            continue
        if not _covers(given, needed):
            raise ValueError(
                f"mask must have each of the labels that X has along {dim!r}, once. Pass "
                "mask.reindex_like(X, fill_value=False), or mask.values to match by position."
            )
        mask = mask.isel({dim: given.get_indexer(needed)})
    variable = getattr(mask, "variable", mask)
    return variable.set_dims(X.dims)


def _by_label(mask: Any, X: Any) -> Any:
    """A frame's axes have no names, and often no labels of their own: then position decides."""
    if mask.ndim == 1 and _covers(mask.index, X.index) and not _covers(mask.index, X.columns):
        mask = mask.to_frame()
        return mask.take(mask.index.get_indexer(X.index))
    for axis, (given, needed) in enumerate(zip(mask.axes, X.axes[-mask.ndim :], strict=True)):
        if len(given) == len(needed) and _covers(given, needed):
            mask = mask.take(given.get_indexer(needed), axis=axis)
    return mask


def _covers(given: Any, needed: Any) -> bool:
    return given.is_unique and bool((given.get_indexer(needed) >= 0).all())
