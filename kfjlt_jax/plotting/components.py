"""Draws a model: a row for each component, and a column for each mode."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjlt_jax.plotting.modes import TOP, Mode, labelled_modes
from kfjlt_jax.plotting.panels import PANELS, parts
from kfjlt_jax.structured import CP, Tucker

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 32
# In inches.
_WIDTH, _TALLEST_ROW, _LOWEST_ROW, _PAGE = 3.3, 1.5, 0.55, 8.0


def _unit_columns(factors: Sequence[Any]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
    return [f / np.where(n > 0, n, 1) for f, n in zip(factors, lengths, strict=True)], lengths


def _positivity(units: np.ndarray) -> np.ndarray:
    """For each column, from −1 if it is all negative to 1. A complex one counts as positive."""
    return np.ones(units.shape[1]) if np.iscomplexobj(units) else np.sum(units * abs(units), axis=0)


def draw_cp(new_figure: Any, cp: CP, labels: Any, kinds: Any) -> "Figure":
    """`cp` holds NumPy arrays. Each component is turned so that most of its modes are positive."""
    units, lengths = _unit_columns(cp.factors)
    weights = np.asarray(cp.weights) * np.prod(lengths, axis=0)
    if not np.iscomplexobj(weights):
        leaning = np.array(list(map(_positivity, units)))
        signs = np.where(leaning < 0, -1, 1)
        # A sign that is left over goes to the mode that leans least either way.
        left = np.where(weights < 0, -1, 1) * signs.prod(0)
        signs[abs(leaning).argmin(0), range(len(weights))] *= left
        units, weights = [f * own for f, own in zip(units, signs, strict=True)], abs(weights)
    shown = np.sort(np.argsort(-abs(weights), kind="stable")[:_MOST_ROWS])
    units = [f[:, shown] for f in units]
    modes = labelled_modes(labels, kinds, units)
    figure, grid = _drawn(new_figure, modes, units, shown, len(weights))
    for axes, component in zip(grid[:, 0], shown, strict=True):
        label = f"component {component}\nweight {weights[component]:.3g}"
        axes.set_ylabel(label, rotation=0, ha="right", va="center", fontsize=9)
    figure.align_ylabels(grid[:, 0])
    return figure


def draw_tucker(new_figure: Any, tucker: Tucker, labels: Any, kinds: Any) -> "Figure":
    """A row's columns are unrelated, so each is turned alone, and tells its share of the core."""
    units, lengths = _unit_columns(tucker.factors)
    units = [(f * np.where(_positivity(f) < 0, -1, 1))[:, :_MOST_ROWS] for f in units]
    energy, count = abs(np.asarray(tucker.core)) ** 2, max(tucker.core.shape)
    for own in np.ix_(*lengths):
        energy = energy * own**2
    modes = labelled_modes(labels, kinds, units)
    figure, grid = _drawn(new_figure, modes, units, np.arange(min(count, _MOST_ROWS)), count)
    for mode, column in enumerate(grid.T):
        shares = np.moveaxis(energy, mode, 0).reshape(energy.shape[mode], -1).sum(1)
        for number, (axes, share) in enumerate(zip(column, shares, strict=False)):
            label = f"column {number}\n{100 * share / (shares.sum() or 1):.3g}%"
            axes.set_ylabel(label, rotation=0, ha="right", va="center", fontsize=9)
        figure.align_ylabels(column)
    return figure


def _drawn(
    new_figure: Any, modes: list[Mode], factors: list[np.ndarray], shown: np.ndarray, count: int
) -> tuple["Figure", np.ndarray]:
    """The figure and its grid of axes. The columns are unit vectors, so a mode has one scale."""
    # A list of the strongest entries needs a line for each.
    lowest = 0.14 * TOP if any(mode.kind == "top" for mode in modes) else _LOWEST_ROW
    row = np.clip(_PAGE / len(shown), lowest, _TALLEST_ROW)
    figure = new_figure(figsize=(_WIDTH * len(modes) + 0.6, row * len(shown) + 0.9))
    figure.set_layout_engine("constrained", w_pad=0.1)
    grid = figure.subplots(len(shown), len(modes), squeeze=False)

    for column, mode, units in zip(grid.T, modes, factors, strict=True):
        low, high = (end([end(part) for part in parts(units)] + [0]) for end in (np.min, np.max))
        margin, panel = 0.06 * (high - low or 1), PANELS[mode.kind](mode, units)
        column, spare = np.split(column, [units.shape[1]])
        for axes, component, loadings in zip(column, shown, units.T, strict=False):
            axes.tick_params(labelsize=8, labelbottom=axes is column[-1])
            panel(axes, loadings, f"C{component % 10}")
            limit = axes.set_xlim if mode.kind == "top" else axes.set_ylim
            limit(low - margin * (low < 0), high + margin)
            axes.spines[["top", "right"]].set_visible(False)
        for axes in spare:
            axes.set_axis_off()
        strongest = f": strongest of {len(units):,}" if mode.kind == "top" else ""
        column[0].set_title(mode.name + strongest, fontsize=10, parse_math=False)

    notes = [f"The strongest {len(shown)} of {count} components."] * (len(shown) < count)
    notes += ["Imaginary parts are grey."] * np.iscomplexobj(factors[0])
    if notes:
        figure.suptitle(" ".join(notes), fontsize=10)
    return figure, grid
