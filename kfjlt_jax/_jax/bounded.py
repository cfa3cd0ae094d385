"""`jit` for the library's own functions, whose programs are dropped before they crowd the process.

A program holds up to hundreds of memory maps, and Linux kills a process that runs out of those with
no message. Ragged data gets there within a few hundred shapes.
"""

import functools
import gc
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_SHARE = 3 / 4  # of the maps that a process may have
_functions: weakref.WeakSet[Any] = weakref.WeakSet()


def bounded_jit(f: Callable[..., Any], **options: Any) -> jax.stages.Wrapped:
    """`jax.jit(f, **options)`. Only tracing looks for room, so a compiled call costs no more."""

    @functools.wraps(f)
    def traced(*args: Any, **keywords: Any) -> Any:
        _make_room(int(time.monotonic()))
        return f(*args, **keywords)

    _functions.add(compiled := jax.jit(traced, **options))
    return compiled


@functools.lru_cache(maxsize=1)
def _make_room(second: int) -> None:
    """Counting takes milliseconds, so it is done once a `second`."""
    if _is_crowded():
        for function in list(_functions):
            function.clear_cache()
        gc.collect()


def _is_crowded() -> bool:
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE * most
    except OSError:  # other systems have no such limit
        return False
