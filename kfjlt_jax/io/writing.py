"""Replaces a file whole or not at all, and changes nothing about it but its contents."""

import contextlib
import io
import os
import stat
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO


def write(path: str | os.PathLike[str], fill: Callable[[BinaryIO], None]) -> None:
    """Give `path` the contents that `fill` writes. A pipe or a device is written to as it is."""
    old = os.stat(path) if os.path.exists(path) else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        fill(contents := io.BytesIO())  # `fill` may seek
        Path(path).write_bytes(contents.getbuffer())
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    # Whoever opens a file keeps it open, so the draft is private from its first moment.
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            fill(file)
            file.flush()
            if old is not None:
                _copy_access(target, old, draft)
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(target.parent)


def _copy_access(source: Path, old: os.stat_result, draft: Path) -> None:
    """Give the draft the old file's owner, group, access list and mode, as far as we may."""
    if hasattr(os, "chown"):
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):  # only root may give a file away
                os.chown(draft, *owner)
    if hasattr(os, "getxattr"):
        with contextlib.suppress(OSError):  # most files have no list
            name = "system.posix_acl_access"
            os.setxattr(draft, name, os.getxattr(source, name))
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:  # another group gets only what everyone had
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    draft.chmod(mode)


def _sync_folder(folder: Path) -> None:
    """Make the new name outlast a power cut. Windows and some file systems have no way to."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
