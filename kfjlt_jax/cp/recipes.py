"""Options and shapes in, a short list of stages out. Nothing here sees a value."""

import dataclasses
import math

from kfjlt_jax.cp import prepare
from kfjlt_jax.cp.derivatives.fixed_point import AtFixedPoint, start_if_better
from kfjlt_jax.cp.options import ROWS_PER_COMPONENT, Options, Traits, capacity
from kfjlt_jax.cp.stages.core import Core
from kfjlt_jax.cp.stages.filled_core import FilledCore
from kfjlt_jax.cp.stages.polish import NoWorseThanStart, Polish, Tail
from kfjlt_jax.cp.stages.search import EAGER, OneRound, Rounds
from kfjlt_jax.cp.stages.signs import Resigned
from kfjlt_jax.cp.stages.start import BestOf, GivenStart, LeadingStart, OwnStart, RandomStart
from kfjlt_jax.cp.stages.state import Stage
from kfjlt_jax.cp.stages.sweeps import Sweeps, unmix
from kfjlt_jax.cp.strategy import (
    Strategy,
    choose_sketch,
    core_before_polish,
    core_width,
    gauss_newton_pays,
    start_width,
    tail_without_core,
)
from kfjlt_jax.cp.sweep.gauss_newton import GaussNewton
from kfjlt_jax.cp.sweep.spares import SPARES
from kfjlt_jax.cp.sweep.stopping import FixedPoint, Pooled, Rule, Stalled, never
from kfjlt_jax.cp.sweep.sweep import Modes, Sweep
from kfjlt_jax.cp.targets.makers import Maker

# The cheaper the sweeps, the more patience they get. On a core only the error within it counts,
# which is a few times smaller on real data, and far smaller where the rest is noise.
_BRISK, _ON_A_CORE, _PATIENT = Stalled(6e-3, 1), Stalled(6e-3, 2), Stalled(1e-4, 3)
# Nonnegative components take long to share out the mean of real data.
_ON_A_BOUNDED_CORE = Stalled(1e-3, 2)
# The terms of real counts fall off so slowly that components go on trading places for hundreds of
# sweeps.
_ON_COUNTS = Stalled(2e-2, 1)
# One stall of fresh sketches may be their noise.
_NOISY = Pooled(1e-2, 2)
# Sweeps on a core are cheaper than sketched ones and free of noise, so they take over early.
_REMAINING_BEFORE_A_CORE = 5e-2
_WARM_UP_SWEEPS = 80
# Neighbouring fibres are read together, up to a cache line, while each component has six runs.
_LONGEST_RUN, _RUNS_PER_COMPONENT = 8, 6


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a fit. Equal plans share compiled code, and the rank is no part of one."""

    prepare: prepare.Preparation
    stages: tuple[Stage, ...]
    differentiate_optimum: bool
    searches: bool
    modes: Modes
    slots: int  # the rows of a model that is to share its code with neighbouring ranks
    length: int  # of the history
    sketch: str
    show_progress: bool


def make_plan(traits: Traits, options: Options) -> Plan:
    strategy, implicit = choose_sketch(traits, options), options.gradient == "implicit"
    if implicit and options.fresh and strategy.method != "exact":
        raise ValueError(
            "gradient='implicit' needs a fixed point, and with resample=True every sweep is a "
            "different map. Leave resample out, or use gradient='unrolled'."
        )
    stages = recipe(traits, options, strategy)
    if (starts := options.n_starts * (2 if options.start == "both" else 1)) > 1:
        stages = (BestOf(stages, starts),)
    return Plan(
        prepare=_preparation(traits, options, strategy),
        stages=stages,
        differentiate_optimum=options.gradient == "optimum",
        searches=options.search,
        modes=options.modes,
        slots=traits.slots(options.rank),
        length=options.max_sweeps,
        sketch=strategy.method if isinstance(strategy.method, str) else strategy.method.name,
        show_progress=options.progress,
    )


def recipe(traits: Traits, options: Options, strategy: Strategy) -> tuple[Stage, ...]:
    """The stages from one start to its end."""
    sweeps = Sweeps(main_sweep(traits, options), options.max_sweeps, options.progress)
    cored, given = core_before_polish(traits, options, strategy), options.start == "given"
    inexact = cored or bool(strategy.sampled)
    polish = Polish(options.modes, options.polish if inexact else options.polish or 0)

    if options.gradient == "implicit":
        checked = (start_if_better,) if inexact and given else ()
        return start(traits, options), AtFixedPoint(sweeps), unmix, polish, *checked

    if not inexact:  # exact sweeps know their error, and never raise that of a given start
        first = start(traits, options, SPARES if options.search and not given else 0)
        tail = (Tail(options.max_sweeps),) if tail_without_core(traits, options, strategy) else ()
        last = (polish,) if options.polish else ()
        return first, _searched(sweeps, traits, options, False), *tail, *last

    return (
        start(traits, options, SPARES if options.search else 0),
        OneRound(sweeps, 1 / strategy.rows if strategy.sampled else 0)
        if options.search
        else sweeps,
        *([_core(traits, options)] if cored else []),
        unmix,
        _searched(polish, traits, options, cored) if options.polished else polish,
        *([NoWorseThanStart(polish)] if given else []),
    )


def start(traits: Traits, options: Options, spares: int = 0) -> Stage:
    drawn = options.modes, spares, traits.sparse
    if options.start == "given":
        return GivenStart(*drawn)
    if traits.factored:
        return OwnStart(*drawn, options.start == "svd")
    if options.start == "random":
        return RandomStart(*drawn)
    every = 2 if options.start == "both" else 1
    return LeadingStart(*drawn, start_width(traits, options.rank), every)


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


def _core(traits: Traits, options: Options) -> Stage:
    rule = _ON_A_BOUNDED_CORE if options.modes.nonnegative else _ON_A_CORE
    width, sweep = core_width(traits, options), Sweep(options.modes, rule)
    assert width
    core = Core(GaussNewton(_ON_A_CORE) if gauss_newton_pays(traits, options) else sweep, width)
    return FilledCore(core, ROWS_PER_COMPONENT * capacity(options.rank)) if traits.masked else core


def _exact_rule(traits: Traits) -> Stalled:
    if traits.small:
        return _PATIENT
    return _ON_COUNTS if traits.sparse and not traits.masked else _BRISK


def _searched(run: Sweeps | Polish, traits: Traits, options: Options, cored: bool) -> Stage:
    """`run`, in rounds if there is a search. Where those are dear, a seed must be the stronger."""
    if not options.search:
        return run
    modes, margin = options.modes, EAGER if traits.small else 1
    thorough = traits.small or traits.sparse
    signs = modes.nonnegative, bool(modes.signed)
    rounds = Rounds(run, 0, *signs, margin, thorough, cored, traits.masked)
    return Resigned(rounds, modes.signed) if traits.masked and len(modes.signed) > 1 else rounds


def _preparation(traits: Traits, options: Options, strategy: Strategy) -> prepare.Preparation:
    if traits.compressed_rows:
        return prepare.from_compressed
    if not strategy.sampled:
        return prepare.as_it_is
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
