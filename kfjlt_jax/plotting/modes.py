"""Each mode's name and coordinates, and the kind of picture that suits them."""

import datetime
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from kfjlt_jax.inputs.containers import is_pandas

# Up to so many numbered entries are too few to make a curve, and beyond so many they are taken for
# identifiers, whose order means nothing.
_FEW, _VERY_MANY = 12, 2000
_MOST_BARS = 24


class Mode(NamedTuple):
    name: str
    coordinates: np.ndarray
    kind: Literal["line", "bars", "strongest"]


def labelled_modes(labels: Any, shape: tuple[int, ...]) -> list[Mode]:
    named = [(f"mode {k}", None) for k in range(len(shape))] if labels is None else _named(labels)
    if len(named) != len(shape):
        raise ValueError(
            f"labels must name each of the model's {len(shape)} modes, got "
            f"{[name for name, _ in named]}. Give a mode that has no coordinates None."
        )
    return [_mode(name, own, n) for (name, own), n in zip(named, shape, strict=True)]


def _named(labels: Any) -> list[tuple[str, Any]]:
    if is_pandas(labels) and labels.ndim == 2:
        pairs = zip(labels.axes, ("index", "columns"), strict=True)
        return [(str(axis.name or default), axis) for axis, default in pairs]
    dims = getattr(labels, "dims", None)
    if isinstance(dims, tuple):  # a DataArray or its coords, whose own order may be another
        coords = labels if isinstance(labels, Mapping) else getattr(labels, "coords", {})
        return [_with_units(str(dim), coords.get(dim)) for dim in dims]
    if isinstance(labels, Mapping) and dims is None:
        return [(str(name), own) for name, own in labels.items()]
    raise TypeError(
        "labels must be a DataArray, a DataFrame or a mapping from each mode's name to its "
        f"coordinates, got a {type(labels).__name__}. Pass one variable of a Dataset, or names "
        "alone as dict.fromkeys(names)."
    )


def _with_units(name: str, coordinate: Any) -> tuple[str, Any]:
    units = getattr(coordinate, "attrs", {}).get("units")
    return f"{name} ({units})" if units else name, coordinate


def _mode(name: str, given: Any, length: int) -> Mode:
    coordinates = np.arange(length) if given is None else _as_vector(given)
    if coordinates.shape != (length,):
        raise ValueError(
            f"labels gives {name!r} coordinates of shape {coordinates.shape}, but that mode has "
            f"{length} entries. List the modes in the tensor's order, with one label an entry."
        )
    categorical = getattr(getattr(given, "dtype", None), "name", None) == "category"
    if not categorical and length > 1 and _is_ordered(places := _places(coordinates)):
        return Mode(name, places, "line")
    return Mode(name, coordinates, "bars" if length <= _MOST_BARS else "strongest")


def _as_vector(given: Any) -> np.ndarray:
    if isinstance(given, list | tuple) and any(isinstance(label, tuple) for label in given):
        return np.fromiter(given, object)
    return np.asarray(given)


def _places(coordinates: np.ndarray) -> np.ndarray:
    """Periods as the times when they start, whichever container held them, and None as NaN."""
    if coordinates.dtype.kind != "O":
        return coordinates
    starts = (np.nan if own is None else getattr(own, "start_time", own) for own in coordinates)
    return np.fromiter(starts, object)


def _is_ordered(coordinates: np.ndarray) -> bool:
    """Measurements and times are, and integers that run one way and are not few or very many."""
    if coordinates.dtype.kind in "iu":
        pairs = coordinates[1:], coordinates[:-1]
        monotone = np.greater(*pairs).all() or np.less(*pairs).all()
        return bool(monotone) and _FEW < len(coordinates) <= _VERY_MANY
    if coordinates.dtype.kind == "O":
        known = [label for label in coordinates if not _is_missing(label)]
        return bool(known) and all(isinstance(label, datetime.date) for label in known)
    return coordinates.dtype.kind in "fmM" and not np.isnan(coordinates).all()


def _is_missing(label: Any) -> bool:
    """NaN and NaT differ from themselves."""
    return isinstance(label, float | datetime.date) and label != label
