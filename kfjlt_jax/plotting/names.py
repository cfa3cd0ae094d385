"""Shortens labels to fit beside a bar, and keeps what tells them apart."""

import collections
import itertools
from collections.abc import Iterable
from typing import Any

_LONGEST = 16  # letters


def short_names(labels: Iterable[Any]) -> list[str]:
    """Each label's two ends, and the places where it parts from the others.

    >>> short_names(["patient_sample_000", "patient_sample_001", "control"])
    ['patient_…ple_000', 'patient_…ple_001', 'control']
    """
    names = [own.decode(errors="replace") if isinstance(own, bytes) else str(own) for own in labels]
    distinct = set(names)
    short = {name: _shortened(name, distinct - {name}) for name in distinct}
    uses = collections.Counter(short.values())
    return [short[name] if uses[short[name]] == 1 else name for name in names]


def _shortened(name: str, others: set[str]) -> str:
    if len(name) <= _LONGEST:
        return name
    forks = {_fork(name, other) for other in others}
    anchors = {0, len(name) - 1, *forks}
    nearest = sorted(range(len(name)), key=lambda i: min(abs(i - anchor) for anchor in anchors))
    tries = (_with_only(name, set(nearest[:count])) for count in range(_LONGEST, len(anchors), -1))
    return next((own for own in tries if len(own) <= _LONGEST), _with_only(name, anchors))


def _fork(name: str, other: str) -> int:
    """The first letter of `name` that `other` does not share, or else its last."""
    return next((i for i, letter in enumerate(name) if letter != other[i : i + 1]), len(name) - 1)


def _with_only(name: str, kept: set[int]) -> str:
    """`name` with an ellipsis for each run of two or more letters that are not `kept`."""
    runs = (
        (keep, list(run)) for keep, run in itertools.groupby(range(len(name)), kept.__contains__)
    )
    return "".join(
        name[run[0] : run[-1] + 1] if keep or len(run) == 1 else "…" for keep, run in runs
    )
