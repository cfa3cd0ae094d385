"""Adds up the entries of a sparse tensor that share an index, with no loss of digits.

A scatter adds them one by one, so its error grows with their number: in float32 a million times
0.1 gives 100958, and a count stops at 2²⁴. Nothing here sorts, or needs double precision.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.linear_map import linear_map
from kfjlt_jax._numerics import binary_scale

# Fewer additions than this lose a few roundings at most. Distinct indices put so many in one
# bucket by chance in under one bucket of 10¹², which costs only time.
_MANY = 12
_GOLDEN = np.uint32(0x9E3779B1)  # 2³² over the golden ratio, whose multiples spread evenly


def merged(indices: jax.Array, values: jax.Array, stride: int = 1) -> jax.Array:
    """Values of the same tensor that a scatter adds accurately, in O(nnz·d).

    They are left as they are unless an index occurs more than about 12·`stride` times. Only one
    entry in `stride` is read to find that out.
    """
    count = values.shape[0]
    if not jax.export.is_symbolic_dim(count) and count < _MANY * stride:
        return values

    # Without the barrier XLA folds constant indices, for minutes.
    indices, values = _varying_alike(lax.optimization_barrier(indices), values)
    return lax.cond(
        _any_is_frequent(_sample(indices, stride)),
        lambda: added_to_first(values, _first_of_equals(indices)),
        lambda: values,
    )


def added_to_first(values: jax.Array, first: jax.Array) -> jax.Array:
    """`zeros_like(values).at[first].add(values)`, right to rounding however many terms meet."""
    return _sums(*_varying_alike(first, values))


def _varying_alike(*arrays: jax.Array) -> list[jax.Array]:
    """Inside `shard_map`, a loop refuses a shared value that comes to vary between devices."""
    axes = [jax.typeof(x).manual_axis_type.varying for x in arrays]
    lacking = [tuple(sorted(frozenset().union(*axes) - own)) for own in axes]
    return [lax.pcast(x, own, to="varying") for x, own in zip(arrays, lacking, strict=True)]


@jax.custom_jvp
def _sums(first: jax.Array, values: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(values):
        parts = jax.vmap(_real_sums, (None, 0))(first, jnp.stack([values.real, values.imag]))
        return lax.complex(*parts)
    return _real_sums(first, values)


@_sums.defjvp
def _sums_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    sums = _sums(*primals)
    return sums, linear_map(_sums, lambda first, y: y[first], primals[0], tangents[1], sums)


class _Digits(NamedTuple):
    """The `sums` of the terms' first `bits`, and the `rest` of each, in this `unit`."""

    bits: jax.Array
    unit: jax.Array
    rest: jax.Array
    sums: jax.Array


def _real_sums(first: jax.Array, values: jax.Array) -> jax.Array:
    """In fixed point: each sum's terms are cut into digits, whose sums int32 holds exactly."""

    def scatter(terms: jax.Array) -> jax.Array:
        return jnp.zeros_like(terms).at[first].add(terms)

    counts = scatter(jnp.ones_like(first, np.int32))
    carry_bits = 32 - lax.clz(counts.max(initial=0))
    digit_bits = jnp.maximum(31 - carry_bits, 1)
    base = jnp.left_shift(np.int32(1), digit_bits).astype(values.dtype)
    scale = binary_scale(jnp.zeros_like(values).at[first].max(jnp.abs(values)))
    # What lies beyond so many bits adds up to less than one rounding of the largest term.
    needed = jnp.finfo(values.dtype).nmant + 3 + carry_bits

    def unfinished(state: _Digits) -> jax.Array:
        return (state.bits < needed) & state.rest.any()

    def add_digits(state: _Digits) -> _Digits:
        unit, shifted = state.unit / base, state.rest * base
        digits = jnp.trunc(shifted)
        sums = state.sums + unit * scatter(digits.astype(np.int32)).astype(values.dtype)
        return _Digits(state.bits + digit_bits, unit, shifted - digits, sums)

    # A lone term is already exact, and NaN or infinity has no digits.
    plain = scatter(values)
    cut = (counts > 1) & jnp.isfinite(plain)
    fractions = jnp.where(cut[first], values / scale[first], 0) / 4  # below 1, at any scale
    start = _Digits(
        jnp.zeros_like(needed), jnp.full_like(base, 4), fractions, jnp.zeros_like(values)
    )
    sums = lax.while_loop(unfinished, add_digits, start).sums
    return jnp.where(cut, sums * scale, plain)


def _first_of_equals(indices: jax.Array) -> jax.Array:
    """For each row, the number of the first that equals it.

    In each round the first row in a bucket claims its equals, and the others are hashed anew.
    Few collide twice, so about four rounds do.
    """
    rows = jnp.arange(indices.shape[0], dtype=np.int32)
    unknown, size = np.iinfo(np.int32).max, 2 * indices.shape[0]

    def claim(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        salt, first = state
        buckets, waiting = _buckets(indices, size, salt), first == unknown
        table = jnp.full(size, unknown, np.int32).at[buckets].min(jnp.where(waiting, rows, unknown))
        leader = table[buckets]
        equal = (indices.at[leader].get(mode="clip") == indices).all(axis=1)
        return salt + 1, jnp.where(waiting & equal, leader, first)

    start = jnp.ones((), np.uint32), jnp.full_like(indices[:, 0], unknown)
    return lax.while_loop(lambda state: (state[1] == unknown).any(), claim, start)[1]


def _any_is_frequent(indices: jax.Array) -> jax.Array:
    size = 2 * indices.shape[0]
    return jnp.zeros(size, np.int32).at[_buckets(indices, size)].add(1).max(initial=0) >= _MANY


def _sample(indices: jax.Array, stride: int) -> jax.Array:
    """A row from each run of `stride`, at places that no period in the entries can follow."""
    if stride == 1:
        return indices
    runs = jnp.arange(indices.shape[0] // stride, dtype=np.int32)
    return indices[stride * runs + _buckets(runs[:, None], stride)]


def _buckets(indices: jax.Array, size: int, salt: jax.Array | int = 0) -> jax.Array:
    """A hash below `size` of each row. Each `salt` gives another."""
    words = jnp.full(indices.shape[0], salt, np.uint32) * _GOLDEN
    for column in indices.T:
        words = (words + column.astype(np.uint32)) * _GOLDEN
        words = (words ^ words >> 15) * _GOLDEN
    return ((words ^ words >> 15) % jnp.asarray(size, np.uint32)).astype(np.int32)
