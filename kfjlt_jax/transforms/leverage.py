"""Leverage scores of a dense matrix, and rows drawn in proportion to them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.cpu import searched
from kfjlt_jax._jax.lapack import unbatched_on_cpu
from kfjlt_jax._jax.promotion import norms, over, ratio, times
from kfjlt_jax._numerics import abs2, binary_scale, matmul
from kfjlt_jax.transforms.sampling import draw_until


@bounded_jit
def row_leverage(A: jax.Array) -> jax.Array:
    """The diagonal `(n,)` of the projector on the range of `A` `(n, R)`, in O(nR²).

    The scores sum to the numerical rank, whatever the columns' scales, and a zero row scores
    exactly 0. The derivative is finite everywhere, and exact at full rank.
    """
    A = over(A, binary_scale(jnp.max(jnp.abs(lax.stop_gradient(A)), axis=0)))
    A = ratio(A, norms(lax.stop_gradient(A), axis=0))
    _, s, Vh = jnp.linalg.svd(lax.stop_gradient(A), full_matrices=False)
    # Rounding in sums of n terms leaves singular values of about this size where zeros belong.
    noise = s[0] * jnp.finfo(s.dtype).eps * (math.sqrt(A.shape[0]) + A.shape[1] + 8)
    null = s <= noise
    # Any change of basis keeps the range, so this one can be a constant: the SVD, whose
    # derivative is infinite at repeated singular values, is never differentiated.
    B = matmul(A, times(Vh.conj().T, jnp.where(null, 0, 1 / s)))
    L = jnp.linalg.cholesky(matmul(B.conj().T, B) + jnp.diag(null.astype(B.dtype)))
    return jnp.sum(abs2(solve_triangular(L, B.conj().T, lower=True)), axis=0)


def leverage_probabilities(A: jax.Array) -> jax.Array:
    """Row probabilities `(n,)` without a derivative. They are uniform for the zero matrix."""
    scores = unbatched_on_cpu(row_leverage)(lax.stop_gradient(A))
    scores = jnp.where(jnp.all(scores == 0), 1, scores)
    return scores / jnp.sum(scores)


def weighted_rows(key: jax.Array, p: jax.Array, m: int) -> tuple[jax.Array, jax.Array]:
    """`m` independent draws from the probabilities `p`, and the chance that each one had.

    Each row gets a whole number of tickets. Their running sum is exact, unlike that of floats,
    so a row of probability zero is never drawn. The chances are NaN if `p` is not finite.
    """
    # The margin keeps the sum of the rounded counts within 32 bits.
    tickets = jnp.round(p * (0.99 * 2**32 - len(p)))
    ends = jnp.cumsum(jnp.nan_to_num(tickets).astype(np.uint32), dtype=np.uint32)
    drawn = draw_until(key, (m,), lambda ticket: ticket > ends[-1] - 1)
    rows = searched(ends, drawn, "right")
    return rows, tickets[rows] / jnp.sum(tickets)
