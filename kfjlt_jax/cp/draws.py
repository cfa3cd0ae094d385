"""The solver's random bits.

A key gives a fit two words. Every draw is a hash of those, a stream number and a
position. A call of JAX's generator in each sweep took a tenth of the sweep and more of the
compile time, for a quality that picking rows does not need.
"""

import enum
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._numerics import scrambled
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.multilinear.modes import Factors, Shape, by_stacks


class Stream(enum.IntEnum):
    SIGNS = 0
    PROBE = 1
    KEPT = 2
    START = 3
    FIBRES = 4
    SEEDS = 5
    SWEEP = 6  # and up, one for each sweep


def seed_from(key: jax.Array) -> jax.Array:
    """The seed of a compressed tensor, whose draws must stay as they are."""
    return jax.random.bits(key, (2,), jnp.uint32)


def hashed_seed(key: jax.Array) -> jax.Array:
    """The seed of a fit: a hash of the key's own words, which compiles faster than a draw."""
    first = second = jnp.asarray(0x9E3779B9, jnp.uint32)
    for word in jax.random.key_data(key):
        first = scrambled(first ^ word) + second
        second = scrambled(second ^ first)
    return jnp.stack([first, second])


def words(seed: jax.Array, stream: jax.Array | int, position: jax.Array) -> jax.Array:
    """A uniform 32-bit word at each position, unrelated between seeds and between streams."""
    salt = scrambled(seed[0] + jnp.asarray(stream).astype(jnp.uint32))
    return scrambled(scrambled(position.astype(jnp.uint32) ^ seed[1]) + salt)


def bits(seed: jax.Array, stream: jax.Array | int, shape: Sequence[int]) -> jax.Array:
    """The `words` at the first positions."""
    return words(seed, stream, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))


def child(seed: jax.Array, number: jax.Array | int) -> jax.Array:
    """A seed of its own for a start, a sweep or a round."""
    return scrambled(seed + scrambled(jnp.asarray(number).astype(jnp.uint32) + 1))


def _by_mode(x: jax.Array, shape: Sequence[int]) -> tuple[jax.Array, ...]:
    return tuple(jnp.split(x, np.cumsum(shape)[:-1], axis=-1))


def signs(seed: jax.Array, shape: Sequence[int], dtype: np.dtype) -> tuple[jax.Array, ...]:
    """Random ±1 for each index of each mode."""
    coins = bits(seed, Stream.SIGNS, (sum(shape),)) & 1
    return _by_mode(1 - 2 * coins.astype(real_dtype(dtype)), shape)


def factors(seed: jax.Array, stream: int, count: int, shape: Shape, dtype: np.dtype) -> Factors:
    """The `rows` of each mode, with no padding."""
    return by_stacks(functools.partial(rows, seed, stream, count, shape, dtype), shape)


def rows(
    seed: jax.Array,
    stream: int,
    count: int,
    shape: Shape,
    dtype: np.dtype,
    modes: slice = slice(None),
) -> jax.Array:
    """A stack `(d, count, n)` of random rows, of mean squared norm 1, or that of some `modes`.

    They are the same in either precision, and a larger `count` only adds rows.
    """
    planes, real, own = 1 + (dtype.kind == "c"), real_dtype(dtype), shape[modes]
    mode, row, entry = (
        lax.broadcasted_iota(jnp.uint32, (len(own), count, max(own)), axis) for axis in range(3)
    )
    mode = mode + modes.start if modes.start else mode
    position = ((row * len(shape) + mode) * max(shape) + entry) * planes
    lengths = np.array(own, np.uint32)[:, None, None]
    spread = jnp.where(entry < lengths, (3 / (planes * lengths)).astype(real) ** 0.5, 0)
    parts = [  # in (-1, 1), and never 0
        spread * (((words(seed, stream, position + k) >> 9).astype(real) + 0.5) * 2.0**-22 - 1)
        for k in range(planes)
    ]
    return lax.complex(*parts) if planes == 2 else parts[0]
