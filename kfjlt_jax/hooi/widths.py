"""How many directions to carry for each mode, from shapes alone."""

import math
import operator
from collections.abc import Callable

from kfjlt_jax.multilinear.modes import Shape, without

# Spare directions make up for a slow spectrum: subspace iteration converges at the ratio of the
# singular values at the width and at the rank.
_SPARE, _SPARE_SHARE, _LEAST_SPARE = 10, 4, 6
_VECTOR = 8  # products take as long for any width up to the next multiple of this
# Shares of the tensor, which together keep the extra memory under half of it: the largest product,
# it and the one that a sweep holds, an unfolding, of which there may be a transposed copy, and the
# core, of which there are several.
_PRODUCT, _PRODUCTS, UNFOLDING, _CORE = 0.28, 0.4, 1 / 8, 1 / 24
# Ranks too large for those shares may take this much more for spare directions, which save sweeps.
_GROWTH = 1.5
_CHEAP_CORE = 2**12  # entries
NEGLIGIBLE = 2**17  # entries that are not worth saving
# A sketch cannot gain if no mode is over so many times its rank. Exact sweeps then take less time,
# but hold several copies of the tensor, which may therefore have only so many entries.
_LEAST_SHRINKING, _MOST_EXACT = 4, 2**23


def _width(rank: int) -> int:
    full = rank + max(_SPARE, rank // _SPARE_SHARE)
    rounded = full // _VECTOR * _VECTOR
    return rounded if rounded >= rank + _LEAST_SPARE else full


def widened(
    shape: Shape, least: Shape, affordable: Callable[[Shape], bool] = lambda _: True
) -> Shape:
    """`least` plus spare directions, as many as are `affordable`."""
    wanted = tuple(map(_width, least))

    def widths(most: int) -> Shape:
        return tuple(min(r + most, p, n) for r, p, n in zip(least, wanted, shape, strict=True))

    options = map(widths, range(max(map(operator.sub, wanted, least)), 0, -1))
    return next(filter(affordable, options), widths(0))


def widths_by_core(shape: Shape, ranks: Shape) -> Shape:
    """The widths where the work follows the core's size. Spare directions may double that."""
    most = max(2 * math.prod(ranks), _CHEAP_CORE)
    return widened(shape, ranks, lambda widths: math.prod(widths) <= most)


def dense_widths(shape: Shape, ranks: Shape) -> Shape:
    """The widths for a dense tensor whose unfoldings are formed."""
    short = all(
        n <= max(_LEAST_SHRINKING * r, _width(r)) for n, r in zip(shape, ranks, strict=True)
    )
    if short and math.prod(shape) <= _MOST_EXACT:
        return shape
    most = max(math.prod(shape), _GROWTH * _needed(shape, ranks))
    return widened(shape, ranks, lambda widths: _needed(shape, widths) <= most)


def product_room(shape: Shape, widths: Shape) -> float:
    """The share of a dense tensor that a product may have. Large widths need more in any case."""
    size = math.prod(shape)
    base = max(size, _needed(shape, widths))
    most = min(_PRODUCT * base, _PRODUCTS * base - held_size(shape, widths))
    return max(most, NEGLIGIBLE) / size


def _needed(shape: Shape, widths: Shape) -> float:
    """The size of a tensor in whose memory these widths are modest."""
    cut = (k for k, n in enumerate(shape) if widths[k] < n)
    largest = max((unfolding_size(shape, widths, k) for k in cut), default=0)
    core = math.prod(widths)
    return max(largest / UNFOLDING, core / _CORE) if max(largest, core) > NEGLIGIBLE else 0


def held_size(shape: Shape, widths: Shape) -> int:
    """The entries of a tensor that is projected in the mode that shrinks most."""
    return min(math.prod(shape) // n * p for n, p in zip(shape, widths, strict=True))


def by_shrinking(shape: Shape, widths: Shape) -> Shape:
    """The modes, with the one that shrinks most last, so that the others can share its product."""
    return tuple(sorted(range(len(widths)), key=lambda k: shape[k] / widths[k]))


def unfolding_size(shape: Shape, widths: Shape, mode: int) -> int:
    """The entries of a tensor that is projected in every mode but one."""
    return shape[mode] * math.prod(without(widths, mode))
