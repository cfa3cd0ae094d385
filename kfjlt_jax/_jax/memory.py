"""How much memory an array can have, and host memory that a device can take over."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from kfjlt_jax._jax.cpu import as_accelerator

_ALIGNMENT = 64  # bytes: a CPU device uses such a buffer in place, and copies any other


def aligned(entries: int, dtype: DTypeLike) -> np.ndarray:
    """An unfilled vector that a CPU device uses in place."""
    size = entries * np.dtype(dtype).itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype)


def private_copy(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """`values` as `dtype`, such that `jax.device_put` shares no memory with their owner.

    The owner may refill the array while a result still needs it. The copy is laid out so that a
    CPU device makes no second one.
    """
    if not values.flags.c_contiguous:
        # JAX reorders these faster than NumPy. For a CPU it does so at once, and otherwise later.
        return values.astype(dtype, copy=not on_cpu())
    copy = aligned(values.size, dtype).reshape(values.shape)
    np.copyto(copy, values, casting="unsafe")
    return copy


def memory_bytes(devices: int = 1) -> int:
    """The memory of this many devices like the default one. CPU devices share their host's."""
    limit = _device_bytes(default_device())
    return limit * devices if limit else host_bytes() * min(devices, jax.process_count())


def on_cpu() -> bool:
    """Whether the default device is the host's, and so shares its memory and its caches."""
    return default_device().platform == "cpu" and not as_accelerator.value


def default_device() -> Any:
    # A device, a platform's name or None. JAX adds its settings as attributes at run time.
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    is_platform = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if is_platform else chosen


@functools.cache
def _device_bytes(device: Any) -> int | None:
    return (device.memory_stats() or {}).get("bytes_limit")


@functools.cache
def host_bytes(root: Path = Path("/")) -> int:
    """The host's memory, or less if a control group, such as a container's, limits this process."""
    if not hasattr(os, "sysconf"):  # Windows
        return 2**40
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # no such group, or "max" for no limit
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Where the limits of this process's groups, and of those above them, may be."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        # A container sees its own group at the top, whatever path the host gives it.
        for folder in (group, *group.parents):
            if not controllers:  # version 2
                yield root / "sys/fs/cgroup" / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"
