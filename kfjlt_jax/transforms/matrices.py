"""Entries of the DFT, DCT-II and Hadamard matrices.

Here and in `fast`, a transform of length n is √n times the unitary one. The factor √N of a
sketch is thereby spread over the modes, and N, which may overflow, is never needed.
"""

import math
from typing import Any

import numpy as np
from jax.typing import DTypeLike

# The DCT's angles are integers modulo 4n, which must fit 31 bits.
MAX_TRANSFORM_LENGTH = 2**29


def padded_length(transform: str, n: int) -> int:
    """The number of rows of the transform of a vector of length n."""
    return 1 << (n - 1).bit_length() if transform == "hadamard" else n


def entries(transform: str, rows: Any, columns: Any, n: int, dtype: DTypeLike) -> Any:
    """Entries at indices that broadcast, in NumPy or JAX as `rows` is. `dtype` is real."""
    xp = rows.__array_namespace__()
    rows, columns = rows.astype(np.uint32), columns.astype(np.uint32)
    if transform == "hadamard":
        return 1 - 2 * (xp.bitwise_count(rows & columns) & 1).astype(dtype)
    if transform == "dct":
        cosine = xp.cos(_angle(rows, 2 * columns + 1, 4 * n, dtype))
        return xp.where(rows == 0, 1, math.sqrt(2) * cosine)
    angle, kind = _angle(rows, columns, n, dtype), np.result_type(dtype, np.complex64)
    return xp.cos(angle).astype(kind) - 1j * xp.sin(angle).astype(kind)


def matrix(transform: str, n: int) -> np.ndarray:
    """The whole `(padded n, n)` matrix, in double precision."""
    rows = np.arange(padded_length(transform, n))
    return entries(transform, rows[:, None], np.arange(n), n, np.float64)


def _angle(a: Any, b: Any, period: int, dtype: DTypeLike) -> Any:
    """2π·a·b/period in [0, 2π). The product is reduced exactly, a few bits of b at a time."""
    width = max(1, (period - 1).bit_length())
    step, modulus = min(32 - width, width), np.uint32(period)
    turns = np.uint32(0)
    for shift in reversed(range(0, width, step)):
        digit = (b >> shift) & np.uint32(2**step - 1)
        turns = ((turns << step) % modulus + a * digit % modulus) % modulus
    return turns.astype(dtype) * (2 * math.pi / period)
