"""`save` and `load`: a versioned `.npz` without pickle, replaced atomically."""

import json
import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from kfjlt_jax.io.records import ChangedOperatorError, decode, encode

_MARKER = "kfjlt_jax_format"
_VERSION = 1
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, TypeError, ValueError)


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Write a sketch, `CP`, `Fit` or `Compressed` to exactly `path`.

    If saving fails, a file that was already there is left whole. Saving a sketch applies it once,
    so that `load` can check that it is still the same operator.
    """
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(obj)):
        raise TypeError("save needs values, got traced ones. Call it outside jit, vmap and grad.")
    record, arrays = encode(obj)
    contents: Any = {_MARKER: np.int32(_VERSION), "record": np.str_(json.dumps(record)), **arrays}
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. A sketch is the same operator as was saved, or this raises."""
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ValueError("it is not an .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                if _MARKER not in archive:
                    raise ValueError("it has no format marker")
                version = int(archive[_MARKER])
                if version <= _VERSION:
                    return decode(json.loads(str(archive["record"])), archive)
        except ChangedOperatorError:
            raise
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated, damaged or not written by kfjlt_jax.save ({error}). "
                "Check the path, or copy the file again."
            ) from error
    raise ValueError(
        f"{path} has format version {version}, newer than the {_VERSION} that this kfjlt_jax "
        "reads. Upgrade kfjlt_jax."
    )
