"""Which sketch suits a tensor's shape, how many rows each mode gets, and what is projected."""

import dataclasses
import math
from typing import NamedTuple

from kfjlt_jax.cp.makers import Maker
from kfjlt_jax.cp.reduction.shapes import Projection, choose_projection

# A sketched solution's squared error is too high by about rank / rows in each mode.
ROWS_PER_COMPONENT = 96
_FEWEST_ROWS = 512
# A fibre read at random costs about this many entries read in order.
_GATHER_COST = 8
# Below this many entries everything is in cache, and a sweep's time is its fixed overhead.
_SMALL = 2**21

Sizes = tuple[int | None, ...]


@dataclasses.dataclass(frozen=True)
class Traits:
    """What the plan needs to know about the data."""

    shape: tuple[int, ...]
    complex: bool
    masked: bool = False
    sharded: bool = False
    compressed_rows: int | None = None

    @property
    def small(self) -> bool:
        return math.prod(self.shape) < _SMALL

    @property
    def reducible(self) -> bool:
        """Whether projections may pay. With a mask or on a mesh they are not cheap."""
        return not (self.small or self.masked or self.sharded or self.compressed_rows)


class Task(NamedTuple):
    """The modes to fit, those to keep nonnegative, and whether the full default polish follows."""

    free: tuple[int, ...]
    nonnegative: tuple[int, ...]
    polished: bool

    @property
    def projectable(self) -> tuple[int, ...]:
        """A nonnegative factor strays from any subspace, and only the polish makes up for that."""
        return tuple(k for k in self.free if self.polished or k not in self.nonnegative)


class Strategy(NamedTuple):
    method: str | Maker
    sizes: Sizes  # the rows of each mode's problem, or None where it is solved exactly
    projection: Projection | None = None


def _rows(rank: int, masked: bool) -> int:
    return max(_FEWEST_ROWS, ROWS_PER_COMPONENT * rank) * (2 if masked else 1)


def _automatic(traits: Traits, rank: int, resample: bool, task: Task) -> Strategy:
    """A sketch where it is faster than exact sweeps."""
    sketched = choose("leverage" if traits.masked else "kfjlt", traits, rank, None, resample, task)
    entries, read = math.prod(traits.shape), _rows(rank, traits.masked) * sum(traits.shape)
    # A masked exact sweep also forms a Gram matrix for each slice, so sampling pays sooner.
    large = entries >= (_SMALL // 4 if traits.masked else _SMALL) and 2 * read <= entries
    # One free mode or a component or two take so few sweeps that little set-up is repaid.
    slow = len(task.free) > 1 and rank > (1 if sketched.projection and task.polished else 2)
    # Nor is the mixing, if some mode still makes a pass over the tensor in every sweep.
    repaid = sketched.method != "kfjlt" or all(sketched.sizes)
    return sketched if large and slow and repaid else Strategy("exact", (None,) * len(traits.shape))


def choose(
    method: str | Maker,
    traits: Traits,
    rank: int,
    size: int | None,
    resample: bool,
    task: Task,
) -> Strategy:
    """What to do for the `method` and `size` that were asked for."""
    if method == "auto":
        if size is None:
            return _automatic(traits, rank, resample, task)
        method = "leverage" if traits.masked else "kfjlt"
    if traits.masked and method not in ("leverage", "exact"):
        raise ValueError(
            "This sketch mixes entries, which would spread the gaps of a mask over the whole "
            "tensor. With a mask use sketch='leverage', 'exact' or 'auto'."
        )
    # Mixing along a sharded mode would move the whole tensor between devices.
    method = "leverage" if method == "kfjlt" and traits.sharded else method
    # Rows that are never redrawn leave their error in the fixed point, so there are more.
    rows = size or _rows(rank, traits.masked) * (1 if resample else 2)
    if method == "kfjlt" and size is None and traits.reducible:
        projection = choose_projection(traits.shape, rank, rows, task.projectable)
        if projection:
            return Strategy(method, (rows,) * len(traits.shape), projection)
    # A mode with few fibres is solved exactly: that is cheaper than drawing them.
    entries = math.prod(traits.shape)
    limit = entries if size or not resample else entries // _GATHER_COST
    limit = entries - 1 if isinstance(method, Maker) else max(limit, _SMALL // 8)
    sizes = (rows if method != "exact" and rows * n <= limit else None for n in traits.shape)
    return Strategy(method, tuple(sizes))
