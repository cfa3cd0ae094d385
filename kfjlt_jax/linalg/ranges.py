"""The randomised range finder, and the low-rank approximation built on it."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax._jax.promotion import dot, promoting
from kfjlt_jax._numerics import adjoint, matmul
from kfjlt_jax.inputs.arrays import as_array
from kfjlt_jax.linalg.checks import check_finite, check_sketch
from kfjlt_jax.linalg.factorisations import SVD, orthonormal_basis, svd
from kfjlt_jax.linalg.scaling import rescaled, shift
from kfjlt_jax.sketches.base import Sketch


def range_finder(S: Sketch, A: Any) -> jax.Array:
    """An orthonormal basis of `S(A)`, whose span nearly holds the columns of `A`.

    `A` has shape `(p, N)` or `(p, *S.in_shape)`, and the basis has shape `(p, min(p, m))`. It is
    complex if `S` or `A` is. Where `S(A)` has lower rank, arbitrary directions fill the basis.
    The cost is one sketch of each row and O(p·m²).

    >>> import kfjlt_jax as kf
    >>> range_finder(kf.trp(jax.random.key(0), (8, 8), 5), jnp.ones((20, 8, 8))).shape
    (20, 5)
    """
    check_sketch(S)
    basis = _range_finder(S, _checked_rows([S], A))
    check_finite(basis, "A")
    return basis


def low_rank(S: Sketch | Sequence[Sketch], A: Any) -> SVD:
    """The thin SVD `(U, s, Vh)` of QQᴴA, where Q is `range_finder(S, A)`.

    `A` has shape `(p, N)` or `(p, *S.in_shape)`. The results have shapes `(p, r)`, `(r,)` and
    `(r, N)` with r = min(p, m, N), and `s` descends. Given a list of sketches, this is the SVD of
    the mean of their projections (algorithm 1 of Sun, Guo, Tropp and Udell), and m is their total
    size. The cost is the sketches and O(p·N·m).

    At tied singular values the vectors have no derivative. Those of `U * s @ Vh`, of symmetric
    functions of `s` and of the subspaces that `U` spans are still right.

    >>> import kfjlt_jax as kf
    >>> U, s, Vh = low_rank(kf.trp(jax.random.key(0), (8, 8), 2), jnp.ones((4, 64)))
    >>> s.round(3).tolist()
    [16.0, 0.0]
    """
    sketches = tuple(S) if isinstance(S, list | tuple) else (S,)
    if not sketches:
        raise ValueError("S must hold at least one sketch, got none. Pass a sketch or a list.")
    for sketch in sketches:
        check_sketch(sketch)
    U, s, Vh = _low_rank(sketches, _checked_rows(sketches, A))
    check_finite(s, "A")
    return U, s, Vh


def _checked_rows(sketches: Sequence[Any], A: Any) -> jax.Array:
    A = as_array(A, "A")
    for S in sketches:
        size = math.prod(S.in_shape)
        if A.shape[1:] not in ((size,), S.in_shape) or not A.size:
            raise ValueError(
                f"A must have shape (p, {size}) or p followed by {S.in_shape}, with p ≥ 1, got "
                f"{A.shape}. The sketch shortens the rows of A: make it with shape=A.shape[1:]."
            )
    return A


@bounded_jit
def _range_finder(S: Sketch, A: jax.Array) -> jax.Array:
    return on_auto_axes(_basis, _sketched_rows(S, A))


def _sketched_rows(S: Sketch, A: jax.Array) -> jax.Array:
    # S(A) would take a flat A for one tensor, if that were the sketch's shape.
    return S(A) if A.shape[1:] == S.in_shape else (S @ A.T).T


def _basis(sample: jax.Array) -> jax.Array:
    # Scaling the columns leaves the basis as it is.
    return orthonormal_basis(rescaled(sample.reshape(len(sample), -1), axis=0)[0])


@bounded_jit
def _low_rank(sketches: tuple[Sketch, ...], A: jax.Array) -> SVD:
    return on_auto_axes(_projected_svd, [_range_finder(S, A) for S in sketches], A)


def _projected_svd(parts: Sequence[jax.Array], A: jax.Array) -> SVD:
    """The SVD of the mean of the projections of `A` on these orthonormal bases."""
    bases = promoting(jnp.concatenate)(parts, axis=1)
    basis = bases if len(parts) == 1 else orthonormal_basis(bases)
    small, lost = rescaled(dot(adjoint(basis), A.reshape(len(A), -1)))
    if len(parts) > 1:
        # The mean projector is bases·basesᴴ/T. Apply it in the coordinates of the joint basis.
        overlap = matmul(adjoint(basis), bases)
        small = matmul(matmul(overlap, adjoint(overlap)) / len(parts), small)
    u, s, vh = svd(small)
    return matmul(basis, u), shift(s, lost), vh
