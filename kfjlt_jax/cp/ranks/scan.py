"""`rank_scan`: fits at many ranks, and the evidence for choosing among them."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, cast

import jax
import numpy as np
from tqdm.auto import tqdm

from kfjlt_jax._jax.compiling import staged
from kfjlt_jax.cp import solver
from kfjlt_jax.cp.als import cp_als
from kfjlt_jax.cp.diagnostics import consistency, matches
from kfjlt_jax.cp.inputs import Arrays, checked_fit, describe
from kfjlt_jax.cp.options import Options, Traits, capacity
from kfjlt_jax.cp.ranks import held_out
from kfjlt_jax.cp.ranks.result import RankScan
from kfjlt_jax.cp.ranks.rule import suggest
from kfjlt_jax.cp.recipes import make_plan
from kfjlt_jax.cp.result import Fit
from kfjlt_jax.cp.targets.base import Whole
from kfjlt_jax.inputs.checks import as_flag, as_key, as_penalty, as_size, check_choice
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
    data, traits = describe(X, options.pop("mask"))
    checked, arrays = checked_fit(key, data, traits, max(ranks), **options)
    split_key, *keys = jax.random.split(key, n_starts)
    split = held_out.split(split_key, data, traits)

    total = len(ranks) * (n_starts + (split is not None))
    with tqdm(total=total, desc="rank_scan", unit=" fits", disable=not progress) as bar:
        # The default start hardly depends on the key, so the others are random.
        drawn = dataclasses.replace(checked, start="random")
        starts = [_fits(traits, checked, arrays, ranks, bar)]
        starts += [_fits(traits, drawn, arrays._replace(key=own), ranks, bar) for own in keys]
        errors = _held_out_errors(key, split, ranks, options, bar)

    ranked = [sorted(own, key=_error) for own in zip(*starts, strict=True)]
    measures = {
        "rel_error": [best.rel_error for best, *_ in ranked],
        "held_out_error": errors,
        "stability": [_stability(*own) for own in ranked],
        "core_consistency": [_core_consistency(data, traits, best.cp) for best, *_ in ranked],
    }
    table = {name: np.array(jax.device_get(own), float) for name, own in measures.items()}
    if len(traits.shape) == 2 and not checked.modes.nonnegative:  # its factors may turn freely
        table["stability"][:] = math.nan
    # A sparse tensor's squared error is a difference of squared norms.
    rounding = _ROUNDINGS * float(np.finfo(arrays.data.dtype).eps)
    subtracted = traits.sparse and not traits.masked
    floor = rounding**0.5 if subtracted else rounding
    if traits.factored:  # its errors stop at a floor of their own
        floor = 2 * float(jax.device_get(cast(Whole, arrays.data).noise.rounding)) ** 0.5
    best, reason = suggest(ranks, table, floor)
    return RankScan(ranks, tuple(own[0] for own in ranked), **table, best=best, _reason=reason)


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


def _held_out_errors(
    key: jax.Array,
    split: held_out.Split | None,
    ranks: tuple[int, ...],
    options: dict[str, Any],
    bar: tqdm,
) -> list[Any]:
    if split is None:
        return [math.nan] * len(ranks)
    # A sketch that mixes entries would spread the gaps over the whole tensor.
    if options["sketch"] not in ("leverage", "exact"):
        options = options | {"sketch": "auto"}
    data, traits = describe(split.X, split.mask)
    fits = _fits(traits, *checked_fit(key, data, traits, max(ranks), **options), ranks, bar)
    return [split.error(_padded(fit.cp)) for fit in fits]


def _fits(
    traits: Traits, options: Options, arrays: Arrays, ranks: tuple[int, ...], bar: tqdm
) -> list[Fit]:
    """One start at each rank. Ranks with one plan share its code."""

    def at(rank: int) -> Fit:
        plan = make_plan(traits, dataclasses.replace(options, rank=rank))
        # Empty slots slow a masked fit, but a small one by less than compiling for each rank would.
        plan = (
            dataclasses.replace(plan, slots=capacity(rank))
            if traits.small and traits.masked
            else plan
        )
        fit = jax.block_until_ready(solver.fit(plan, rank, arrays))
        bar.update()
        return fit

    return [at(rank) for rank in ranks]


def _error(fit: Fit) -> float:
    return float(np.nan_to_num(jax.device_get(fit.rel_error), nan=np.inf))


def _padded(cp: CP) -> CP:
    """With zero columns, so that neighbouring ranks share the code that measures them."""
    weights, factors = host_arrays(cp)
    spare = (0, capacity(factors[0].shape[1]) - factors[0].shape[1])
    widened = np.pad(np.asarray(weights, factors[0].dtype), spare)
    return jax.device_put(CP(widened, [np.pad(f, [(0, 0), spare]) for f in factors]))


def _stability(best: Fit, *others: Fit) -> float:
    """The mean factor match of the other starts with the best."""
    scores = [matches(_padded(best.cp), _padded(other.cp))[1] for other in others]
    count = len(best.cp.weights) * len(others)
    return float(np.sum(jax.device_get(scores))) / count if others else math.nan


def _core_consistency(data: Any, traits: Traits, cp: CP) -> Any:
    """NaN for a matrix, whose core is always diagonal, and where the entries are not all known."""
    rank, order = len(cp.weights), len(traits.shape)
    unknown = traits.compressed_rows or traits.factored or (traits.sparse and traits.masked)
    if order == 2 or unknown or rank**order > _LARGEST_CORE:
        return math.nan
    shared = capacity(rank) ** order <= _LARGEST_CORE
    X, observed = (data[0], None) if traits.sparse else data
    count = jax.device_put(np.int32(rank))
    return consistency(X, observed, _padded(cp) if shared else cp, count)[0]
