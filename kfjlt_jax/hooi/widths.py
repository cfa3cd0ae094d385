"""How many directions to carry for each mode, from shapes alone."""

import math
from collections.abc import Callable

from kfjlt_jax.multilinear.modes import Shape, without

# Spare directions make up for a slow spectrum: subspace iteration converges at the ratio of the
# singular values at the width and at the rank.
_SPARE, _SPARE_SHARE = 10, 4
# Entries of a tensor whose passes and copies are too cheap to be worth compiling more programs.
SMALL_TENSOR = 2**20


def widened(
    shape: Shape, least: Shape, affordable: Callable[[Shape], bool] = lambda _: True
) -> Shape:
    """`least` plus spare directions, as many as are `affordable`."""

    def widths(most: int) -> Shape:
        wanted = (r + min(max(_SPARE, r // _SPARE_SHARE), most) for r in least)
        return tuple(map(min, wanted, shape))

    options = map(widths, range(max(_SPARE, max(least) // _SPARE_SHARE), 0, -1))
    return next(filter(affordable, options), widths(0))


def by_shrinking(shape: Shape, widths: Shape) -> Shape:
    """The modes, with the one that shrinks most last, so that the others can share its product."""
    return tuple(sorted(range(len(widths)), key=lambda k: shape[k] / widths[k]))


def unfolding_size(shape: Shape, widths: Shape, mode: int) -> int:
    """The entries of a tensor that is projected in every mode but one."""
    return shape[mode] * math.prod(without(widths, mode))
