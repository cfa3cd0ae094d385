"""The sketch of a sparse tensor: the sum of the columns that its entries pick, a few at a time."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.promotion import dot, times
from kfjlt_jax._jax.steps import fold_in_steps
from kfjlt_jax.sparse import Sparse

# From an index `(c,)` for each mode to those columns of a sketch, as rows `(c, m)`.
Columns = Callable[[Sequence[jax.Array]], jax.Array]

# Entries of the columns that exist at once on a CPU: as many as stay in a core's cache.
_CHUNK = 2**17


def split_indices(x: Sparse, order: int) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
    """The entries' indices along each batch axis, and along each of the last `order` modes."""
    indices = tuple(x.indices.T)
    return indices[:-order], indices[-order:]


def flat_index(indices: Sequence[jax.Array], shape: Sequence[int]) -> jax.Array:
    """The position in C order of an index for each mode. The product of `shape` is below 2³¹."""
    return jnp.asarray(sum(i * math.prod(shape[k + 1 :]) for k, i in enumerate(indices)))


def reshaped(x: Sparse, order: int, shape: Sequence[int]) -> Sparse:
    """`x` with `shape` for its last `order` modes. If that is a change, N must be below 2³¹."""
    if x.shape[-order:] == tuple(shape):
        return x
    batch, modes = split_indices(x, order)
    flat = flat_index(modes, x.shape[-order:])
    digits = [flat // math.prod(shape[k + 1 :]) % n for k, n in enumerate(shape)]
    indices = jnp.stack([*batch, *digits], axis=1)
    return Sparse.tree_unflatten((*x.shape[:-order], *shape), (indices, x.values))


def looked_up(table: jax.Array) -> Columns:
    """The columns that `table` `(n_1, ..., n_d, m)` holds."""
    return lambda indices: table.at[*indices].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def add_columns(x: Sparse, order: int, columns: Columns, width: int) -> jax.Array:
    """Σ value · column for each tensor of a batch, `(..., m)`. Making one column takes `width`."""
    batch = x.shape[:-order]

    @jax.checkpoint  # or a gradient would store every column
    def terms(indices: Sequence[jax.Array], values: jax.Array) -> jax.Array:
        return times(values[:, None], columns(indices)) if batch else dot(values, columns(indices))

    def add(total: jax.Array, chunk: tuple) -> jax.Array:
        (places, indices), values = chunk
        return _add_at(total, places, terms(indices, values))

    like = jax.eval_shape(terms, split_indices(x, order)[1], x.values)
    zeros = jnp.zeros((*batch, like.shape[-1]), like.dtype)
    return fold_in_steps(add, zeros, (split_indices(x, order), x.values), width, _CHUNK)


def add_hashed(x: Sparse, order: int, buckets: jax.Array, signs: jax.Array, m: int) -> jax.Array:
    """`add_columns`, where each entry's column holds only its sign, in its bucket."""
    total = jnp.zeros((*x.shape[:-order], m), x.values.dtype)
    return _add_at(total, (*split_indices(x, order)[0], buckets), times(x.values, signs))


def _add_at(total: jax.Array, places: Sequence[jax.Array], terms: jax.Array) -> jax.Array:
    if not places:
        return total + terms
    return total.at[*places].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
