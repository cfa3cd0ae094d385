"""What `rank_scan` returns."""

import dataclasses
from typing import Any

import numpy as np

from kfjlt_jax.cp.result import Fit

# Each measure, and how it is printed.
MEASURES = {
    "rel_error": "#.5g",
    "held_out_error": "#.5g",
    "held_out_loss": "#.7g",
    "stability": ".3f",
    "core_consistency": ".4g",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RankScan:
    """Fits and measures, with one entry for each rank. A measure that does not apply is NaN.

    Attributes:
        ranks: The ranks, in the order that they were given.
        fits: The best start's `Fit` to all the data.
        rel_error: That fit's error.
        held_out_error: The error on a tenth of the entries, of another fit that did not see them.
        stability: The mean factor match between the best start and the others.
        core_consistency: The best start's CORCONDIA.
        best: The suggested rank.
        held_out_loss: With a `loss` or `entry_weights`, the mean loss on what was held out.
    """

    ranks: tuple[int, ...]
    fits: tuple[Fit, ...]
    rel_error: np.ndarray
    held_out_error: np.ndarray
    stability: np.ndarray
    core_consistency: np.ndarray
    best: int
    _reason: str
    held_out_loss: np.ndarray = dataclasses.field(default_factory=lambda: np.full(0, np.nan))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may be older than `held_out_loss`."""
        vars(self).update({"held_out_loss": np.full(len(state["ranks"]), np.nan)} | state)

    @property
    def best_fit(self) -> Fit:
        """The fit at the suggested rank."""
        return self.fits[self.ranks.index(self.best)]

    def __repr__(self) -> str:
        left_out = "held_out_loss" if np.isnan(self.held_out_loss).all() else "held_out_error"
        shown = {name: spec for name, spec in MEASURES.items() if name != left_out}
        lines = ["  ".join(["rank", *shown])]
        for row, rank in enumerate(self.ranks):
            cells = [format(getattr(self, n)[row], spec).rjust(len(n)) for n, spec in shown.items()]
            lines.append("  ".join([f"{rank:4}", *cells, *["← best"] * (rank == self.best)]))
        return "\n".join([*lines, self._reason])
