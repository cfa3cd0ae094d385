"""Reads an array that is not in JAX's memory, in blocks that follow its layout."""

import bisect
import itertools
import math
import mmap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from kfjlt_jax.inputs.arrays import working_dtype
from kfjlt_jax.inputs.containers import is_xarray

DEFAULT_MEMORY = 2**30
# A block exists as read, as cast, on the device, and transposed for each mode.
_COPIES = 8


def has_blocks(array: Any) -> bool:
    """Whether parts of `array` can be read without the rest."""
    dtype = getattr(array, "dtype", None)
    return not isinstance(array, jax.Array) and isinstance(dtype, np.dtype) and not dtype.hasobject


def _chunks(array: Any) -> tuple[Sequence[Any], bool]:
    """For each mode, one chunk length or all of them; and whether a block must hold whole ones.

    An xarray keeps its encoding once it is in memory, where the chunks no longer matter, and a
    netCDF variable has a cache of its own. So theirs are kept whole only if the budget allows.
    """
    if is_xarray(array):
        if array.chunks:
            return array.chunks, True
        preferred = array.encoding.get("preferred_chunks", {})
        return [preferred.get(dim, 1) for dim in array.dims], False
    if hasattr(type(array), "chunking"):  # netCDF4, which says "contiguous" or None for no chunks
        chunks, binding = array.chunking(), False
    elif hasattr(type(array), "read_chunk_sizes"):  # Zarr, whose `chunks` raises if they are uneven
        chunks, binding = array.read_chunk_sizes, True
    else:
        chunks, binding = getattr(array, "chunks", None), True
    return (chunks if chunks and not isinstance(chunks, str) else [1] * len(array.shape)), binding


def _chunk_starts(chunk: Any, length: int) -> tuple[Sequence[int], int]:
    """Where the chunks of a mode start, and the length of the longest."""
    if not isinstance(chunk, Sequence):
        return range(0, length, chunk), min(int(chunk), length)
    starts = [start for start in itertools.accumulate(chunk, initial=0) if start < length]
    return starts, max(b - a for a, b in itertools.pairwise([*starts, length]))


def _runs(starts: Sequence[int], length: int, most: int) -> list[slice]:
    """The fewest runs of whole chunks that cover a mode, none longer than `most`."""
    edges = [0]
    while edges[-1] + most < length:
        edges.append(starts[bisect.bisect_right(starts, edges[-1] + most) - 1])
    return [slice(*ends) for ends in itertools.pairwise([*edges, length])]


def _even_runs(starts: Sequence[int], length: int, least: int, most: int) -> list[slice]:
    """As few runs, with the longest as short as it can be. Each new length is compiled anew."""
    count, limits = len(_runs(starts, length, most)), range(max(least, most // 2), most + 1)
    first = bisect.bisect_left(limits, True, key=lambda n: len(_runs(starts, length, n)) <= count)
    return _runs(starts, length, limits[first])


def _fastest_first(array: Any) -> Sequence[int]:
    axes = range(len(array.shape))[::-1]
    if isinstance(array, np.ndarray):
        return sorted(axes, key=lambda k: abs(array.strides[k]))
    return axes


def block_slices(
    array: Any, max_memory: int | None, default: int = DEFAULT_MEMORY
) -> list[tuple[slice, ...]]:
    """Blocks of whole chunks that tile `array`, in the order in which it is stored.

    Unlike `max_memory`, the `default` gives way to a chunk that needs more.
    """
    shape, axes, (chunks, binding) = array.shape, _fastest_first(array), _chunks(array)
    entry = _COPIES * max(working_dtype(array.dtype).itemsize, array.dtype.itemsize)
    starts, block = map(list, zip(*map(_chunk_starts, chunks, shape), strict=True))
    if not binding and math.prod(block) * entry > (max_memory or DEFAULT_MEMORY):
        starts, block = [range(n) for n in shape], [1] * len(shape)
    least = math.prod(block) * entry
    if max_memory is not None and max_memory < least:
        raise ValueError(
            f"max_memory={max_memory} is too little to work on one stored chunk of shape "
            f"{tuple(block)}. Pass at least {least} bytes, or store X in smaller chunks."
        )
    entries = (max_memory or max(default, least)) // entry
    cuts: list[list[slice]] = []
    for axis in axes:
        most = min(entries // (math.prod(block) // block[axis]), shape[axis])
        cuts.insert(0, _even_runs(starts[axis], shape[axis], block[axis], most))
        block[axis] = max(run.stop - run.start for run in cuts[0])
    place = np.argsort(axes[::-1])
    return [tuple(cut[k] for k in place) for cut in itertools.product(*cuts)]


def mapping_of(array: np.ndarray) -> mmap.mmap | None:
    """The mapped file that `array` is a view of."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, mmap.mmap) else None


def release_pages(array: Any) -> None:
    """Unmap the pages read from a memmap, which would otherwise count as our memory."""
    # A copy-on-write map keeps the user's changes in those pages, so it is left alone.
    if not isinstance(array, np.memmap) or array.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        return
    if mapping := mapping_of(array):
        mapping.madvise(mmap.MADV_DONTNEED)
