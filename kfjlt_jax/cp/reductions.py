"""Which modes of a large tensor are worth cutting to a few directions, from shapes alone."""

import math
from collections.abc import Sequence

from kfjlt_jax.cp.targets.projection import Projection

_SPARE_DIRECTIONS = 8
# Fibres are drawn with replacement, so a sample may have somewhat more rows than there are fibres.
_DRAWS_PER_FIBRE = 1.5
# Mixing an entry costs about as much as reading this many, so a smaller tensor saves little more.
_ENOUGH = 16
# A sweep on a core must be this many times cheaper than an exact one, since many more are run.
_CORE_GAIN = 8
# The products with a mode's basis in one sweep, each as costly as a pass over that basis.
_BASIS_PRODUCTS = 4


def directions(rank: int) -> int:
    """The directions to keep of a mode. A CP model's factors lie almost wholly in these few."""
    return rank + max(_SPARE_DIRECTIONS, rank // 4)


def _candidate(
    shape: Sequence[int], rows: int, allowed: Sequence[int], summed: range, width: int
) -> tuple[int, Projection]:
    """The entries that would be written, with the projection."""
    entries, left = math.prod(shape), list(shape)
    modes: list[int] = []
    preview = entries // math.prod(shape[k] for k in summed) * width
    ends = (0, len(shape) - 1)  # the other modes are slower to multiply
    for mode in sorted(set(allowed) - set(summed), key=lambda k: -shape[k] * (1 + (k in ends))):
        smaller = [*left[:mode], width, *left[mode + 1 :]]
        # A basis is no better than the fibres it is found from, and a sample needs some to pick.
        fibres = min(preview // shape[mode], math.prod(smaller) // max(smaller))
        if (
            2 * width <= shape[mode]
            and _DRAWS_PER_FIBRE * fibres >= rows
            and math.prod(left) * _ENOUGH > entries
        ):
            left, modes = smaller, [*modes, mode]
    return preview + 2 * math.prod(left), Projection(tuple(modes), summed, width)


def choose_projection(
    shape: Sequence[int], rank: int, rows: int, allowed: Sequence[int]
) -> Projection | None:
    """The cheapest projection of the `allowed` modes that leaves each mode fibres for `rows`.

    There is none unless it writes under half as much as mixing the whole tensor would.
    """
    order = len(shape)
    sums = [modes for k in range(1, order) for modes in (range(k), range(k, order))]
    for width in (directions(rank) << doublings for doublings in range(3)):
        candidates = [_candidate(shape, rows, allowed, summed, width) for summed in sums]
        written, best = min(candidates, key=lambda candidate: candidate[0])
        if written < math.prod(shape):
            return best
    return None


def choose_core(shape: Sequence[int], rank: int) -> int | None:
    """The length to which the polish cuts each mode, if sweeps then cost much less."""
    width = directions(rank)
    work = math.prod(min(n, width) for n in shape) + _BASIS_PRODUCTS * width * sum(shape)
    return width if work * _CORE_GAIN <= math.prod(shape) else None
