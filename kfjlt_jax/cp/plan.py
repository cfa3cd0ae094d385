"""Options and shapes in, a tuple of stages out. Nothing here sees a value."""

import dataclasses
import math

from kfjlt_jax.cp import prepare
from kfjlt_jax.cp.derivatives.fixed_point import AtFixedPoint, start_if_better
from kfjlt_jax.cp.derivatives.short_polish import MOST_SWEEPS, ShortPolish
from kfjlt_jax.cp.options import ROWS_PER_COMPONENT, Options, Traits
from kfjlt_jax.cp.reductions import directions
from kfjlt_jax.cp.stages.audit import EAGER, Glimpse
from kfjlt_jax.cp.stages.core import Core
from kfjlt_jax.cp.stages.directions import Directions
from kfjlt_jax.cp.stages.filled_core import FilledCore
from kfjlt_jax.cp.stages.polish import NoWorseThanStart, Polish
from kfjlt_jax.cp.stages.search import Search
from kfjlt_jax.cp.stages.start import BestOf, GivenStart, LeadingStart, RandomStart
from kfjlt_jax.cp.stages.state import Stage
from kfjlt_jax.cp.stages.sweeps import Sweeps, unmix
from kfjlt_jax.cp.stages.tail import Tail
from kfjlt_jax.cp.stages.weigh import weigh
from kfjlt_jax.cp.strategy import (
    Strategy,
    capacity,
    choose_sketch,
    core_before_polish,
    core_width,
    gauss_newton_pays,
    searched,
    tail_without_core,
)
from kfjlt_jax.cp.sweep.gauss_newton import GaussNewton
from kfjlt_jax.cp.sweep.stopping import FixedPoint, Pooled, Rule, Stalled, never
from kfjlt_jax.cp.sweep.sweep import Modes, Sweep
from kfjlt_jax.cp.targets.makers import Maker

# The cheaper the sweeps, the more patience they get. On a core only the error within it counts,
# which is a few times smaller on real data, and far smaller where the rest is noise.
_BRISK, _ON_A_CORE, _PATIENT = Stalled(6e-3, 1), Stalled(6e-3, 2), Stalled(1e-4, 3)
_IN_A_TAIL = Stalled(1.2e-2, 1)
# The terms of real counts fall off so slowly that components go on trading places for hundreds of
# sweeps. Where they stand clear of the residual, the search settles them.
_ON_COUNTS = Stalled(2e-2, 1)
# One stall of fresh sketches may be their noise.
_NOISY = Pooled(1e-2, 2)
# Sweeps on a core are cheaper than sketched ones and free of noise, so they take over early.
_REMAINING_BEFORE_A_CORE = 5e-2
_WARM_UP_SWEEPS = 80
# A refit that needs more is repeated if it is still gaining, and a futile one costs no more.
_REFIT_SWEEPS = 128
# Neighbouring fibres are read together, up to a cache line, while each component has six runs.
_LONGEST_RUN, _RUNS_PER_COMPONENT = 8, 6


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a fit. Equal plans share compiled code, and the rank is no part of one."""

    prepare: prepare.Preparation
    stages: tuple[Stage, ...]
    search: Search | None  # the last stage, which most fits do not need
    differentiate_optimum: bool
    modes: Modes
    slots: int  # the rows of a model that is to share its code with neighbouring ranks
    length: int  # of the history
    sketch: str


def make_plan(traits: Traits, options: Options) -> Plan:
    strategy, modes, size = choose_sketch(traits, options), options.modes, capacity(options.rank)
    implicit, width = options.gradient == "implicit", core_width(traits, options)
    if implicit and options.fresh and strategy.method != "exact":
        raise ValueError(
            "gradient='implicit' needs a fixed point, and with resample=True every sweep is a "
            "different map. Leave resample out, or use gradient='unrolled'."
        )
    cored = core_before_polish(traits, options, strategy)
    inexact = cored or bool(strategy.sampled)
    sweeps = Sweeps(main_sweep(traits, options), options.max_sweeps, options.progress)
    polish = Polish(modes, options.polish if inexact else options.polish or 0)

    stages: list[Stage] = [*start(options), AtFixedPoint(sweeps) if implicit else sweeps]
    if cored and width:
        stages += _on_a_core(traits, options, width)
    stages.append(unmix)
    if tail_without_core(traits, options, strategy):
        stages.append(Tail(GaussNewton(_IN_A_TAIL), options.max_sweeps, _BRISK.remaining))
    if inexact or implicit or options.polish:  # exact sweeps know their error
        short = _has_short_polish(traits, options)
        stages.append(ShortPolish(modes, polish.sweeps) if short else polish)
    if inexact and options.start == "given":  # and never raise it
        stages.append(start_if_better if implicit else NoWorseThanStart(polish))
    if (starts := options.n_starts * (2 if options.start == "both" else 1)) > 1:
        stages = [BestOf(tuple(stages), starts)]
    search = _search(traits, options)
    if search:
        stages += [weigh] if cored else [weigh, Glimpse(size)]
    return Plan(
        prepare=_preparation(traits, options, strategy),
        stages=tuple(stages),
        search=search,
        differentiate_optimum=options.gradient == "optimum",
        modes=modes,
        # With a mask the work grows as the square of the rows.
        slots=options.rank + options.rank % 2 if traits.masked else size,
        length=options.max_sweeps,
        sketch=strategy.method if isinstance(strategy.method, str) else strategy.method.name,
    )


def start(options: Options) -> tuple[Stage, ...]:
    if options.start == "given":
        return (GivenStart(options.modes),)
    if options.start == "random":
        return (RandomStart(options.modes),)
    width = directions(capacity(options.rank))
    return Directions(width), LeadingStart(options.modes, every=2 if options.start == "both" else 1)


def main_sweep(traits: Traits, options: Options) -> Sweep:
    strategy, tol = choose_sketch(traits, options), options.tol
    taken_over = core_before_polish, tail_without_core
    early = tol is None and any(by(traits, options, strategy) for by in taken_over)
    rows = "all" if not strategy.sampled else "fresh" if options.fresh else "kept"
    rule: Rule
    if rows == "fresh":
        noisy = dataclasses.replace(_NOISY, tol=tol)
        rule = Pooled(_REMAINING_BEFORE_A_CORE, 1, math.inf) if early else noisy
    elif tol == 0:
        rule = never
    elif options.gradient == "implicit":
        rule = FixedPoint(tol)
    elif early:
        rule = Stalled(_REMAINING_BEFORE_A_CORE, 1)
    else:
        rule = dataclasses.replace(_exact_rule(traits), tol=tol)
    warm_up = min(_WARM_UP_SWEEPS, (options.max_sweeps + 1) // 2) if options.start != "given" else 0
    return Sweep(options.modes, rule, rows, warm_up)  # type: ignore[arg-type]


def _has_short_polish(traits: Traits, options: Options) -> bool:
    """Whether a large tensor's polish is unrolled, and known to take few sweeps."""
    few = options.tol == 0 if options.polish is None else options.polish <= MOST_SWEEPS
    return few and traits.reducible and options.gradient == "unrolled"


def _on_a_core(traits: Traits, options: Options, width: int) -> tuple[Stage, ...]:
    size, sweep = capacity(options.rank), Sweep(options.modes, _ON_A_CORE)
    core = Core(GaussNewton(_ON_A_CORE) if gauss_newton_pays(traits, options) else sweep, size)
    if traits.masked:
        return (FilledCore(core, width, ROWS_PER_COMPONENT * size),)
    return Directions(width), core


def _exact_rule(traits: Traits) -> Stalled:
    if traits.small:
        return _PATIENT
    return _ON_COUNTS if traits.sparse and not traits.masked else _BRISK


def _search(traits: Traits, options: Options) -> Search | None:
    if not searched(traits, options):
        return None
    modes, size, width = options.modes, capacity(options.rank), core_width(traits, options)
    rule = _BRISK if traits.sparse and not traits.small else _PATIENT
    sweep = Sweep(modes, rule, warm_up=_WARM_UP_SWEEPS if traits.masked else 0)
    refit: tuple[Stage, ...] = (
        Sweeps(sweep, min(options.max_sweeps, _REFIT_SWEEPS)),
        weigh,
        Glimpse(size),
    )
    if width and not traits.masked:
        refit = (Directions(width), Core(sweep, size), Polish(modes, None), weigh)
    return Search(modes, size, refit, _margin(traits, modes))


def _margin(traits: Traits, modes: Modes) -> float:
    """A search starts if the weakest component is under this many times the residual's rival.

    Where it is dear, that is kept below what real data gives: 1.5 to 3, and just over 1 if it is
    sparse. Both measures ignore bounds, which there flatters the rival about twofold.
    """
    if traits.small:
        return EAGER
    return 0.5 if modes.nonnegative else 1.0 if traits.sparse else 1.25


def _preparation(traits: Traits, options: Options, strategy: Strategy) -> prepare.Preparation:
    if traits.compressed_rows:
        return prepare.from_compressed
    if not strategy.sampled:
        return prepare.with_transpose if traits.plain and traits.small else prepare.as_it_is
    if traits.sparse:
        return prepare.ByLeverage(strategy.rows)
    sampling = prepare.Sampling(strategy.rows, strategy.sampled, options.fresh)
    if strategy.method != "kfjlt":
        maker = strategy.method if isinstance(strategy.method, Maker) else None
        # Unmixed neighbours are alike. A masked fit has rows to spare, and a core to end on.
        spare = traits.masked and core_before_polish(traits, options, strategy)
        return prepare.InPlace(sampling, maker, _run(traits, options, strategy) if spare else 1)
    run = _run(traits, options, strategy)
    return prepare.Mixing(sampling, strategy.projection, run, bool(options.modes.nonnegative))


def _run(traits: Traits, options: Options, strategy: Strategy) -> int:
    """How many neighbouring fibres are read together."""
    runs = strategy.rows // (_RUNS_PER_COMPONENT * capacity(options.rank))
    longest = max(min(runs, _LONGEST_RUN, traits.shape[-1]), 1) if options.fresh else 1
    return math.gcd(strategy.rows, longest)
