"""Moves between the two layouts of a batch: vectors along the last axis, or a matrix's columns.

Fused with arithmetic, a transpose reads one entry from each cache line and takes several times as
long as it does alone. So these store their results.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.cpu import computed_once


def stored(x: jax.Array) -> jax.Array:
    """`x`, written to memory in C order before it is used."""
    return computed_once(x) if x.size else x


def as_vectors(columns: jax.Array) -> jax.Array:
    """`(..., k)` to `(k, ...)`."""
    return stored(jnp.moveaxis(columns, -1, 0))


def as_columns(vectors: jax.Array) -> jax.Array:
    """`(k, ...)` to `(..., k)`."""
    return stored(jnp.moveaxis(vectors, 0, -1))


def on_vectors(f: Callable[[jax.Array], jax.Array], columns: jax.Array) -> jax.Array:
    """A map of vectors, applied to `columns`."""
    return as_columns(f(as_vectors(columns)))


def per_row(values: jax.Array, columns: bool) -> jax.Array:
    """One value for each position of a vector, shaped to broadcast against a batch."""
    return values[..., None] if columns else values
