"""The rule that suggests a rank from a scan's table. The first test that passes decides."""

from collections.abc import Mapping, Sequence

import numpy as np

# Starts agree above this factor match.
_AGREED = 0.9
# At an elbow a component gains this many times as much as any later one.
_SHARP = 2.5


def suggest(ranks: Sequence[int], table: Mapping[str, np.ndarray], floor: float) -> tuple[int, str]:
    """The rank, and the reason in a sentence. An error below `floor` is only rounding."""
    order = np.argsort(ranks)
    errors, held_out, stability = (
        table[name][order] for name in ("rel_error", "held_out_error", "stability")
    )
    row, reason = _choose(np.array(ranks)[order], errors, held_out, ~(stability < _AGREED), floor)
    return ranks[order[row]], f"Rank {ranks[order[row]]} is suggested: {reason}."


def _choose(
    ranks: np.ndarray, errors: np.ndarray, held_out: np.ndarray, agreed: np.ndarray, floor: float
) -> tuple[int, str]:
    if (errors <= floor).any():
        return int(np.argmax(errors <= floor)), "it is the first that fits to rounding"
    last = len(ranks) - 1
    least = last if np.isnan(held_out).all() else int(np.nanargmin(held_out))
    if least < last and agreed[least]:
        return least, "it has the least held-out error, and the starts agree"
    # Data with a mean has an elbow at rank 1, whatever else it holds.
    sharpness = np.where(ranks > 1, _sharpness(ranks, errors), 0)
    elbows = np.flatnonzero((sharpness >= _SHARP) & (agreed | (sharpness == sharpness.max())))
    if elbows.size:
        row = int(elbows[-1])
        return row, f"its last component gains {sharpness[row]:.1f} times as much as any later one"
    # At too low a rank, starts may keep different components. That says nothing of higher ranks.
    row = int(np.flatnonzero(agreed[: least + 1]).max(initial=0))
    if row == last:
        return row, "nothing in the scan speaks against it, so try higher ranks too"
    return row, "no rank stands out, and above it the starts disagree or predict worse"


def _sharpness(ranks: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each rank's gain, the fall in log error for each component added, over the best later one."""
    least = np.fmin.accumulate(np.append(1, errors))
    gains = -np.diff(np.log(least)) / np.diff(ranks, prepend=0)
    later = np.append(np.maximum.accumulate(gains[:0:-1])[::-1], np.inf)
    # A fit that gained nothing has failed, and must not make an elbow of the one before it.
    return gains / np.maximum(later, gains[gains > 0].min(initial=np.inf))
