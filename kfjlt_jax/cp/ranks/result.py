"""What `rank_scan` returns."""

import dataclasses

import numpy as np

from kfjlt_jax.cp.result import Fit

# Each measure, and how it is printed.
MEASURES = {
    "rel_error": "#.5g",
    "held_out_error": "#.5g",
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
    """

    ranks: tuple[int, ...]
    fits: tuple[Fit, ...]
    rel_error: np.ndarray
    held_out_error: np.ndarray
    stability: np.ndarray
    core_consistency: np.ndarray
    best: int
    _reason: str

    @property
    def best_fit(self) -> Fit:
        """The fit at the suggested rank."""
        return self.fits[self.ranks.index(self.best)]

    def __repr__(self) -> str:
        lines = ["  ".join(["rank", *MEASURES])]
        for row, rank in enumerate(self.ranks):
            cells = [
                format(getattr(self, n)[row], spec).rjust(len(n)) for n, spec in MEASURES.items()
            ]
            lines.append("  ".join([f"{rank:4}", *cells, *["← best"] * (rank == self.best)]))
        return "\n".join([*lines, self._reason])
