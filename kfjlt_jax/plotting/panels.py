"""Draws one column of a factor, in each kind of picture."""

import datetime
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjlt_jax.plotting.modes import MOST_NAMED, TOP, Mode
from kfjlt_jax.plotting.names import short_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The letters that fit side by side under a column.
_LETTERS = 44
_MOST_DOTS = 16  # on a line, where each point is a measurement worth seeing

Panel = Callable[["Axes", np.ndarray, str], None]  # draws these loadings in this colour


def parts(x: np.ndarray) -> list[np.ndarray]:
    return [x.real, x.imag] if np.iscomplexobj(x) else [x]


def _coloured(loadings: np.ndarray, colour: str) -> Any:
    return zip(parts(loadings), (colour, "0.6"), strict=False)


def _name_ticks(axes: "Axes", labels: Any) -> None:
    """Of many names only some are shown."""
    shown = range(0, len(labels), 1 if len(labels) <= MOST_NAMED else -(-len(labels) // 8))
    names = short_names(labels[i] for i in shown)
    crowded = len(names) * (max(map(len, names)) + 1) > _LETTERS
    size = 8 if len(names) <= 20 else 6
    axes.set_xticks(shown, names, rotation=90 * crowded, parse_math=False, fontsize=size)


def _line(mode: Mode, units: np.ndarray) -> Panel:
    from matplotlib import dates

    places: Any = np.arange(len(units)) if mode.places is None else mode.places
    placed = np.flatnonzero(places == places)  # NaN and NaT have no place on the axis
    order = placed[np.argsort(places[placed], kind="stable")]
    x = places[order] / np.timedelta64(1, "s") if places.dtype.kind == "m" else places[order]

    def draw(axes: "Axes", loadings: np.ndarray, colour: str) -> None:
        axes.axhline(0, color="0.8", linewidth=0.6)
        for part, own in _coloured(loadings[order], colour):
            axes.plot(x, part, ".-" if len(x) <= _MOST_DOTS else "-", color=own, linewidth=1.1)
        if mode.kind == "log" and x[0] > 0:
            axes.set_xscale("log")
        elif mode.kind == "log":  # a zero stands about a decade left of the rest
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(x[x > 0][0])))
            axes.set_xlim(-x[x > 0][0] / 8, 1.3 * x[-1])
        elif mode.places is None:
            _name_ticks(axes, mode.labels)
        elif places.dtype.kind == "m":  # matplotlib has no axis for durations
            axes.xaxis.set_major_formatter("{x:g} s")
        elif places.dtype.kind == "M" or isinstance(x[0], datetime.date):
            zone = getattr(x[0], "tzinfo", None)
            locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))

    return draw


def _bars(mode: Mode, units: np.ndarray) -> Panel:
    def draw(axes: "Axes", loadings: np.ndarray, colour: str) -> None:
        _side_by_side(axes.bar, loadings, colour, 0.8 if len(units) <= 3 * MOST_NAMED else 1)
        _name_ticks(axes, mode.labels)

    return draw


def _groups(mode: Mode, units: np.ndarray) -> Panel:
    """A dot for each entry, spread out within its group, and a stroke at the group's median."""
    members: dict[str, list[int]] = {str(label): [] for label in mode.order}
    for number, label in enumerate(mode.labels):
        members.setdefault(str(label), []).append(number)
    members = {label: own for label, own in members.items() if own}

    def draw(axes: "Axes", loadings: np.ndarray, colour: str) -> None:
        axes.axhline(0, color="0.8", linewidth=0.6)
        for place, own in enumerate(members.values()):
            x = place + 0.6 * ((np.arange(len(own)) + 0.5) / len(own) - 0.5)
            for part, shade in _coloured(loadings[own], colour):
                axes.scatter(x, part, s=7, color=shade, alpha=0.6, linewidths=0)
            axes.hlines(np.median(loadings[own].real), place - 0.4, place + 0.4, "k", linewidth=1.2)
        _name_ticks(axes, list(members))

    return draw


def _top(mode: Mode, units: np.ndarray) -> Panel:
    def strongest(loadings: np.ndarray) -> np.ndarray:
        return np.argsort(-abs(loadings), axis=0, kind="stable")[:TOP]

    # All rows share their names, so that one means one entry.
    drawn = np.unique(strongest(units))
    names = dict(zip(drawn, short_names(mode.labels[drawn]), strict=True))

    def draw(axes: "Axes", loadings: np.ndarray, colour: str) -> None:
        top = strongest(loadings)
        _side_by_side(axes.barh, loadings[top], colour, 0.8)
        axes.set_yticks(range(len(top)), [names[i] for i in top], parse_math=False)
        axes.invert_yaxis()

    return draw


def _side_by_side(bar: Any, loadings: np.ndarray, colour: str, room: float) -> None:
    width = room / len(parts(loadings))
    for k, (part, own) in enumerate(_coloured(loadings, colour)):
        bar(np.arange(len(part)) + width * (k + 0.5) - room / 2, part, width, color=own)


PANELS = {"line": _line, "log": _line, "bars": _bars, "groups": _groups, "top": _top}
