"""Checks the options of a fit against each other and against the data."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.cp.targets.makers import Maker
from kfjlt_jax.inputs.checks import as_flag, as_penalty, as_shape, as_size, check_choice, check_fits
from kfjlt_jax.multilinear.modes import is_long
from kfjlt_jax.sketches.fourier import kfjlt
from kfjlt_jax.sketches.leverage import leverage_sampling

# Below this many entries everything is in cache, and a sweep's time is its fixed overhead.
SMALL = 2**21
# A sketched solution's squared error is too high by about rank / rows in each mode.
ROWS_PER_COMPONENT = 96
# A fit of no more sweeps than this is taken to be wanted for its cost, and not for its optimum.
_SHORT = 30
# In a sweep, a nonzero or an index of a sparse tensor costs as much as this many dense entries.
_NONZERO_COST = 32


def capacity(rank: int) -> int:
    """The rank that a fit is sized for. Ranks of one capacity can share their compiled code.

    Products with up to eight rows take about as long as with one.
    """
    return max(8, -(-rank // 4) * 4)


@dataclasses.dataclass(frozen=True)
class Traits:
    """What the plan needs to know about the data."""

    shape: tuple[int, ...]
    complex: bool
    masked: bool = False
    sharded: bool = False
    compressed_rows: int | None = None
    nonzeros: int | None = None  # of a sparse tensor
    factored: bool = False
    gaps: bool = False  # whether NaN among a sparse tensor's entries is missing

    @property
    def sparse(self) -> bool:
        return self.nonzeros is not None

    @property
    def small(self) -> bool:
        if self.nonzeros is None:
            return self.factored or math.prod(self.shape) < SMALL
        return (self.nonzeros + sum(self.shape)) * _NONZERO_COST < SMALL

    def slots(self, rank: int) -> int:
        """The rows of a model that is to share its code with neighbouring ranks."""
        if is_long(self.shape):
            return rank
        return rank + rank % 2 if self.masked else capacity(rank)  # masked work grows as rows²

    @property
    def plain(self) -> bool:
        """Whether it is a dense tensor with no gaps, on one device."""
        dense = not (self.compressed_rows or self.sparse or self.factored)
        return dense and not (self.masked or self.sharded)

    @property
    def reducible(self) -> bool:
        """Whether projections may pay."""
        return self.plain and not self.small

    @property
    def fillable(self) -> bool:
        """Whether they may once its gaps are filled."""
        return self.masked and dataclasses.replace(self, masked=False).reducible


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `cp_als`, checked. `gradient="auto"` has become "optimum" or "unrolled"."""

    rank: int
    modes: Modes
    start: str  # "given", "random", "svd", or "both" of those two in turn
    sketch: str | Maker
    sketch_size: int | None
    fresh: bool
    max_sweeps: int
    tol: float | None
    polish: int | None
    n_starts: int
    gradient: str
    search: bool
    progress: bool

    @property
    def polished(self) -> bool:
        """Whether the full default polish follows the sweeps."""
        return self.polish is None and self.tol != 0 and self.gradient != "implicit"


def checked_options(
    traits: Traits,
    rank: int,
    *,
    start: str,
    sketch: Any,
    sketch_size: Any,
    resample: Any,
    tol: Any,
    nonnegative: Any,
    fixed_modes: Any,
    max_sweeps: Any = 1000,
    polish: Any = 0,
    n_starts: Any = 1,
    gradient: Any = "unrolled",
    search: Any = False,
    progress: Any = False,
) -> Options:
    gradient = check_choice(gradient, "gradient", ("auto", "optimum", "unrolled", "implicit"))
    method, tol, max_sweeps = _named(sketch), _tolerance(tol), as_size(max_sweeps, "max_sweeps")
    check_fits((max_sweeps,), "float32", "The history", "Lower max_sweeps.")
    resample = None if resample is None else as_flag(resample, "resample")
    polish = None if polish is None else as_size(polish, "polish", 0)
    size = None if sketch_size is None else as_size(sketch_size, "sketch_size")
    if size is not None and size < rank:
        raise ValueError(
            f"sketch_size={size} is smaller than the rank, {rank}, so the sketched problems have "
            f"no unique solution. Leave it out, or pass about {ROWS_PER_COMPONENT * rank}."
        )
    fresh = gradient != "implicit" if resample is None else resample
    if traits.sparse:
        _check_sparse(traits, method, size, fresh)
    if traits.factored and (method not in ("auto", "exact") or size):
        raise ValueError(
            "A tensor in factors is fitted exactly, for less than a sketch of it would cost. Leave "
            "sketch and sketch_size out."
        )
    if traits.masked and method not in ("auto", "leverage", "exact"):
        raise ValueError(
            "This sketch mixes entries, which would spread the gaps of a mask over the whole "
            "tensor. With a mask use sketch='leverage', 'exact' or 'auto'."
        )
    if traits.compressed_rows:
        _check_compressed(method, size, resample, polish)
        fresh, polish = False, 0
    modes = _free_modes(traits, start, fixed_modes, nonnegative)
    search = None if search is None else as_flag(search, "search")
    _check_optimum(traits, modes, gradient, search)
    fixed_work = tol == 0 or max_sweeps <= _SHORT or traits.compressed_rows
    if gradient == "auto":
        gradient = "unrolled" if fixed_work and not search else "optimum"
    if search is None:
        free = len(modes.free) == len(traits.shape)
        search = gradient == "optimum" and free and polish is None and not fixed_work
    return Options(
        rank=rank,
        modes=modes,
        start=start,
        sketch=method,
        sketch_size=size,
        fresh=fresh,
        max_sweeps=max_sweeps,
        tol=tol,
        polish=polish,
        n_starts=as_size(n_starts, "n_starts"),
        gradient=gradient,
        search=search,
        progress=as_flag(progress, "progress"),
    )


def _check_optimum(traits: Traits, modes: Modes, gradient: str, search: bool | None) -> None:
    if traits.compressed_rows and (search or gradient == "optimum"):
        option = "search=True" if search else "gradient='optimum'"
        raise ValueError(
            f"{option} needs the tensor's residual, and a compressed tensor holds only the rows "
            "that compress drew. Leave it out, or pass the tensor with this fit as init."
        )
    if search and gradient in ("unrolled", "implicit"):
        raise ValueError(
            f"search=True drops and adds components, which gradient={gradient!r} cannot follow. "
            "Use gradient='optimum', or search in one fit and pass it to another as init."
        )
    if search and len(modes.free) < len(traits.shape):
        raise ValueError(
            "search=True adds components, for which fixed_modes has no columns. Leave one out."
        )


def _named(sketch: Any) -> str | Maker:
    if sketch is kfjlt:
        return "kfjlt"
    if sketch is leverage_sampling:
        return "leverage"
    if not isinstance(sketch, str) and callable(sketch) and not hasattr(sketch, "in_shape"):
        return Maker.of(sketch)
    if not isinstance(sketch, str):
        raise TypeError(
            f"sketch must be a name or a maker, got a {type(sketch).__name__}. The solver draws "
            "its own sketches: pass sketch='kfjlt', or a function such as sketch=kf.trp."
        )
    return check_choice(sketch, "sketch", ("auto", "kfjlt", "leverage", "exact"))


def _tolerance(tol: Any) -> float | None:
    if tol is None:
        return None
    as_penalty(tol, "tol")
    try:
        return float(tol)
    except TypeError:
        raise TypeError("tol must be known while tracing. Pass a Python float.") from None


def _refuse_other_spellings(value: Any, name: str) -> None:
    """Other libraries name modes by a word, by a flag for each, or by a mapping to flags."""
    if isinstance(value, Mapping):
        fix = f"{name}={[mode for mode, flag in value.items() if flag]}"
    elif isinstance(value, str):
        fix = "True for every mode, or a list such as [0, 2]"
        fix = fix if name == "nonnegative" else "a list such as [0, 2]"
    elif isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1 and len(value):
        if not all(isinstance(flag, bool | np.bool_) for flag in value):
            return
        fix = f"{name}={np.flatnonzero(value).tolist()}"
    else:
        return
    raise TypeError(f"{name} must list modes by their integer numbers, got {value!r}. Pass {fix}.")


def as_modes(value: Any, name: str, order: int) -> tuple[int, ...]:
    _refuse_other_spellings(value, name)
    listed = list(value) if isinstance(value, set | frozenset) else value
    if listed is None or (hasattr(listed, "__len__") and len(listed) == 0):
        return ()
    modes = as_shape(listed, name, minimum=-order)
    if max(modes) >= order:
        raise ValueError(
            f"{name} names mode {max(modes)}, but the tensor has order {order}. "
            f"Number the modes from 0 to {order - 1}."
        )
    return tuple(sorted({mode % order for mode in modes}))


def nonnegative_modes(nonnegative: Any, order: int) -> tuple[int, ...]:
    if type(nonnegative).__name__ == "bool":  # Python's or NumPy's
        nonnegative = range(order) if nonnegative else ()
    elif isinstance(nonnegative, int):  # 0 and 1 could as well mean False and True
        raise TypeError(
            f"nonnegative must be a bool or a list of modes, got {nonnegative}. "
            f"For that one mode pass [{nonnegative}]."
        )
    return as_modes(nonnegative, "nonnegative", order)


def _free_modes(traits: Traits, start: str, fixed_modes: Any, nonnegative: Any) -> Modes:
    order = len(traits.shape)
    fixed = as_modes(fixed_modes, "fixed_modes", order)
    free = tuple(mode for mode in range(order) if mode not in fixed)
    if fixed and start != "given":
        raise ValueError(
            f"fixed_modes={fixed} keeps factors of init, but init is {start!r}. "
            "Pass the model to keep as init=(weights, factors)."
        )
    if not free:
        raise ValueError(
            "fixed_modes names every mode, which leaves no factor to fit. Free one mode, or fit "
            "the weights alone with kf.lstsq."
        )
    constrained = nonnegative_modes(nonnegative, order)
    if constrained and traits.complex:
        raise ValueError("nonnegative needs a real tensor, got a complex one. Leave it out.")
    return Modes(free, tuple(mode for mode in constrained if mode in free))


def _check_sparse(traits: Traits, method: Any, size: Any, fresh: bool) -> None:
    if method not in ("auto", "leverage", "exact"):
        raise ValueError(
            "This sketch mixes entries, which would fill a sparse tensor in. For one, use "
            "sketch='leverage', 'exact' or 'auto'."
        )
    if method == "exact" or (method == "auto" and size is None):
        return
    if traits.masked:
        raise ValueError(
            "With mask='stored' a sample of fibres would leave most slices without an entry, so "
            "sweeps are exact. Leave sketch and sketch_size out."
        )
    if not fresh:
        raise ValueError(
            "A sparse tensor's rows are drawn by the current factors, so they cannot be kept, as "
            "resample=False and gradient='implicit' need. Leave those out, or use sketch='exact'."
        )


def _check_compressed(method: Any, size: Any, resample: Any, polish: Any) -> None:
    needs_tensor = {
        "sketch": method not in ("auto", "kfjlt"),
        "sketch_size": size is not None,
        "resample": resample,
        "polish": polish,
    }
    for option, given in needs_tensor.items():
        if given:
            raise ValueError(
                f"This value of {option} needs the tensor itself, and a compressed tensor holds "
                f"only the rows that compress drew. Leave {option} out, or pass the tensor."
            )
