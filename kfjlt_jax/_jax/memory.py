"""How much memory an array can have, on a device or on the host."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax


def memory_bytes(devices: int = 1) -> int:
    """The memory of this many devices like the default one. CPU devices share their host's."""
    limit = _device_bytes(_default_device())
    return limit * devices if limit else host_bytes() * min(devices, jax.process_count())


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # a device, a platform's name or None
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
