"""The rule that suggests a rank from a scan's table.

The candidates are the elbows of the error, and the rank that predicts best. The suggestion is the
highest of them that nothing speaks against, or else the sharpest elbow.
"""

from collections.abc import Mapping, Sequence

import numpy as np

# Starts agree above this factor match.
_AGREED = 0.9
# At an elbow a component gains this many times as much as any later one.
_SHARP = 2.5
# A held-out error of over so many fitted ones is of entries that no others predict, such as spikes.
_UNPREDICTABLE = 2


def suggest(
    ranks: Sequence[int], table: Mapping[str, np.ndarray], floor: float, measure: str = "error"
) -> tuple[int, str]:
    """The rank, and the reason in words. An error below `floor` is only rounding.

    The errors may stand for another `measure`.
    """
    order = np.argsort(ranks)
    ascending, table = np.array(ranks)[order], {name: own[order] for name, own in table.items()}
    row, reason, others = _choose(ascending, table, floor, measure)
    lines = [f"Rank {ascending[row]} is suggested: {reason}."]
    if others:
        lines += ["The evidence is split. Look at the other candidates too:"]
        lines += [f"  rank {ascending[own]}: {why}." for own, why in sorted(others.items())]
    return ranks[order[row]], "\n".join(lines)


def _choose(
    ranks: np.ndarray, table: Mapping[str, np.ndarray], floor: float, measure: str
) -> tuple[int, str, dict[int, str]]:
    """The row and its reason, and the other candidates with theirs."""
    errors, rows = table["rel_error"], np.arange(len(ranks))
    if (errors <= floor).any():
        return int(np.argmax(errors <= floor)), "it is the first that fits to rounding", {}
    held_out = np.nan_to_num(table["held_out_error"], nan=np.inf)
    least = int(held_out.argmin())
    least = least if held_out[least] < min(1, _UNPREDICTABLE * errors[least]) else rows[-1]
    # Data with a mean has an elbow at rank 1, whatever else it holds, unless that is noise.
    sharpness = np.where((ranks > 1) | (least == 0), _sharpness(ranks, errors), 0)
    sharpest = sharpness.argmax() if sharpness.max() >= _SHARP else None
    # Nearly parallel columns make it negative too. If it is so at the sharpest, it says nothing.
    negative = table["core_consistency"] < 0
    negative &= sharpest is None or not negative[sharpest]
    objections = {
        "the starts disagree": table["stability"] < _AGREED,
        "the core consistency is negative": negative,
        "a lower rank predicts better": rows > least,
    }
    against = [" and ".join(why for why, holds in objections.items() if holds[k]) for k in rows]

    candidates = {
        k: f"its last component gains {sharpness[k]:.1f} times as much as any later one"
        for k in np.flatnonzero(sharpness >= _SHARP).tolist()
    }
    if least < rows[-1]:
        candidates.setdefault(least, f"it has the least held-out {measure}")
    if eligible := [k for k in candidates if k == sharpest or not against[k]]:
        row = max(eligible)
    else:  # at too low a rank starts may keep different components, which says nothing of others
        row = max((k for k in rows.tolist() if not against[k]), default=0)
        is_last = row == rows[-1]
        why = "so try higher ranks too" if is_last else f"and at the next {against[row + 1]}"
        candidates[row] = f"no rank stands out, {why}"
    reasons = {k: why + f", but {against[k]}" * bool(against[k]) for k, why in candidates.items()}
    # An elbow on the way to a sharper one is only a step.
    rivals = [k for k in reasons if k > row or sharpness[k] > sharpness[row]]
    return row, reasons[row], {k: reasons[k] for k in rivals}


def _sharpness(ranks: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each rank's gain, the fall in log error for each component added, over the best later one."""
    least = np.fmin.accumulate(np.append(1, errors))
    gains = -np.diff(np.log(least)) / np.diff(ranks, prepend=0)
    later = np.append(np.maximum.accumulate(gains[:0:-1])[::-1], np.inf)
    # A fit that gained nothing has failed, and must not make an elbow of the one before it.
    return gains / np.maximum(later, gains[gains > 0].min(initial=np.inf))
