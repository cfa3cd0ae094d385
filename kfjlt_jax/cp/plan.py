"""Everything that the solver decides from shapes and options alone, before it sees a value."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

from kfjlt_jax.cp.makers import Maker
from kfjlt_jax.cp.reduction.shapes import Projection, choose_core
from kfjlt_jax.cp.strategy import ROWS_PER_COMPONENT, Sizes, Strategy, Task, Traits, choose
from kfjlt_jax.inputs.checks import as_flag, as_penalty, as_shape, as_size, check_choice, check_fits
from kfjlt_jax.sketches.fourier import kfjlt
from kfjlt_jax.sketches.leverage import leverage_sampling


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a fit. Equal plans share one compiled program."""

    rank: int
    sketch: str | Maker
    sizes: Sizes  # the rows of each mode's problem, or None where it is solved exactly
    projection: Projection | None  # before the mixing
    core_width: int | None  # before the polish
    sweeps_over: Literal["small", "large", "core"]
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
            f"no unique solution. Leave it out, or pass about {ROWS_PER_COMPONENT * rank}."
        )
    free, constrained = _free_modes(traits, start, fixed_modes, nonnegative)

    tol = _tolerance(tol)
    task = Task(free, constrained, polished=polish is None and tol != 0 and not implicit)

    if traits.compressed_rows:
        _check_compressed(method, size, resample, polish)
        fresh, polish = False, 0
        chosen = Strategy("kfjlt", (traits.compressed_rows,) * len(traits.shape))
    else:
        fresh = not implicit if resample is None else resample
        chosen = choose(method, traits, rank, size, fresh, task)
    if implicit and resample and chosen.method != "exact":
        raise ValueError(
            "gradient='implicit' needs a fixed point, and with resample=True every sweep is a "
            "different map. Leave resample out, or use gradient='unrolled'."
        )
    max_sweeps = as_size(max_sweeps, "max_sweeps")
    check_fits((max_sweeps,), "float32", "The history", "Lower max_sweeps.")
    # Sweeps on a core belong to the default polish. Exact sweeps that were asked for stay plain.
    slow = any(chosen.sizes) or (method == "auto" and tol is None and rank > 2 and len(free) > 1)
    cored = slow and traits.reducible and task.polished
    core_width = choose_core(traits.shape, rank) if cored else None
    return Plan(
        rank=rank,
        sketch=chosen.method,
        sizes=chosen.sizes,
        projection=chosen.projection,
        core_width=core_width,
        sweeps_over="small" if traits.small else "large",
        tol=tol,
        resample=fresh,
        max_sweeps=max_sweeps,
        polish=0 if polish is None and not (any(chosen.sizes) or core_width) else polish,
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
