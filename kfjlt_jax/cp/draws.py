"""The solver's random bits.

JAX's generator gives a fit two words. Every draw is a hash of those, a stream number and a
position. A call of the generator itself in each sweep took a tenth of the sweep and more of the
compile time, for a quality that picking rows does not need.
"""

import enum
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax.inputs.arrays import real_dtype


class Stream(enum.IntEnum):
    SIGNS = 0
    PROBE = 1
    KEPT = 2
    START = 3
    RANGE_TEST = 4
    RANGE_ROWS = 5
    SWEEP = 6  # and up, one for each sweep


def seed_from(key: jax.Array) -> jax.Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def _scramble(x: jax.Array) -> jax.Array:
    """The finaliser of MurmurHash3: a bijection in which each bit affects every other."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def bits(seed: jax.Array, stream: jax.Array | int, shape: Sequence[int]) -> jax.Array:
    """Uniform 32-bit words, unrelated between seeds and between streams."""
    position = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    salt = _scramble(seed[0] + jnp.asarray(stream).astype(jnp.uint32))
    return _scramble(_scramble(position ^ seed[1]) + salt)


def for_start(seed: jax.Array, number: jax.Array | int) -> jax.Array:
    """A seed for one of several starts."""
    return _scramble(seed + _scramble(jnp.asarray(number).astype(jnp.uint32) + 1))


def _by_mode(x: jax.Array, shape: Sequence[int]) -> tuple[jax.Array, ...]:
    return tuple(jnp.split(x, np.cumsum(shape)[:-1], axis=-1))


def signs(seed: jax.Array, shape: Sequence[int], dtype: np.dtype) -> tuple[jax.Array, ...]:
    """Random ±1 for each index of each mode."""
    coins = bits(seed, Stream.SIGNS, (sum(shape),)) & 1
    return _by_mode(1 - 2 * coins.astype(real_dtype(dtype)), shape)


def rows(
    seed: jax.Array, stream: int, count: int, shape: Sequence[int], dtype: np.dtype
) -> tuple[jax.Array, ...]:
    """Random rows `(count, n)` of mean squared norm 1 for each mode.

    They are the same in either precision, and a larger `count` only adds rows.
    """
    planes = 1 + (dtype.kind == "c")
    words = bits(seed, stream, (count, planes, sum(shape)))
    parts = ((words >> 9).astype(real_dtype(dtype)) + 0.5) * 2.0**-22 - 1  # in (-1, 1), never 0
    drawn = lax.complex(parts[:, 0], parts[:, 1]) if planes == 2 else parts[:, 0]
    return tuple(f * (3 / (planes * f.shape[1])) ** 0.5 for f in _by_mode(drawn, shape))


def row_bits(
    seed: jax.Array, stream: jax.Array | int, sizes: Sequence[int | None]
) -> list[jax.Array | None]:
    """Bits `(d - 1, m)` for each mode that is sketched with m rows."""
    order = len(sizes)
    words = bits(seed, stream, (order, order - 1, max(size or 0 for size in sizes)))
    return [words[mode, :, :size] if size else None for mode, size in enumerate(sizes)]
