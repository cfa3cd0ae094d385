"""Draws a scan: its measures against rank."""

from typing import TYPE_CHECKING

import numpy as np

from kfjlt_jax.cp.ranks.result import RankScan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each panel's title, the top of its scale, and its measures with their legends.
_PANELS: list[tuple[str, float | None, dict[str, str]]] = [
    ("Relative error", None, {"rel_error": "fitted", "held_out_error": "held out"}),
    ("Held-out loss", None, {"held_out_loss": ""}),
    ("Agreement between starts", 1, {"stability": ""}),
    ("Core consistency (below 0 drawn as 0)", 100, {"core_consistency": ""}),
]


def draw_scan(figure: "Figure", scan: RankScan) -> "Figure":
    """Measures that do not apply are left out."""
    from matplotlib import ticker

    def applies(name: str) -> bool:
        return not np.isnan(getattr(scan, name)).all()

    order = np.argsort(scan.ranks)
    panels = [panel for panel in _PANELS if any(map(applies, panel[2]))]
    figure.set_size_inches(3.8 * len(panels), 3.3)
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, top, measures) in zip(row, panels, strict=True):
        for name in filter(applies, measures):
            values = np.maximum(getattr(scan, name)[order], 0 if top else -np.inf)
            axes.plot(np.array(scan.ranks)[order], values, "o-", markersize=4, label=measures[name])
        axes.axvline(scan.best, color="0.4", linestyle=":", label=f"suggested rank {scan.best}")
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("rank")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(12, integer=True, min_n_ticks=1))
        axes.spines[["top", "right"]].set_visible(False)
        if top:
            axes.set_ylim(-0.04 * top, 1.04 * top)
    if scan.rel_error.max() > 3 * scan.rel_error.min() > 0:
        row[0].set_yscale("log")
    row[0].legend(fontsize=8, frameon=False)
    return figure
