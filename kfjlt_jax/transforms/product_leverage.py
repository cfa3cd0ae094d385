"""Rows of a Khatri-Rao product, drawn by its own leverage scores without forming it.

The method is that of Bharadwaj, Malik, Murray, Grigori, Buluç and Demmel, arXiv 2301.12584. A row
a has the score Σ a_r ā_s P_rs, where P is the pseudoinverse of the product's Gram matrix. Let h
be the entrywise product of the factors' rows drawn so far. Summed over the modes still to come,
the score of a set of this mode's rows u is

    Σ h_r h̄_s M_rs (Σ u_r ū_s),     M = P ∘ (the later modes' sums of u_r ū_s).

So a tree that holds those sums for runs of rows leads to one row in a logarithmic number of steps.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.cpu import by_platform
from kfjlt_jax._jax.lapack import unbatched_on_cpu
from kfjlt_jax._jax.promotion import norms, over, product, ratio, times
from kfjlt_jax._jax.steps import in_steps, step_indices
from kfjlt_jax._numerics import adjoint, binary_scale, einsum, matmul, scrambled

# The first step chooses among this many nodes. One matrix product weighs them for all samples,
# in less time than two steps further down, where each sample fetches nodes of its own.
_TOP = 64
# Entries of scratch space for the samples that descend together on a CPU, to stay in cache.
_CHUNK = 2**18
_TICKETS = 2.0**31


class _Tree(NamedTuple):
    """A factor's rows in runs, and sums of u_r ū_s for r ≤ s over those runs.

    Node j is the sum of nodes 2j and 2j + 1, and node `len(runs) + i` is that of run i. The
    nodes from `top` to `2 * top` cover every run once, and those before them are not used.
    """

    runs: jax.Array  # (count, length, R)
    nodes: jax.Array  # (2 * count, R (R + 1) / 2)

    @property
    def top(self) -> int:
        return min(len(self.runs), _TOP)


@bounded_jit
def exact_rows(
    factors: Sequence[jax.Array], uniforms: jax.Array
) -> tuple[list[jax.Array], list[jax.Array]]:
    """Each mode's index `(m,)` of m rows, and the conditional chance `(m,)` that each index had.

    `factors[k]` is `(n_k, R)`, and `uniforms` holds `(d, m)` random uint32. The chances multiply
    to the probability with which the row was drawn, rounding included. That is its leverage score
    over the rank. The zero matrix is sampled uniformly, and NaN or infinity gives NaN chances.

    The cost is O(Σnₖ·R²), and O(R² log nₖ) for each index but those of the longest mode, plus
    one product of R × R matrices. Memory is O((Σnₖ + m)·R). There is no derivative.
    """
    factors = _unit_columns(lax.stop_gradient(list(factors)))
    # Every sample sees the same scores in the first mode, which makes that one cheap.
    first, *later = sorted(range(len(factors)), key=lambda k: -len(factors[k]))
    sums = [matmul(f.T, f.conj()) for f in factors]
    inverse = _pseudoinverse(product(sums)).conj()

    def metric(modes: Sequence[int]) -> jax.Array:
        return product([inverse, *(sums[k] for k in modes)])

    roots = jnp.sqrt(_scores(factors[first], metric(later)))[:, None]
    ones = jnp.ones((uniforms.shape[1], 1), roots.dtype)
    drawn = {first: _draw(roots, ones[:1], ones, uniforms[first])}
    history = factors[first][drawn[first][0]]
    for place, k in enumerate(later, 1):
        history = over(history, binary_scale(jnp.max(jnp.abs(history), axis=1, keepdims=True)))
        drawn[k] = _draw(factors[k], metric(later[place:]), history, uniforms[k])
        history *= factors[k][drawn[k][0]]
    finite = jnp.isfinite(product(sums)).all()
    rows, chances = zip(*(drawn[k] for k in range(len(factors))), strict=True)
    return list(rows), [jnp.where(finite, chance, jnp.nan) for chance in chances]


def _unit_columns(factors: Sequence[jax.Array]) -> list[jax.Array]:
    """Factors of a product with the same range, or with equal rows if the product is zero."""
    dtype = functools.reduce(np.promote_types, (f.dtype for f in factors))
    lengths = [norms(f, axis=0) for f in factors]
    zero = jnp.stack([length == 0 for length in lengths]).any(0).all()
    zero &= jnp.stack([jnp.isfinite(length) for length in lengths]).all()
    return [
        jnp.where(zero, len(f) ** -0.5, ratio(f, length)).astype(dtype)
        for f, length in zip(factors, lengths, strict=True)
    ]


def _pseudoinverse(gram: jax.Array) -> jax.Array:
    values, vectors = unbatched_on_cpu(lambda a: tuple(jnp.linalg.eigh(a)))(gram)
    # Rounding leaves eigenvalues of a few eps where zeros belong. Inverted, they would give
    # noise as much weight as a true direction has.
    null = values <= 32 * jnp.finfo(values.dtype).eps * values[-1]
    return matmul(times(vectors, jnp.where(null, 0, 1 / values)), adjoint(vectors))


def _scores(rows: jax.Array, metric: jax.Array) -> jax.Array:
    """Σ a_r ā_s M_rs for each row a. Only rounding could make it negative."""
    return jnp.abs(jnp.sum((matmul(rows, metric) * rows.conj()).real, axis=-1))


def _tree(factor: jax.Array) -> _Tree:
    n, rank = factor.shape
    # With runs of about R rows, the nodes take about as much memory as the factor.
    count = -(-n // max(rank // 2, 4))
    top = min(count, _TOP)
    count = -(-count // top) * top
    length = -(-n // count)
    runs = jnp.pad(factor, [(0, count * length - n), (0, 0)]).reshape(count, length, rank)
    r, s = np.triu_indices(rank)

    def add_runs(nodes: jax.Array, first: Any, size: int) -> jax.Array:
        some = lax.dynamic_slice_in_dim(runs, first, size)
        sums = einsum("cir,cis->crs", some, some.conj()).reshape(size, -1)[:, r * rank + s]
        return lax.dynamic_update_slice_in_dim(nodes, sums, count + first, 0)

    def add_pairs(nodes: jax.Array, first: Any, size: int) -> jax.Array:
        children = lax.dynamic_slice_in_dim(nodes, 2 * first, 2 * size)
        return lax.dynamic_update_slice_in_dim(nodes, children[::2] + children[1::2], first, 0)

    def in_cache(nodes: jax.Array) -> jax.Array:
        """`top` nodes at a time, which also keeps the loops rolled."""
        steps = count // top
        nodes = lax.fori_loop(0, steps, lambda i, x: add_runs(x, top * i, top), nodes)
        return lax.fori_loop(1, steps, lambda i, x: add_pairs(x, count - top * i, top), nodes)

    def by_levels(nodes: jax.Array) -> jax.Array:
        nodes, end = add_runs(nodes, 0, count), count
        while end > top:
            first = max(top, -(-end // 2))
            nodes, end = add_pairs(nodes, first, end - first), first
        return nodes

    nodes = jnp.zeros_like(runs, shape=(2 * count, len(r)))
    if count == top:
        return _Tree(runs, by_levels(nodes))
    return _Tree(runs, by_platform(nodes, cpu=in_cache, accelerator=by_levels))


def _draw(
    factor: jax.Array, metric: jax.Array, history: jax.Array, words: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For each row h of `history`, a row u of `factor` by the scores of h ∘ u, and its chance."""
    tree, (m, rank) = _tree(factor), history.shape
    descend = jax.vmap(functools.partial(_descend, tree, metric))

    def run(steps: int) -> tuple[jax.Array, jax.Array]:
        rows, chances = lax.map(lambda i: descend(history[i], words[i]), step_indices(m, steps))
        return rows.ravel()[:m], chances.ravel()[:m]

    rows, chances = in_steps(run, m, rank**2 + _TOP, _CHUNK)
    # Where rounding has left a sample nothing but zeros to choose from, it may be in the padding.
    return jnp.minimum(rows, len(factor) - 1), chances


def _descend(
    tree: _Tree, metric: jax.Array, h: jax.Array, word: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One sample's way from the top of the tree to a row."""
    (count, length, rank), top = tree.runs.shape, tree.top
    r, s = np.triu_indices(rank)
    query = h[r] * h[s].conj() * times(metric[r, s], np.where(r == s, 1, 2).astype(np.int8))

    def step(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        node, chance, word = state
        children = tree.nodes.reshape(count, 2, -1)[jnp.minimum(node, count - 1)]
        side, share = _choose(jnp.sum((children * query[None]).real, axis=1), word)
        inner = node < count  # the runs lie at two depths
        chance = jnp.where(inner, chance * share, chance)
        return jnp.where(inner, 2 * node + side, node), chance, _next_word(word)

    node, chance = _choose(matmul(tree.nodes[top : 2 * top], query).real, word)
    state = (top + node, chance, _next_word(word))
    if count > top:
        state = lax.fori_loop(0, math.ceil(math.log2(count / top)), step, state)
    node, chance, word = state
    row, share = _choose(_scores(tree.runs[node - count] * h[None], metric), word)
    return (node - count) * length + row, chance * share


def _choose(scores: jax.Array, word: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An index drawn in proportion to a few `scores`, and the chance that it had.

    Each gets a whole number of tickets, so the chance is exact and a zero is never drawn.
    """
    scores = jnp.abs(scores)
    shares = jnp.nan_to_num(scores / jnp.sum(scores))
    tickets = jnp.ceil(shares * _TICKETS).astype(np.uint32)
    # The largest makes up the total. Unsigned arithmetic wraps, so this may also subtract.
    spare = np.uint32(_TICKETS) - jnp.sum(tickets, dtype=np.uint32)
    largest = lax.argmax(tickets, 0, np.int32) == jnp.arange(len(scores), dtype=np.int32)
    tickets += jnp.where(largest, spare, 0)
    index = jnp.sum(jnp.cumsum(tickets, dtype=np.uint32) <= word >> 1, dtype=np.int32)
    return index, tickets[index].astype(scores.dtype) / _TICKETS


def _next_word(word: jax.Array) -> jax.Array:
    """A permutation of the 32-bit words that leaves no pattern."""
    return scrambled(word + np.uint32(0x9E3779B9))
