"""`rank_scan`: fits at many ranks, and the evidence for choosing among them."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, cast

import jax
import numpy as np
from tqdm.auto import tqdm

from kfjlt_jax._jax.compiling import staged
from kfjlt_jax.cp import fitting
from kfjlt_jax.cp.als import cp_als
from kfjlt_jax.cp.diagnostics import consistency, matches
from kfjlt_jax.cp.fitting import Task
from kfjlt_jax.cp.general.judging import judged
from kfjlt_jax.cp.inputs import checked_fit, finite_data
from kfjlt_jax.cp.options import capacity
from kfjlt_jax.cp.ranks import held_out
from kfjlt_jax.cp.ranks.held_out import Split
from kfjlt_jax.cp.ranks.result import RankScan
from kfjlt_jax.cp.ranks.rule import suggest
from kfjlt_jax.cp.recipes import make_plan
from kfjlt_jax.cp.result import Fit, FitWithLoss
from kfjlt_jax.cp.targets.base import Whole
from kfjlt_jax.inputs.checks import as_flag, as_key, as_penalty, as_size, check_choice
from kfjlt_jax.multilinear.modes import is_long
from kfjlt_jax.structured import CP, host_arrays

# Where they are not those of `cp_als`. A rank that is too high would use every sweep it is given.
_DEFAULTS = {"n_starts": 3, "init": "svd", "max_sweeps": 250}
# Beyond this many entries, the Tucker core of core consistency costs more than the fits.
_LARGEST_CORE = 2**24
_ROUNDINGS = 32  # in the error of an exact fit


def rank_scan(key: jax.Array, X: Any, ranks: Iterable[int], **options: Any) -> RankScan:
    """Fit `X` at each of these `ranks`, measure each fit, and suggest a rank.

    It chooses on the host, so it does not run under `jit`, `vmap` or `grad`.

    Args:
        key: A PRNG key, which decides the starts and the entries that are held out.
        X: Whatever `cp_als` takes.
        ranks: The ranks to try, such as `range(1, 9)`. Go a little beyond the one you expect.
        **options: Those of `cp_als`, but for `fixed_modes` and a model as `init`. By default
            `n_starts` is 3 and `max_sweeps` 250. `progress` shows one bar for the whole scan.
    """
    key, ranks, options = as_key(key), _checked_ranks(ranks), _with_defaults(options)
    n_starts = as_size(options.pop("n_starts"), "n_starts")
    progress = as_flag(options.pop("progress"), "progress")
    if staged(key, X, options):
        raise TypeError(
            "rank_scan chooses on the host, so it cannot be traced. Call it outside jit, vmap and "
            "grad, and then cp_als with its `best` rank inside."
        )
    options["l2"] = as_penalty(options["l2"])
    highest = max(ranks)
    of_task = {name: options.pop(name) for name in fitting.OF_TASK}
    task = fitting.checked_task(X, highest, **of_task)
    whole = _Fitter(key, task, highest, options)
    split_key, *keys = jax.random.split(key, n_starts)
    split = held_out.split(split_key, task)

    total = len(ranks) * (n_starts + (split is not None))
    with tqdm(total=total, desc="rank_scan", unit=" fits", disable=not progress) as bar:
        starts = [whole.fits(ranks, bar, own) for own in (None, *keys)]
        predicted = _predictions(key, split, ranks, options, bar) if split else []

    ranked = [sorted(own, key=_misfit) for own in zip(*starts, strict=True)]
    fits, unknown = tuple(own[0] for own in ranked), [math.nan] * len(ranks)
    measures = {
        "rel_error": [fit.rel_error for fit in fits],
        "held_out_error": list(map(split.error, predicted)) if split else unknown,
        "held_out_loss": unknown,
        "stability": [_stability(highest, *own) for own in ranked],
        "core_consistency": [_core_consistency(task, fit.cp, highest) for fit in fits],
    }
    table = {name: np.array(jax.device_get(own), float) for name, own in measures.items()}
    if len(task.traits.shape) == 2 and task.rules.turns_freely:
        table["stability"][:] = math.nan
    evidence = dict(table)
    if not task.least_squares:
        loss, models = task.rules.loss, [_padded(fit.cp, highest) for fit in fits]
        evidence["rel_error"] = judged(task.entries(), loss, models)[1]
        if split:
            found = judged(split.held.entries(), loss, predicted)
            table["held_out_loss"], evidence["held_out_error"] = found
    measure = "error" if task.least_squares else "loss"
    best, reason = suggest(ranks, evidence, _floor(task), measure)
    return RankScan(ranks, fits, **table, best=best, _reason=reason)


def _floor(task: Task) -> float:
    """The relative error that is only rounding."""
    if task.traits.factored:
        factored = cast(Whole, finite_data(task.described, task.traits))
        return 2 * float(jax.device_get(factored.noise.rounding)) ** 0.5
    rounding = _ROUNDINGS * float(np.finfo(fitting.real_type(task.described)).eps)
    # A sparse tensor's squared error is a difference of squared norms.
    return rounding**0.5 if task.traits.sparse and not task.traits.masked else rounding


def _checked_ranks(ranks: Any) -> tuple[int, ...]:
    if isinstance(ranks, str) or not isinstance(ranks, Iterable) or getattr(ranks, "ndim", 1) != 1:
        raise TypeError(
            f"ranks must list the ranks to try, got {ranks!r}. For 1 to 8 pass range(1, 9)."
        )
    found = tuple(as_size(rank, "Each of the ranks") for rank in ranks)
    if not found or len(set(found)) < len(found):
        raise ValueError(
            f"ranks must list one or more ranks, each once, got {list(found)}. Pass range(1, 9), "
            "say, and n_starts for more fits at each."
        )
    return found


def _with_defaults(given: dict[str, Any]) -> dict[str, Any]:
    defaults = (cp_als.__kwdefaults__ or {}) | _DEFAULTS
    for name in given:
        check_choice(name, "An option of rank_scan", defaults)
    options: dict[str, Any] = defaults | given
    init, fixed = options["init"], options["fixed_modes"]
    if not isinstance(init, str | None) or (fixed is not None and np.size(fixed)):
        raise ValueError(
            "A given model has one rank, so rank_scan takes neither a model as init nor "
            "fixed_modes. Leave them out, or call cp_als for each rank."
        )
    return options


class _Fitter:
    """Fits one task at ranks up to the `highest`."""

    def __init__(self, key: jax.Array, task: Task, highest: int, options: dict[str, Any]) -> None:
        self.key, self.task, self.highest, self.options = key, task, highest, options
        if task.ordinary:  # its data is prepared once, and ranks with one plan share their code
            given: Any = options | {"nonnegative": task.rules.nonnegative}
            self.checked, self.arrays = checked_fit(
                key, task.described, task.traits, highest, **given
            )

    def fits(self, ranks: tuple[int, ...], bar: tqdm, other: jax.Array | None = None) -> list[Fit]:
        """The default start hardly depends on the key, so with an `other` key it is random."""
        found = []
        for rank in ranks:
            found.append(jax.block_until_ready(self._fit(rank, other)))
            bar.update()
        return found

    def _fit(self, rank: int, other: jax.Array | None) -> Fit:
        traits, key = self.task.traits, self.key if other is None else other
        if not self.task.ordinary:
            init = self.options["init"] if other is None else "random"
            once: Any = {"init": init, "n_starts": 1, "progress": False}
            return fitting.fit(key, self.task, rank, **self.options | once)
        start = self.checked.start if other is None else "random"
        plan = make_plan(traits, dataclasses.replace(self.checked, rank=rank, start=start))
        if traits.small and not is_long(traits.shape):  # empty slots cost less than compiling
            plan = dataclasses.replace(plan, slots=_slots(rank, self.highest))
        return fitting.ordinary_fit(plan, rank, self.arrays._replace(key=key))


def _slots(rank: int, highest: int) -> int:
    """The columns of a model whose code serves ranks within a factor of two."""
    slots = capacity(highest)
    while slots // 2 >= capacity(rank):
        slots //= 2
    return slots


def _predictions(
    key: jax.Array, split: Split, ranks: tuple[int, ...], options: dict[str, Any], bar: tqdm
) -> list[CP]:
    # A sketch that mixes entries would spread the gaps over the whole tensor.
    if options["sketch"] not in ("leverage", "exact"):
        options = options | {"sketch": "auto"}
    fits = _Fitter(key, split.kept, max(ranks), options).fits(ranks, bar)
    return [_padded(fit.cp, max(ranks), split.ratio) for fit in fits]


def _misfit(fit: Fit) -> float:
    own = fit.loss if isinstance(fit, FitWithLoss) else fit.rel_error
    return float(np.nan_to_num(jax.device_get(own), nan=np.inf))


def _padded(cp: CP, highest: int, times: float = 1.0) -> CP:
    """With zero columns, so that neighbouring ranks share the code that measures them."""
    weights, factors = host_arrays(cp)
    spare = (0, _slots(factors[0].shape[1], highest) - factors[0].shape[1])
    widened = np.pad(np.asarray(weights, factors[0].dtype) * times, spare)
    return jax.device_put(CP(widened, [np.pad(f, [(0, 0), spare]) for f in factors]))


def _stability(highest: int, best: Fit, *others: Fit) -> float:
    """The mean factor match of the other starts with the best."""
    scores = [matches(_padded(best.cp, highest), _padded(other.cp, highest))[1] for other in others]
    count = len(best.cp.weights) * len(others)
    return float(np.sum(jax.device_get(scores))) / count if others else math.nan


def _core_consistency(task: Task, cp: CP, highest: int) -> Any:
    """NaN for a matrix, whose core is always diagonal, under another loss than that of the core,
    and where the entries are not all known."""
    (data, traits), rank, order = task[:2], len(cp.weights), len(cp.factors)
    gaps = traits.gaps or (traits.sparse and traits.masked)
    unknown = traits.compressed_rows or traits.factored or gaps
    if order == 2 or unknown or not task.least_squares or rank**order > _LARGEST_CORE:
        return math.nan
    shared = _slots(rank, highest) ** order <= _LARGEST_CORE
    X, observed = (data[0], None) if traits.sparse else data
    count = jax.device_put(np.int32(rank))
    return consistency(X, observed, _padded(cp, highest) if shared else cp, count)[0]
