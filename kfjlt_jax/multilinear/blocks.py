"""Sums over the entries in each slice of a sparse tensor, such as MTTKRP.

Scattering each entry's term is ten times slower than this. The entries are sorted by slice, and
each slice is padded to blocks of one width. A block's terms are added in registers, and only the
blocks' sums are scattered. The sizes follow from shapes alone, so a new pattern compiles nothing.

The entries come in equal parts, one for each device that holds them. Only the parts' sums meet.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.steps import in_steps
from kfjlt_jax.lookup import row_products
from kfjlt_jax.multilinear.modes import without

# Blocks are as wide as pads the entries by at most a quarter, up to this.
_WIDEST = 16
_CHUNK = 2048  # blocks whose sums exist at once on a CPU

Term = Callable[[jax.Array, jax.Array], jax.Array]


class Blocks(NamedTuple):
    """One mode's layout. Each array begins with the axes (part, chunk) and ends with the block."""

    slices: jax.Array  # every slice has a block, so a chunk's are a run of neighbours
    others: jax.Array  # (..., d - 1, width, block): the indices in the other modes
    source: jax.Array  # (..., width, block): the entry's number in its part, or beyond for padding

    def arranged(self, values: jax.Array) -> jax.Array:
        """`values` `(part, entry)` in this layout, with zeros for padding."""
        return each_part(_taken, values, self.source)


def each_part(f: Callable[..., Any], *parts: jax.Array) -> Any:
    """`f` mapped over the first axis. A lone part is spared the slower, batched gathers."""
    if len(parts[0]) > 1:
        return jax.vmap(f)(*parts)
    return jax.tree.map(lambda x: x[None], f(*(x[0] for x in parts)))


def _taken(x: jax.Array, places: jax.Array) -> jax.Array:
    return x.at[places].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def lay_out(indices: jax.Array, order: jax.Array, mode: int, n: int) -> Blocks:
    """The layout of `indices` `(part, entry, d)`, whose `order` sorts a `mode` of length `n`."""
    count = indices.shape[1]
    width = min(max(count // (4 * n), 1), _WIDEST)
    chunks = -(-(count // width + n) // _CHUNK)
    size = -(-(count // width + n) // chunks)

    def of_part(indices: jax.Array, order: jax.Array) -> Blocks:
        lengths = jnp.zeros(n, np.int32).at[indices[:, mode]].add(1)
        counts, ends = jnp.maximum(-(-lengths // width), 1), jnp.cumsum(lengths, dtype=np.int32)
        firsts = jnp.cumsum(counts, dtype=np.int32) - counts
        marks = jnp.zeros(chunks * size, np.int32).at[firsts[1:]].set(1)
        slices = jnp.cumsum(marks, dtype=np.int32).reshape(chunks, 1, size)
        block = jnp.arange(chunks * size, dtype=np.int32).reshape(slices.shape)
        places = (ends - lengths - firsts * width)[slices] + block * width
        places += np.arange(width, dtype=np.int32)[None, :, None]
        source = jnp.where(places < ends[slices], _taken(order, places), count)
        others = [_taken(indices[:, k], source) for k in without(range(indices.shape[1]), mode)]
        return Blocks(slices[:, 0], jnp.stack(others, 1), source)

    return each_part(of_part, indices, order)


def slice_sums(
    term: Term, blocks: Blocks, values: jax.Array, others: Sequence[jax.Array], n: int
) -> jax.Array:
    """For each of `n` slices, the sum over its entries of `term(value, row)`.

    `values` are arranged as the `blocks` are, and the rows are those of the Khatri-Rao product of
    the `others`, each `(n_k, R)`. `term` takes a batch of both, and is zero where the value is.
    """
    window = min(blocks.slices.shape[-1], n)

    @jax.checkpoint  # a derivative would otherwise store a row for every entry
    def of_chunk(slices: jax.Array, indices: jax.Array, values: jax.Array) -> jax.Array:
        terms = (term(v, row_products(others, indices[:, j])) for j, v in enumerate(values))
        sums = functools.reduce(operator.add, terms)
        # Each chunk is summed by itself, or a long slice's sum would swallow its later terms.
        zeros = jnp.zeros_like(sums, shape=(window, *sums.shape[1:]))
        return zeros.at[slices - slices[0]].add(
            sums, mode="promise_in_bounds", indices_are_sorted=True, wrap_negative_indices=False
        )

    def add(total: jax.Array, chunk: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        first = chunk[0][0]
        sums = lax.dynamic_slice_in_dim(total, first, window) + of_chunk(*chunk)
        return lax.dynamic_update_slice_in_dim(total, sums, first, 0), None

    def of_part(*chunks: jax.Array) -> jax.Array:
        like = jax.eval_shape(term, values[0, 0, 0], others[0][blocks.slices[0, 0]])
        zeros, count = jnp.zeros((n + window, *like.shape[1:]), like.dtype), len(chunks[0])

        def add_several(total: jax.Array, numbers: jax.Array) -> tuple[jax.Array, None]:
            own = [_taken(x, numbers) for x in chunks]  # beyond the last they are zeros
            places = own[0][:, :1] + np.arange(window, dtype=np.int32)[None]
            return total.at[places].add(jax.vmap(of_chunk)(*own), mode="promise_in_bounds"), None

        def run(steps: int) -> jax.Array:
            if steps == count:
                return lax.scan(add, zeros, chunks)[0]
            numbers = jnp.arange(count + -count % steps, dtype=np.int32).reshape(steps, -1)
            return lax.scan(add_several, zeros, numbers)[0]

        return in_steps(run, count, math.prod(like.shape), 0)[:n]

    return each_part(of_part, blocks.slices, blocks.others, values).sum(0)
