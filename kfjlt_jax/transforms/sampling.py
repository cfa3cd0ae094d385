"""Uniform samples of multi-indices, in 32-bit arithmetic however many rows there are."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# The longest mode, and the most rows. Sums of two indices then stay within int32.
MAX_LENGTH = 2**30


def bits_at_most(key: jax.Array, limit: jax.Array | np.ndarray, shape: Sequence[int]) -> jax.Array:
    """Uniform uint32 values in 0..limit, by rejection. `limit` should be at least 2³¹."""

    def redraw(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        attempt, bits, rejected = state
        fresh = jax.random.bits(jax.random.fold_in(key, attempt), shape, np.uint32)
        bits = jnp.where(rejected, fresh, bits)
        return attempt + 1, bits, bits > limit

    start = (jnp.uint32(0), jnp.zeros(shape, np.uint32), jnp.ones(shape, bool))
    return lax.while_loop(lambda state: jnp.any(state[2]), redraw, start)[1]


def sample_rows(
    key: jax.Array, shape: Sequence[int], m: int, replace: bool
) -> tuple[jax.Array, ...]:
    """`m` uniform multi-indices into `shape`, as one int32 array `(m,)` for each mode.

    Without replacement every ordered choice of distinct rows is equally likely. The cost is
    O(m·d·log m), whatever the product of `shape` is.
    """
    groups = _group_modes(shape)
    sizes = [math.prod(group) for group in groups]
    if replace:
        words = _uniform_words(key, sizes, m)
    elif len(sizes) == 1 and sizes[0] <= 2 * m:
        words = _permutation(key, sizes[0])[None, :m]
    else:
        words = _distinct_words(key, sizes, m)
    return tuple(i for word, group in zip(words, groups, strict=True) for i in _digits(word, group))


def _group_modes(shape: Sequence[int]) -> list[list[int]]:
    """Runs of modes whose joint index fits one 32-bit word, so that there is less to sort."""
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


def _uniform_words(key: jax.Array, sizes: Sequence[int], count: int) -> jax.Array:
    """Independent words `(len(sizes), count)`. `jax.random.randint` is biased for large sizes."""
    limit = np.array([[2**32 // size * size - 1] for size in sizes], np.uint32)
    return bits_at_most(key, limit, (len(sizes), count)) % np.array(sizes, np.uint32)[:, None]


def _permutation(key: jax.Array, n: int) -> jax.Array:
    """A uniform permutation: the order of n random 64-bit numbers, drawn again if two tie."""

    def attempt(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        words = jax.random.bits(jax.random.fold_in(key, state[0]), (2, n), np.uint32)
        order, repeated = _sort_columns(words)
        return state[0] + 1, order, jnp.any(repeated)

    start = (jnp.uint32(0), jnp.zeros(n, np.uint32), jnp.bool_(True))
    return lax.while_loop(lambda state: state[2], attempt, start)[1]


def _distinct_words(key: jax.Array, sizes: Sequence[int], m: int) -> jax.Array:
    """The first `m` distinct rows among independent draws, which start over if there are fewer.

    Nothing here depends on which row is which, so every outcome is equally likely.
    """
    count = _draws_needed(math.prod(sizes), m)

    def attempt(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        words = _uniform_words(jax.random.fold_in(key, state[0]), sizes, count)
        order, repeated = _sort_columns(words)
        new = jnp.zeros(count, bool).at[order].set(~repeated, unique_indices=True)
        rank = jnp.cumsum(new, dtype=np.int32)
        chosen = state[1].at[:, jnp.where(new, rank - 1, m)].set(words, mode="drop")
        return state[0] + 1, chosen, rank[-1] < m

    start = (jnp.uint32(0), jnp.zeros((len(sizes), m), np.uint32), jnp.bool_(True))
    return lax.while_loop(lambda state: state[2], attempt, start)[1]


def _draws_needed(size: int, m: int) -> int:
    """Enough draws to see `m` ≤ size/2 distinct rows nearly always. It affects only the speed."""
    # Integers only: the count decides the draws, so it must not depend on a platform's rounding.
    repeats = m * m // (2 * size - m) + m**3 // (4 * size * size) + 1
    return m + repeats + 4 * math.isqrt(repeats)


def _sort_columns(words: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The stable order of the columns, and in that order whether each repeats the one before."""
    positions = jnp.arange(words.shape[1], dtype=np.uint32)
    *rows, order = lax.sort((*words, positions), num_keys=len(words) + 1, is_stable=False)
    ordered = jnp.stack(rows)
    return order, jnp.pad(jnp.all(ordered[:, 1:] == ordered[:, :-1], axis=0), (1, 0))
