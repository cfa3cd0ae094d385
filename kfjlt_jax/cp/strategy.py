"""Which sketch suits a tensor's shape, how many rows each mode gets, and what is cut down."""

import math
from typing import NamedTuple

from kfjlt_jax.cp.options import ROWS_PER_COMPONENT, SMALL, Options, Traits, capacity
from kfjlt_jax.cp.reductions import choose_core, choose_projection, directions
from kfjlt_jax.cp.sweep import gauss_newton
from kfjlt_jax.cp.targets.makers import Maker
from kfjlt_jax.cp.targets.projection import Projection
from kfjlt_jax.multilinear.modes import is_long

# A fibre read at random costs about this many entries read in order.
_GATHER_COST = 8
# An easy fit takes a few times more sampled sweeps than exact ones, and still ends with exact ones.
_SAMPLING_GAIN = 8
# Most fibres of a sparse tensor are empty, and the error that a sample adds is a share of all that
# the model leaves unexplained.
_SPARSE_ROWS_PER_COMPONENT = 512


class Strategy(NamedTuple):
    method: str | Maker
    rows: int = 0
    sampled: tuple[int, ...] = ()  # the other modes are solved exactly
    projection: Projection | None = None


def _repays(options: Options, reduced: bool) -> bool:
    """Whether a fit takes enough sweeps to repay a set-up, which costs less if it is `reduced`."""
    return len(options.modes.free) > 1 and options.rank > (1 if reduced and options.polished else 2)


def _sampled(method: str | Maker, traits: Traits, options: Options) -> Strategy:
    """What to do for this `method`."""
    order, entries, size = len(traits.shape), math.prod(traits.shape), options.sketch_size
    # Mixing along a sharded mode would move the whole tensor between devices.
    method = "leverage" if method == "kfjlt" and traits.sharded else method
    # Rows that are never redrawn leave their error in the fixed point, so there are more.
    rows = size or _fresh_rows(traits, options) * (1 if options.fresh else 2)
    if method == "kfjlt" and size is None and traits.reducible:
        # A nonnegative factor strays from any subspace, and only the polish makes up for that.
        allowed = options.modes.free if options.polished else options.modes.signed
        if projection := choose_projection(traits.shape, capacity(options.rank), rows, allowed):
            return Strategy(method, rows, tuple(range(order)), projection)
    # A mode with few fibres is solved exactly: that is cheaper than drawing them.
    limit = entries if size or not options.fresh else entries // _GATHER_COST
    limit = entries - 1 if isinstance(method, Maker) else max(limit, SMALL // 8)
    return Strategy(method, rows, tuple(k for k, n in enumerate(traits.shape) if rows * n <= limit))


def _fresh_rows(traits: Traits, options: Options) -> int:
    """Gaps make a sample noisier, which matters little if a core follows."""
    noisier = traits.masked and not (options.polished and core_width(traits, options))
    return ROWS_PER_COMPONENT * capacity(options.rank) * (2 if noisier else 1)


def choose_sketch(traits: Traits, options: Options) -> Strategy:
    """The sketch that was asked for. For "auto", one where it is faster than exact sweeps."""
    if traits.compressed_rows:
        return Strategy("kfjlt", traits.compressed_rows, tuple(range(len(traits.shape))))
    if options.sketch == "exact" or traits.factored:
        return Strategy("exact")
    if traits.sparse:
        rows = options.sketch_size or _SPARSE_ROWS_PER_COMPONENT * capacity(options.rank)
        asked = options.sketch != "auto" or options.sketch_size
        return Strategy("leverage", rows, options.modes.free) if asked else Strategy("exact")
    if options.sketch != "auto":
        return _sampled(options.sketch, traits, options)
    sketched = _sampled("leverage" if traits.masked else "kfjlt", traits, options)
    if options.sketch_size:
        return sketched
    entries, read = math.prod(traits.shape), _fresh_rows(traits, options) * sum(traits.shape)
    # A masked exact sweep also forms a Gram matrix for each slice, so sampling pays sooner.
    large = entries >= (SMALL // 4 if traits.masked else SMALL) and 2 * read <= entries
    # Mixing is wasted if some mode still makes a pass over the tensor in every sweep.
    complete = sketched.method != "kfjlt" or len(sketched.sampled) == len(traits.shape)
    if not (large and complete and _repays(options, reduced=sketched.projection is not None)):
        return Strategy("exact")
    if sketched.method == "kfjlt" and not sketched.projection and options.search:
        # Mixing it all costs a dozen exact sweeps, and the search finds what a sample missed.
        cheap = _SAMPLING_GAIN * _GATHER_COST * read <= entries
        return _sampled("leverage", traits, options) if cheap else Strategy("exact")
    return sketched


def start_width(traits: Traits, rank: int) -> int:
    """The directions of each mode among which a start finds the strongest."""
    return directions(rank if is_long(traits.shape) else capacity(rank))


def core_width(traits: Traits, options: Options) -> int | None:
    """The side of a core on which sweeps would cost much less, where one can be made."""
    possible = traits.reducible or (traits.fillable and options.gradient == "optimum")
    return choose_core(traits.shape, capacity(options.rank)) if possible else None


def core_before_polish(traits: Traits, options: Options, strategy: Strategy) -> bool:
    """Sweeps on a core belong to the default polish. `sketch="exact"` stays plain."""
    plain = options.sketch != "auto" or options.tol is not None or not _repays(options, True)
    wanted = options.polished and (bool(strategy.sampled) or not plain)
    return wanted and core_width(traits, options) is not None


def gauss_newton_pays(traits: Traits, options: Options) -> bool:
    """Whether Gauss–Newton steps can stand in for sweeps on the core, or else on the tensor."""
    width = core_width(traits, options) or max(traits.shape)
    shape = tuple(min(n, width) for n in traits.shape)
    free = len(options.modes.signed) == len(shape) and options.gradient == "optimum"
    return free and traits.reducible and gauss_newton.pays(shape, capacity(options.rank))


def tail_without_core(traits: Traits, options: Options, strategy: Strategy) -> bool:
    """Whether such steps finish the exact sweeps that "auto" chose."""
    chosen = options.sketch == "auto" and not strategy.sampled and options.tol is None
    coreless = options.polished and core_width(traits, options) is None
    return chosen and coreless and _repays(options, True) and gauss_newton_pays(traits, options)
