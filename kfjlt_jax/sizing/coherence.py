"""Leverage scores and coherence: how unevenly a subspace is spread."""

from typing import Any

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.placement import jit_on_auto_axes
from kfjlt_jax._jax.promotion import norms, ratio, times
from kfjlt_jax._numerics import adjoint, matmul
from kfjlt_jax.inputs.arrays import as_array
from kfjlt_jax.inputs.checks import check_fits
from kfjlt_jax.linalg.checks import check_finite
from kfjlt_jax.linalg.scaling import rescaled_factors
from kfjlt_jax.structured import KhatriRao, checked_cp, checked_khatri_rao
from kfjlt_jax.transforms.leverage import row_leverage


def leverage_scores(A: Any) -> jax.Array:
    """The squared row norms `(N,)` of an orthonormal basis of the columns of `A`.

    `A` is an array `(N, R)` or a `KhatriRao`, which is formed: its exact scores have no Kronecker
    structure. They lie in [0, 1] and add up to the rank. The cost is O(N·R²).

    >>> leverage_scores([[1, 0], [0, 1], [0, 1]]).round(3).tolist()
    [1.0, 0.5, 0.5]
    """
    scores = _leverage_scores(_checked_matrix(A))
    check_finite(scores, "A")
    return scores


def coherence(A: Any) -> jax.Array:
    """The largest of `leverage_scores(A)`: from rank/N for an even spread, up to 1.

    Uniform sampling needs rows in proportion to it, which is why the KFJLT mixes first.
    """
    return leverage_scores(A).max()


def modewise_coherence(cp: Any) -> jax.Array:
    """The largest |cosine| between two columns of one factor of a `CP` or a `KhatriRao`.

    This is μ in definition 4 of Iwen, Needell, Rebrova and Zare. It is 0 at rank 1. The weights
    play no part, nor do zero columns. The cost is O(R²·Σ nₖ).

    >>> round(float(modewise_coherence((None, [[[1, 3], [0, 4]], jnp.eye(2)]))), 3)
    0.6
    """
    model = checked_khatri_rao(cp) if isinstance(cp, KhatriRao) else checked_cp(cp, "cp")
    largest = _largest_cosine(model.factors)
    check_finite(largest, "cp")
    return largest


def _checked_matrix(A: Any) -> jax.Array | KhatriRao:
    if isinstance(A, KhatriRao):
        A = checked_khatri_rao(A)
        shape = (*(len(f) for f in A.factors), A.factors[0].shape[1])
        fix = "Take each factor's scores: their Kronecker product bounds the exact ones above."
        check_fits(shape, A.factors[0].dtype, "The matrix behind exact leverage scores", fix, A)
        return A
    A = as_array(A, "A")
    if A.ndim != 2 or not A.size:
        raise ValueError(
            f"A must be a non-empty matrix (N, R), got shape {A.shape}. "
            "Make a vector one column, and map over a batch with jax.vmap."
        )
    return A


@jit_on_auto_axes
def _leverage_scores(A: jax.Array | KhatriRao) -> jax.Array:
    if isinstance(A, KhatriRao):
        A = KhatriRao(rescaled_factors(A.factors, axis=0)[0]).to_dense()
    return jnp.where(jnp.all(jnp.isfinite(A)), row_leverage(A), jnp.nan)


@jit_on_auto_axes
def _largest_cosine(factors: tuple[jax.Array, ...]) -> jax.Array:
    scaled, _ = rescaled_factors(factors, axis=0)
    units = [ratio(f, norms(f, axis=0)) for f in scaled]
    cosines = jnp.abs(jnp.stack([matmul(adjoint(u), u) for u in units]))
    return jnp.minimum(
        jnp.max(times(cosines, 1 - jnp.eye(cosines.shape[1], dtype=cosines.dtype))), 1
    )
