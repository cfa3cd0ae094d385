"""Everything that the solver decides from shapes and options alone, before it sees a value."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from kfjlt_jax._checks import as_flag, as_penalty, as_shape, as_size, check_choice, check_fits
from kfjlt_jax.cp.makers import Maker
from kfjlt_jax.sketches.fourier import kfjlt
from kfjlt_jax.sketches.leverage import leverage_sampling

# A sketched solution's squared error is too high by about rank / rows in each mode.
_ROWS_PER_COMPONENT = 96
_FEWEST_ROWS = 512
# A fibre read at random costs about this many entries read in order.
_GATHER_COST = 8
# Below this many entries everything is in cache, and a sweep's time is its fixed overhead.
_SMALL = 2**21

Sizes = tuple[int | None, ...]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a fit. Equal plans share one compiled program."""

    rank: int
    sketch: str | Maker
    sizes: Sizes  # the rows of each mode's problem, or None where it is solved exactly
    small: bool
    tol: float | None
    resample: bool
    max_sweeps: int
    polish: int | None
    start: str  # "given", "random", "svd", or "both" of those two in turn
    free: tuple[int, ...]
    nonnegative: tuple[int, ...]
    n_starts: int
    implicit: bool
    progress: bool

    @property
    def exact(self) -> bool:
        return not any(self.sizes)

    @property
    def noisy(self) -> bool:
        """Whether every sweep is a different map."""
        return self.resample and not self.exact

    @property
    def sketch_name(self) -> str:
        return self.sketch if isinstance(self.sketch, str) else self.sketch.name

    @property
    def signed(self) -> tuple[int, ...]:
        """The modes that are neither fixed nor constrained."""
        return tuple(mode for mode in self.free if mode not in self.nonnegative)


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


def make_plan(
    traits: Traits,
    rank: int,
    *,
    start: str,
    sketch: str | Callable[..., Any],
    sketch_size: int | None,
    resample: bool | None,
    tol: float | None,
    nonnegative: Any,
    fixed_modes: Any,
    max_sweeps: int = 1000,
    polish: int | None = 0,
    n_starts: int = 1,
    gradient: str = "unrolled",
    progress: bool = False,
) -> Plan:
    """Check the options of `cp_als` against each other and the data, and fill in the defaults."""
    implicit = check_choice(gradient, "gradient", ("unrolled", "implicit")) == "implicit"
    method = _named(sketch)
    resample = None if resample is None else as_flag(resample, "resample")
    polish = None if polish is None else as_size(polish, "polish", 0)
    size = None if sketch_size is None else as_size(sketch_size, "sketch_size")
    if size is not None and size < rank:
        raise ValueError(
            f"sketch_size={size} is smaller than the rank, {rank}, so the sketched problems have "
            f"no unique solution. Leave it out, or pass about {_ROWS_PER_COMPONENT * rank}."
        )
    free, constrained = _free_modes(traits, start, fixed_modes, nonnegative)

    if traits.compressed_rows:
        _check_compressed(method, size, resample, polish)
        method, size, resample, polish = "kfjlt", traits.compressed_rows, False, 0
    else:
        method = _choose(method, traits, rank, size, single=len(free) == 1)
    if implicit and resample and method != "exact":
        raise ValueError(
            "gradient='implicit' needs a fixed point, and with resample=True every sweep is a "
            "different map. Leave resample out, or use gradient='unrolled'."
        )
    resample = not implicit if resample is None else resample
    sizes = _sizes(method, traits, rank, size, resample)
    max_sweeps = as_size(max_sweeps, "max_sweeps")
    check_fits((max_sweeps,), "float32", "The history", "Lower max_sweeps.")
    return Plan(
        rank=rank,
        sketch=method,
        sizes=sizes,
        small=traits.small,
        tol=_tolerance(tol),
        resample=resample,
        max_sweeps=max_sweeps,
        polish=0 if polish is None and not any(sizes) else polish,
        start=start,
        free=free,
        nonnegative=constrained,
        n_starts=as_size(n_starts, "n_starts") * (2 if start == "both" else 1),
        implicit=implicit,
        progress=as_flag(progress, "progress"),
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


def _modes(value: Any, name: str, order: int) -> tuple[int, ...]:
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


def _free_modes(
    traits: Traits, start: str, fixed_modes: Any, nonnegative: Any
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The modes to fit, and those of them to keep nonnegative."""
    order = len(traits.shape)
    fixed = _modes(fixed_modes, "fixed_modes", order)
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
    if type(nonnegative).__name__ == "bool":  # Python's or NumPy's
        nonnegative = range(order) if nonnegative else ()
    elif isinstance(nonnegative, int):  # 0 and 1 could as well mean False and True
        raise TypeError(
            f"nonnegative must be a bool or a list of modes, got {nonnegative}. "
            f"For that one mode pass [{nonnegative}]."
        )
    constrained = _modes(nonnegative, "nonnegative", order)
    if constrained and traits.complex:
        raise ValueError("nonnegative needs a real tensor, got a complex one. Leave it out.")
    return free, tuple(mode for mode in constrained if mode in free)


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


def _first_size(rank: int, masked: bool) -> int:
    return max(_FEWEST_ROWS, _ROWS_PER_COMPONENT * rank) * (2 if masked else 1)


def _choose(method: Any, traits: Traits, rank: int, size: int | None, single: bool) -> Any:
    if method == "auto":
        entries = math.prod(traits.shape)
        read = _first_size(rank, traits.masked) * sum(traits.shape)
        # A masked exact sweep also forms a Gram matrix for each slice, so sampling pays sooner.
        gains = entries >= (_SMALL // 4 if traits.masked else _SMALL) and 2 * read <= entries
        # One free mode or two components take so few sweeps that mixing is never repaid.
        if size is None and (single or rank <= 2 or not gains):
            return "exact"
        method = "leverage" if traits.masked else "kfjlt"
    if traits.masked and method not in ("leverage", "exact"):
        raise ValueError(
            "This sketch mixes entries, which would spread the gaps of a mask over the whole "
            "tensor. With a mask use sketch='leverage', 'exact' or 'auto'."
        )
    # Mixing along a sharded mode would move the whole tensor between devices.
    return "leverage" if method == "kfjlt" and traits.sharded else method


def _sizes(method: Any, traits: Traits, rank: int, size: int | None, resample: bool) -> Sizes:
    if traits.compressed_rows:
        return (traits.compressed_rows,) * len(traits.shape)
    # Rows that are never redrawn leave their error in the fixed point, so there are more.
    rows = size or _first_size(rank, traits.masked) * (1 if resample else 2)
    # A mode with few fibres is solved exactly: that is cheaper than drawing them.
    entries = math.prod(traits.shape)
    limit = entries if size or not resample else entries // _GATHER_COST
    limit = entries - 1 if isinstance(method, Maker) else max(limit, _SMALL // 8)
    return tuple(rows if method != "exact" and rows * n <= limit else None for n in traits.shape)
