"""Draws a model: a row for each component, and a column for each mode."""

import datetime
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjlt_jax.plotting.modes import Mode
from kfjlt_jax.plotting.names import short_names
from kfjlt_jax.structured import CP

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 32
_STRONGEST = 6
# In inches.
_WIDTH, _TALLEST_ROW, _LOWEST_ROW, _PAGE = 3.3, 1.5, 0.55, 8.0
# The letters that fit side by side under a column.
_LETTERS = 44


def draw_components(figure: "Figure", cp: CP, modes: list[Mode]) -> "Figure":
    """`cp` holds NumPy arrays. Columns are drawn as unit vectors, so a mode has one scale."""
    lengths = [np.linalg.norm(factor, axis=0) for factor in cp.factors]
    weights = np.asarray(cp.weights) * np.prod(lengths, axis=0)
    shown = np.sort(np.argsort(-abs(weights), kind="stable")[:_MOST_ROWS])
    # A list of the strongest entries needs a line for each.
    lowest = 0.14 * _STRONGEST if any(mode.kind == "strongest" for mode in modes) else _LOWEST_ROW
    row = np.clip(_PAGE / len(shown), lowest, _TALLEST_ROW)
    figure.set_size_inches(_WIDTH * len(modes) + 0.6, row * len(shown) + 0.9)
    figure.set_layout_engine("constrained", w_pad=0.1)
    grid = figure.subplots(len(shown), len(modes), squeeze=False)

    for column, mode, factor, length in zip(grid.T, modes, cp.factors, lengths, strict=True):
        units = (np.asarray(factor) / np.where(length > 0, length, 1))[:, shown]
        low, high = (end([end(part) for part in _parts(units)] + [0]) for end in (np.min, np.max))
        margin = 0.06 * (high - low or 1)
        coordinates = mode.coordinates if mode.kind == "line" else _names(mode, units)
        for axes, component, loadings in zip(column, shown, units.T, strict=True):
            _DRAWERS[mode.kind](axes, coordinates, loadings, f"C{component % 10}")
            limit = axes.set_xlim if mode.kind == "strongest" else axes.set_ylim
            limit(low - margin * (low < 0), high + margin)
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=8, labelbottom=axes is column[-1])
        strongest = f": strongest of {len(factor):,}" if mode.kind == "strongest" else ""
        column[0].set_title(mode.name + strongest, fontsize=10, parse_math=False)

    for axes, component in zip(grid[:, 0], shown, strict=True):
        label = f"component {component}\nweight {weights[component]:.3g}"
        axes.set_ylabel(label, rotation=0, ha="right", va="center", fontsize=9)
    figure.align_ylabels(grid[:, 0])
    notes = [f"The strongest {len(shown)} of {len(weights)} components."] * (
        len(shown) < len(weights)
    )
    notes += ["Imaginary parts are grey."] * np.iscomplexobj(weights)
    if notes:
        figure.suptitle(" ".join(notes), fontsize=10)
    return figure


def _names(mode: Mode, units: np.ndarray) -> np.ndarray:
    """A name for each entry that gets a bar. All rows share them, so that one means one entry."""
    drawn = np.unique(_top(units)) if mode.kind == "strongest" else np.arange(len(units))
    names = np.empty(len(units), object)
    names[drawn] = short_names(mode.coordinates[drawn])
    return names


def _top(loadings: np.ndarray) -> np.ndarray:
    return np.argsort(-abs(loadings), axis=0, kind="stable")[:_STRONGEST]


def _parts(x: np.ndarray) -> list[np.ndarray]:
    return [x.real, x.imag] if np.iscomplexobj(x) else [x]


def _line(axes: "Axes", coordinates: np.ndarray, loadings: np.ndarray, colour: str) -> None:
    from matplotlib import dates

    placed = coordinates == coordinates  # NaN and NaT have no place on the axis
    coordinates, loadings = coordinates[placed], loadings[placed]
    if coordinates.dtype.kind == "m":  # matplotlib has no axis for durations
        coordinates = coordinates / np.timedelta64(1, "s")
        axes.xaxis.set_major_formatter("{x:g} s")
    order = np.argsort(coordinates, kind="stable")
    axes.axhline(0, color="0.8", linewidth=0.6)
    for part, own in zip(_parts(loadings[order]), (colour, "0.6"), strict=False):
        axes.plot(coordinates[order], part, color=own, linewidth=1.1)
    if coordinates.dtype.kind == "M" or isinstance(coordinates[0], datetime.date):
        zone = getattr(coordinates[0], "tzinfo", None)
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def _bars(axes: "Axes", names: np.ndarray, loadings: np.ndarray, colour: str) -> None:
    _side_by_side(axes.bar, loadings, colour)
    crowded = len(names) * (max(map(len, names)) + 1) > _LETTERS
    axes.set_xticks(range(len(names)), names, rotation=90 * crowded, parse_math=False)


def _strongest(axes: "Axes", names: np.ndarray, loadings: np.ndarray, colour: str) -> None:
    top = _top(loadings)
    _side_by_side(axes.barh, loadings[top], colour)
    axes.set_yticks(range(len(top)), names[top], parse_math=False)
    axes.invert_yaxis()


def _side_by_side(bar: Any, loadings: np.ndarray, colour: str) -> None:
    parts = _parts(loadings)
    width = 0.8 / len(parts)
    for k, (part, own) in enumerate(zip(parts, (colour, "0.6"), strict=False)):
        bar(np.arange(len(part)) + width * (k + 0.5) - 0.4, part, width, color=own)


_DRAWERS: dict[str, Callable[..., None]] = {"line": _line, "bars": _bars, "strongest": _strongest}
