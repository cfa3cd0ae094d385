"""Products of a tensor with rows that are made a few at a time, so that no m × N matrix exists."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.export import least_size
from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._jax.promotion import promoting
from kfjlt_jax._jax.steps import fewest_steps, in_steps, step_indices
from kfjlt_jax._numerics import contract, einsum
from kfjlt_jax.kronecker import kron_rows
from kfjlt_jax.sketches.columns import add_columns, looked_up
from kfjlt_jax.sparse import Sparse

# Scratch space, in entries, that is always allowed. Beyond it the input's own size is the limit.
_SCRATCH = 2**21

Rows = Callable[[jax.Array], jax.Array]

_contract, _einsum = promoting(contract), promoting(einsum)


def contract_rows(
    x: jax.Array, rows: Rows, m: int, order: int, scratch: int | None = None
) -> jax.Array:
    """Inner products `(..., m)` of the last `order` axes of `x` with `rows(i)`, `(len(i), ...)`.

    Given `scratch`, the rows are asked for in equal runs of at most so many entries, or one by one
    if longer, on every platform.
    """

    def products(i: jax.Array) -> jax.Array:
        return _contract(x, rows(i), range(x.ndim - order, x.ndim), range(1, order + 1))

    return _in_chunks(products, m, math.prod(x.shape[-order:]), least_size(x.shape), scratch)


def contract_columns(
    A: jax.Array, rows: Rows, m: int, order: int, scratch: int | None = None
) -> jax.Array:
    """`contract_rows` for the columns of `A` `(n_1, ..., n_order, k)`: a matrix `(m, k)`."""

    def products(i: jax.Array) -> jax.Array:
        return _contract(rows(i), A, range(1, order + 1), range(order)).T

    return _in_chunks(products, m, math.prod(A.shape[:order]), least_size(A.shape), scratch).T


def contract_sparse_rows(
    x: Sparse, rows: Rows, m: int, order: int, scratch: int | None = None
) -> jax.Array:
    """`contract_rows` for a sparse `x`, which asks for the same runs given the same `scratch`."""

    def products(i: jax.Array) -> jax.Array:
        return add_columns(x, order, looked_up(jnp.moveaxis(rows(i), 0, -1)), len(i))

    return _in_chunks(products, m, math.prod(x.shape[-order:]), 0, scratch)


def contract_kron_rows(x: jax.Array, rows: Sequence[jax.Array], blocks: Sequence[int]) -> jax.Array:
    """Inner products `(..., m)` of `x` with Kronecker rows, given as matrices `(m, n_k)`.

    Modes are contracted one after another in O(m·N), the longest first. Mode k is cut into
    `blocks[k]` parts that are added last, so devices that hold them exchange only the result.
    """
    batch, m, rows = x.shape[: -len(rows)], len(rows[0]), replicated(rows, beside=x)
    groups = _merge_modes([r.shape[1] for r in rows], blocks)
    parts = [blocks[group[0]] for group in groups]
    lengths = [math.prod(rows[k].shape[1] for k in g) // blocks[g[0]] for g in groups]
    x = x.reshape(*batch, *(n for pair in zip(parts, lengths, strict=True) for n in pair))
    row_axis = 2 * len(groups)

    def products(i: jax.Array) -> jax.Array:
        y, axes = x, list(range(row_axis))
        for g in sorted(range(len(groups)), key=lambda g: -lengths[g]):
            factor = kron_rows([rows[k][i] for k in groups[g]]).reshape(-1, parts[g], lengths[g])
            kept = [a for a in axes if a not in (2 * g + 1, row_axis)] + [row_axis]
            y = _einsum(y, [..., *axes], factor, [row_axis, 2 * g, 2 * g + 1], [..., *kept])
            axes = kept
        return jnp.sum(y, axis=tuple(range(len(batch), y.ndim - 1)))

    size = least_size(x.shape)
    per_row = size // max(lengths) + sum(lengths)
    return _in_chunks(products, m, per_row, size)


def _merge_modes(shape: Sequence[int], blocks: Sequence[int]) -> list[list[int]]:
    """Runs of short, uncut modes. A product over a short mode does too little work per entry."""
    groups = [[0]]
    for k in range(1, len(shape)):
        short = math.prod(shape[j] for j in (*groups[-1], k)) <= max(1024, shape[k])
        if short and blocks[k] == blocks[k - 1] == 1:
            groups[-1].append(k)
        else:
            groups.append([k])
    return groups


def _in_chunks(f: Rows, m: int, width: int, size: int, scratch: int | None = None) -> jax.Array:
    """`f(arange(m))`, for `f` from `(c,)` to `(..., c)`, on an input of this `size`.

    Each row takes `width` entries of scratch space.
    """
    # Without the checkpoint a gradient would store every chunk's rows.
    f = jax.checkpoint(f)

    def run(steps: int) -> jax.Array:
        if steps == 1:
            return f(jnp.arange(m, dtype=np.int32))
        y = jnp.moveaxis(lax.map(f, step_indices(m, steps)), 0, -2)
        return y.reshape(*y.shape[:-2], math.prod(y.shape[-2:]))[..., :m]

    if scratch:
        return run(fewest_steps(m, scratch // width))
    return in_steps(run, m, width, max(_SCRATCH, size))
