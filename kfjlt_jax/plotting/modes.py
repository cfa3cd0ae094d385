"""Each mode's name and coordinates, and the kind of picture that suits them."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kfjlt_jax.inputs.checks import check_choice
from kfjlt_jax.inputs.labels import named_modes

KINDS = ("line", "log", "bars", "groups", "top")
TOP = 6  # the entries that "top" shows
# Up to so many numbered entries are too few to make a curve.
_FEW = 12
# Up to so many entries each get a bar and a name. Beyond the second limit bars are too thin to see.
MOST_NAMED, _MOST_BARS = 32, 500
# Neighbouring loadings along a curve have at least this correlation.
_SMOOTH = 0.5
# Coordinates that span this ratio, and are spaced more evenly in the logarithm, are drawn so.
_WIDE = 50


class Mode(NamedTuple):
    name: str
    kind: str
    labels: np.ndarray
    places: np.ndarray | None  # the same as numbers or times, if they are
    order: Iterable[Any]  # of the groups, where that is not the order in which they appear


def labelled_modes(labels: Any, kinds: Any, factors: Sequence[np.ndarray]) -> list[Mode]:
    """The `factors` have unit columns."""
    named = named_modes(labels, tuple(map(len, factors)))
    asked = _asked(kinds, [name for name, _ in named])
    pairs = enumerate(zip(named, factors, strict=True))
    return [_mode(*own, factor, asked.get(k)) for k, (own, factor) in pairs]


def _asked(kinds: Any, names: list[Any]) -> dict[int, str]:
    if kinds is not None and not isinstance(kinds, Mapping):
        raise TypeError(
            f"kinds must be a mapping from a mode's name or number to a kind, got {kinds!r}. "
            "Pass one such as {0: 'bars'}."
        )
    places = {k: k % len(names) for k in range(-len(names), len(names))}
    places |= {name: k for k, name in enumerate(names)}
    if unknown := [mode for mode in kinds or {} if mode not in places]:
        raise ValueError(
            f"kinds names no mode by {unknown[0]!r}. Pass a number, or one of {names}."
        )
    return {
        places[mode]: check_choice(kind, "A kind", KINDS) for mode, kind in (kinds or {}).items()
    }


def _mode(name: Any, given: Any, factor: np.ndarray, kind: str | None) -> Mode:
    units = getattr(given, "attrs", {}).get("units")
    coordinates = np.arange(len(factor)) if given is None else as_vector(given)
    categorical = getattr(getattr(given, "dtype", None), "name", None) == "category"
    places = _places(coordinates)
    kind = kind or _default_kind(places, factor, categorical)
    if kind == "log" and not (
        places.dtype.kind in "iuf" and np.nanmin(places) >= 0 < np.nanmax(places)
    ):
        raise ValueError(
            f"A logarithmic axis needs numbers of at least 0, and {name!r} has other labels. "
            "Give it such labels, or another kind."
        )
    numeric = places.dtype.kind in "iuf"
    order = list(given.dtype.categories) if categorical else np.unique(places) if numeric else []
    placed = places if numeric or _are_times(places) else None
    return Mode(f"{name} ({units})" if units else str(name), kind, coordinates, placed, order)


def _default_kind(places: np.ndarray, factor: np.ndarray, categorical: bool) -> str:
    count, distinct = len(places), len(set(map(str, places[: 10 * _MOST_BARS])))
    if 2 * distinct <= count and distinct <= MOST_NAMED:
        return "groups"
    if count > 1 and not categorical:
        if places.dtype.kind in "iuf" and _is_geometric(places):
            return "log"
        if (places.dtype.kind == "f" and not np.isnan(places).all()) or _are_times(places):
            return "line"
        # Whole numbers may measure something, or only name it. The loadings tell which.
        if places.dtype.kind in "iu" and count > _FEW and _is_smooth(factor[np.argsort(places)]):
            return "line"
    strongest = np.sort(abs(factor) ** 2, axis=0)[-TOP:].sum(0)
    few_matter = count > MOST_NAMED and np.median(strongest) > 0.5
    return "top" if few_matter or count > _MOST_BARS else "bars"


def _is_geometric(places: np.ndarray) -> bool:
    """As doses are, with or without a zero."""
    known = np.unique(places[~np.isnan(places)]).astype(float)
    positive = known[known > 0]
    if len(positive) < 3 or known[0] < 0 or positive[-1] < _WIDE * positive[0]:
        return False
    linear, logarithmic = (np.diff(own) for own in (positive, np.log(positive)))
    return bool(logarithmic.std() / logarithmic.mean() < linear.std() / linear.mean() / 2)


def _is_smooth(factor: np.ndarray) -> bool:
    """Whether steps between neighbours are small beside the spread, as they are not in noise."""
    steps, spreads = np.mean(abs(np.diff(factor, axis=0)) ** 2, axis=0), factor.var(0)
    return bool(np.median(steps - 2 * (1 - _SMOOTH) * spreads) <= 0)


def as_vector(given: Any) -> np.ndarray:
    if isinstance(given, list | tuple) and any(isinstance(label, tuple) for label in given):
        return np.fromiter(given, object)
    return np.asarray(given)


def _places(coordinates: np.ndarray) -> np.ndarray:
    """Periods as the times when they start, whichever container held them, and None as NaN."""
    if coordinates.dtype.kind != "O":
        return coordinates
    starts = (np.nan if own is None else getattr(own, "start_time", own) for own in coordinates)
    return np.fromiter(starts, object)


def _are_times(places: np.ndarray) -> bool:
    if places.dtype.kind == "O":
        known = [label for label in places if not _is_missing(label)]
        return bool(known) and all(isinstance(label, datetime.date) for label in known)
    return places.dtype.kind in "mM" and not np.isnan(places).all()


def _is_missing(label: Any) -> bool:
    """NaN and NaT differ from themselves."""
    return isinstance(label, float | datetime.date) and label != label
