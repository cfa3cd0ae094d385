"""Sums over the other entries of a sparse tensor that share a fibre with each one.

Scattered noise has few such neighbours and a component has many, so these sums tell them apart.
Fibres are known by a hash, which needs no sorting. Now and then a stranger is counted too.
"""

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax.multilinear.modes import without
from kfjlt_jax.multilinear.sorting import hashes

_BUCKETS_PER_ENTRY = 4


def neighbour_sums(indices: jax.Array, terms: jax.Array, mode: int) -> jax.Array:
    """For each entry, the sum of the `terms` `(nnz, ...)` of the others in its fibre of `mode`."""
    count = min(_BUCKETS_PER_ENTRY * len(indices) + 1, 2**31 - 1)
    others = indices[:, np.array(without(range(indices.shape[1]), mode))]
    buckets = (hashes(others) % np.uint32(count)).astype(np.int32)
    sums = jnp.zeros_like(terms, shape=(count, *terms.shape[1:])).at[buckets].add(terms)
    return sums[buckets] - terms
