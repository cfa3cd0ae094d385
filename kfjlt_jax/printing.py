"""The parts of a short `repr`, for a pytree whose leaves may be batched, traced or placeholders."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

_LISTED = 8


def values(x: Any) -> np.ndarray | None:
    """`x` on the host, or None where this process cannot read it."""
    if isinstance(x, jax.core.Tracer) or not isinstance(x, jax.Array | np.ndarray | np.generic):
        return None
    if isinstance(x, jax.Array) and (
        x.is_deleted() or not (x.is_fully_addressable or x.is_fully_replicated)
    ):
        return None
    found = np.asarray(jax.device_get(x))
    return found if found.size and found.dtype.kind in "biufc" else None


def _unknown(x: Any) -> str:
    return "traced" if isinstance(x, jax.core.Tracer) else "unknown"


def size(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def subject(name: str, batch: Sequence[int]) -> str:
    return f"{name} (a batch of {size(batch)})" if batch else name


def numbers(x: Any, spec: str) -> str:
    """One number, or the range of a batch."""
    found = values(x)
    if found is None:
        return _unknown(x)
    nan = np.isnan(found)
    if nan.all():
        return "nan"
    low, high = (format(end(found[~nan]).item(), spec) for end in (np.min, np.max))
    return (low if low == high else f"{low} to {high}") + (
        f", and {nan.sum()} nan" * int(nan.any())
    )


def listed(x: Any) -> str:
    """The start and the end of a vector."""
    found = values(x)
    if found is None:
        return _unknown(x)
    words = [f"{value:.4g}" for value in found.tolist()]
    return ", ".join(words if len(words) <= _LISTED else [*words[: _LISTED - 2], "…", words[-1]])


def counted(x: Any, names: Mapping[int, str]) -> str:
    """A code by its name, or how often a batch has each."""
    found = values(x)
    if found is None:
        return _unknown(x)
    codes, counts = np.unique(found, return_counts=True)
    words = [names.get(code, str(code)) for code in codes.tolist()]
    return ", ".join(map("{} {}".format, counts, words)) if found.ndim else words[0]


def share(flags: np.ndarray) -> str:
    """To how much of a batch a remark applies."""
    return f" in {flags.sum()} of {flags.size}" if flags.ndim else ""


def block(title: str, rows: Mapping[str, str | None], remarks: Iterable[str] = ()) -> str:
    width = max(map(len, rows))
    lines = [f"{name:{width}}  {text}" for name, text in rows.items() if text is not None]
    return "\n  ".join([title, *lines, *remarks])


def fields(node: Any) -> str:
    """A dataclass as it is, for when `jax.tree.map` has put something else in its arrays' place."""
    shown = (f"{field.name}={getattr(node, field.name)!r}" for field in dataclasses.fields(node))
    return f"{type(node).__name__}({', '.join(shown)})"
