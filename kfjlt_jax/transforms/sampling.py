"""Uniform samples of multi-indices, in 32-bit arithmetic however many rows there are."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# The longest mode, and the most rows. Sums of two indices then stay within int32.
MAX_LENGTH = 2**30


def sample_rows(
    key: jax.Array, shape: Sequence[int], m: int, replace: bool
) -> tuple[jax.Array, ...]:
    """`m` uniform multi-indices into `shape`, as one int32 array `(m,)` for each mode.

    Without replacement every ordered choice of distinct rows is equally likely. The cost is
    O(m·d·log m), whatever the product of `shape` is.
    """
    groups = _group_modes(shape)
    sizes = [math.prod(group) for group in groups]
    if replace or math.prod(sizes) > 2 * m:
        words = _uniform_words(key, sizes, m, distinct=not replace)
    else:
        # Most draws would be repeats. The order of N distinct numbers is a uniform permutation.
        numbers = _uniform_words(key, [2**31] * 2, sizes[0], distinct=True)
        positions = jnp.arange(sizes[0], dtype=np.uint32)
        words = lax.sort((*numbers, positions), num_keys=2, is_stable=False)[-1][None, :m]
    return tuple(i for word, group in zip(words, groups, strict=True) for i in _digits(word, group))


def stratified_pairs(key: jax.Array, lengths: Sequence[int], m: int, width: int) -> jax.Array:
    """Indices `(len(lengths), ⌈m/width⌉)` below each length, to be read two lengths at a time.

    Each range is cut into m equal parts, and index j is uniform on the `width` parts from j·width,
    wrapping round at the end. So every index comes about equally often, and exactly so where the
    cuts fall between indices. The second list of each pair is then shuffled.
    """
    count, spans = -(-m // width), [width * n for n in lengths]
    words = _uniform_words(key, spans + [2**31] * (len(lengths) // 2), count, distinct=False)
    offsets, order = words[: len(lengths)], words[len(lengths) :]
    start, rest = _multiples(spans, count, m)
    indices = (start + (rest + offsets) // np.uint32(m)) % np.array(lengths, np.uint32)[:, None]
    shuffled = lax.sort((order, indices[1::2]), num_keys=1, is_stable=True)[1]
    return jnp.stack([indices[::2], shuffled], axis=1).reshape(-1, count).astype(np.int32)


def _multiples(spans: Sequence[int], count: int, m: int) -> tuple[jax.Array, jax.Array]:
    """divmod(j·span, m) for each span and j < `count`, by long multiplication within 32 bits."""
    whole, part = np.divmod(np.array(spans, np.uint32)[:, None], np.uint32(m))
    j, step = jnp.arange(count, dtype=np.uint32)[None], 31 - (m - 1).bit_length()
    quotient = rest = jnp.zeros_like(j)
    for shift in reversed(range(0, count.bit_length(), step)):
        rest = (rest << step) + part * ((j >> shift) & np.uint32(2**step - 1))
        quotient, rest = (quotient << step) + rest // np.uint32(m), rest % np.uint32(m)
    return j * whole + quotient, rest


def draw_until(
    key: jax.Array, shape: Sequence[int], rejects: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """Uniform uint32 values. Those that `rejects(values)` marks are redrawn until none is."""

    def redraw(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        attempt, bits, rejected = state
        fresh = jax.random.bits(jax.random.fold_in(key, attempt), shape, np.uint32)
        bits = jnp.where(rejected, fresh, bits)
        return attempt + 1, bits, rejects(bits)

    # Inside `shard_map` the state's type must say from the start which devices it varies over.
    rejected = jnp.ones_like(rejects(jnp.zeros_like(jax.random.key_data(key), shape=shape)))
    start: tuple[jax.Array, ...] = (jnp.uint32(0), jnp.zeros_like(rejected, np.uint32), rejected)
    return lax.while_loop(lambda state: jnp.any(state[2]), redraw, start)[1]


def _group_modes(shape: Sequence[int]) -> list[list[int]]:
    """Runs of modes whose joint index fits one 32-bit word."""
    groups: list[list[int]] = [[]]
    for n in shape:
        if math.prod(groups[-1]) * n > 2**31:
            groups.append([])
        groups[-1].append(n)
    return groups


def _digits(word: jax.Array, group: Sequence[int]) -> list[jax.Array]:
    strides = [math.prod(group[k + 1 :]) for k in range(len(group))]
    return [
        (word // np.uint32(stride) % np.uint32(n)).astype(np.int32)
        for stride, n in zip(strides, group, strict=True)
    ]


def _uniform_words(key: jax.Array, sizes: Sequence[int], count: int, distinct: bool) -> jax.Array:
    """Words `(len(sizes), count)`, uniform below `sizes`. The columns may be made `distinct`.

    Values past the last whole multiple of a size are drawn again; `jax.random.randint` keeps
    them, and is biased. So are columns that repeat an earlier one. That rule does not depend on
    which row is which, so every ordered choice is equally likely.
    """
    modulus = np.array(sizes, np.uint32)[:, None]
    limit = np.array([2**32 // size * size - 1 for size in sizes], np.uint32)[:, None]

    def rejects(bits: jax.Array) -> jax.Array:
        excess = bits > limit
        if not distinct:
            return excess
        return excess | _repeats(bits % modulus, among=~jnp.any(excess, axis=0))[None]

    return draw_until(key, (len(sizes), count), rejects) % modulus


def _repeats(words: jax.Array, among: jax.Array) -> jax.Array:
    """Which columns equal an earlier one, of those marked in `among`.

    A hash table finds them many times faster than a sort. In each round the first column in a
    slot settles itself and its copies, and the others that fell there wait for the next round.
    """
    count = words.shape[1]
    slots = min(4 << count.bit_length(), 2**30)
    mixed = functools.reduce(lambda h, word: h * np.uint32(0x9E3779B1) + word, words)
    slot = (mixed % np.uint32(slots)).astype(np.int32)
    position = jnp.arange(count, dtype=np.int32)

    def settle(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        waiting, repeated = state
        table = jnp.full(slots, count - 1, np.int32)
        first = table.at[slot].min(jnp.where(waiting, position, count - 1))[slot]
        settled = waiting & jnp.all(words[:, first] == words, axis=0)
        return waiting & ~settled, repeated | (settled & (first != position))

    return lax.while_loop(lambda state: jnp.any(state[0]), settle, (among, jnp.zeros_like(among)))[
        1
    ]
