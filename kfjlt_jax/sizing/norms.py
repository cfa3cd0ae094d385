"""Norms of structured inputs, from their factors."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.lapack import triangular_factor
from kfjlt_jax._jax.promotion import product
from kfjlt_jax._numerics import abs2, matmul
from kfjlt_jax.linalg.factorisations import hermitian
from kfjlt_jax.structured import CP, Kron


def kron_squared_norms(x: Kron) -> jax.Array:
    """‖x‖² for each vector of the batch, in O(Σ nₖ)."""
    return product(abs2(f).sum(-1) for f in x.factors)


def cp_squared_norm(cp: CP) -> jax.Array:
    """‖cp‖² in O(R²·Σ nₖ), or O(R⁴·d) more where its components nearly cancel."""
    gram = product(matmul(hermitian(f), f) for f in cp.factors)
    terms = cp.weights.conj()[:, None] * gram * cp.weights[None]
    total = terms.sum().real
    # The Gram formula loses twice the digits that the components do: for the difference of two
    # close vectors it gives noise. Its derivative is sound, so only the value is replaced.
    fixed, value, gross = lax.stop_gradient((cp, total, jnp.abs(terms).sum()))
    value = lax.cond(value < gross / 100, lambda: _orthogonalised(fixed), lambda: value)
    return value + (total - lax.stop_gradient(total))


def _orthogonalised(cp: CP) -> jax.Array:
    """‖cp‖² through the triangular factor of its Khatri-Rao matrix, a block of rows at a time."""
    rank = len(cp.weights)

    def triangle(blocks: Sequence[jax.Array]) -> jax.Array:
        return triangular_factor(jnp.concatenate(blocks))

    # Inside `shard_map` the scan's state must say from the start which devices it varies over.
    zeros = jnp.zeros_like(sum(f[0] for f in cp.factors), shape=(rank, rank))

    def add_mode(so_far: jax.Array, factor: jax.Array) -> tuple[jax.Array, None]:
        return lax.scan(lambda r, row: (triangle([r, so_far * row[None]]), None), zeros, factor)

    factors = jnp.stack([triangle([f, zeros]) for f in cp.factors])
    whole, _ = lax.scan(add_mode, factors[0], factors[1:])
    return abs2(matmul(whole, cp.weights)).sum()
