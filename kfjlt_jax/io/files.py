"""`save` and `load`: a versioned `.npz` without pickle, replaced atomically."""

import io
import json
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np

from kfjlt_jax.inputs.checks import check_not_traced
from kfjlt_jax.io.records import ChangedOperatorError, decode, encode, oldest_format
from kfjlt_jax.io.writing import write

_MARKER = "kfjlt_jax_format"
_VERSION = 4


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Write a sketch, a `CP` or `Tucker` or its fit, a `Compressed` or a sparse tensor to `path`.

    If saving fails, a file that was already there is left whole. Saving a sketch applies it once,
    so that `load` can check that it is still the same operator.
    """
    check_not_traced(obj, "save")
    record, arrays = encode(obj)
    version = np.int32(oldest_format(record))
    contents: Any = {_MARKER: version, "record": np.str_(json.dumps(record)), **arrays}
    write(path, lambda file: np.savez(file, **contents))


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. A sketch is the same operator as was saved, or this raises."""
    with open(path, "rb") as file:
        try:
            version, members = _verified(file if file.seekable() else io.BytesIO(file.read()))
        except MemoryError:
            raise
        except Exception as error:  # zipfile and its decompressors raise a dozen unrelated kinds
            raise _damaged(path, error) from error
    if version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {_VERSION} that this kfjlt_jax "
            "reads. Upgrade kfjlt_jax."
        )
    try:
        return decode(json.loads(str(members["record"])), members)
    except ChangedOperatorError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise _damaged(path, error) from error


def _verified(file: BinaryIO) -> tuple[int, dict[str, np.ndarray]]:
    """The format's version and, if it is known, the archive's arrays."""
    with zipfile.ZipFile(file) as archive:

        def array(name: str) -> np.ndarray:
            # A checksum is compared only at its member's end, where a damaged header may keep
            # NumPy from going. So the member is read through before any of it is believed.
            with archive.open(name) as member:
                while member.read(2**20):
                    pass
            with archive.open(name) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        if f"{_MARKER}.npy" not in archive.namelist():
            raise ValueError("it has no format marker")
        version = int(array(f"{_MARKER}.npy"))
        names = archive.namelist() if version <= _VERSION else []
        return version, {name.removesuffix(".npy"): array(name) for name in names}


def _damaged(path: str | os.PathLike[str], error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not written by kfjlt_jax.save ({error}). "
        "Check the path, or copy the file again."
    )
