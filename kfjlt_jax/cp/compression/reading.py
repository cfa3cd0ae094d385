"""Reads an array that is not in JAX's memory once, in blocks that follow its layout."""

import itertools
import math
import mmap
from collections.abc import Sequence
from typing import Any

import numpy as np

from kfjlt_jax.inputs.arrays import working_dtype

_DEFAULT_MEMORY = 2**30
# A block exists as read, as cast, on the device, and transposed for each mode.
_COPIES = 8


def _storage_unit(array: Any) -> list[int]:
    """The shape of the smallest part that can be read without reading anything twice."""
    chunks = getattr(array, "chunks", None) or [1] * len(array.shape)
    sizes = [c[0] if isinstance(c, tuple) else c for c in chunks]  # dask lists every chunk
    return [min(int(c), n) for c, n in zip(sizes, array.shape, strict=True)]


def _fastest_first(array: Any) -> Sequence[int]:
    axes = range(len(array.shape))[::-1]
    if isinstance(array, np.ndarray):
        return sorted(axes, key=lambda k: abs(array.strides[k]))
    return axes


def block_slices(array: Any, max_memory: int | None) -> list[tuple[slice, ...]]:
    """Blocks of whole chunks that tile `array`, in the order in which it is stored."""
    block, axes = _storage_unit(array), _fastest_first(array)
    entry = _COPIES * max(working_dtype(array.dtype).itemsize, array.dtype.itemsize)
    least = math.prod(block) * entry
    if max_memory is not None and max_memory < least:
        raise ValueError(
            f"max_memory={max_memory} is too little to work on one stored chunk of shape "
            f"{tuple(block)}. Pass at least {least} bytes, or store X in smaller chunks."
        )
    entries = (max_memory or max(_DEFAULT_MEMORY, least)) // entry
    for axis in axes:
        units = -(-array.shape[axis] // block[axis])
        pieces = -(-units // (entries // math.prod(block)))
        block[axis] = min(block[axis] * -(-units // pieces), array.shape[axis])
    cuts = [
        [slice(i, i + block[k]) for i in range(0, array.shape[k], block[k])] for k in axes[::-1]
    ]
    place = np.argsort(axes[::-1])
    return [tuple(cut[k] for k in place) for cut in itertools.product(*cuts)]


def release_pages(array: Any) -> None:
    """Unmap the pages read from a memmap, which would otherwise count as our memory."""
    # A copy-on-write map keeps the user's changes in those pages, so it is left alone.
    if not isinstance(array, np.memmap) or array.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        return
    base: Any = array
    while isinstance(base, np.ndarray):
        base = base.base
    if isinstance(base, mmap.mmap):
        base.madvise(mmap.MADV_DONTNEED)
