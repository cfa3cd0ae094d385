"""Sketched least squares."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.lapack import triangular_factor
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax._jax.promotion import dot, times
from kfjlt_jax._numerics import adjoint, safe_sqrt
from kfjlt_jax.inputs.arrays import as_array, real_dtype, working_dtype
from kfjlt_jax.inputs.checks import as_penalty
from kfjlt_jax.linalg.checks import check_finite, check_sketch
from kfjlt_jax.linalg.factorisations import numerical_rank, pseudoinverse
from kfjlt_jax.linalg.scaling import (
    exponent,
    or_zero,
    rescaled,
    rescaled_cp,
    rescaled_factors,
    shift,
)
from kfjlt_jax.models import is_cp
from kfjlt_jax.sketches.base import Sketch
from kfjlt_jax.structured import CP, KhatriRao, Kron, checked_cp, checked_khatri_rao, checked_kron

Operand = jax.Array | KhatriRao | CP


def lstsq(S: Sketch, A: Any, b: Any, *, l2: Any = 0.0) -> jax.Array:
    """The x that minimises ‖S(Ax − b)‖² + l2·‖x‖².

    `A` is an array `(N, R)` or a `KhatriRao`. `b` is an array `(N,)`, a tensor of `S.in_shape`,
    one `Kron` or a `CP`, and x has shape `(R,)`; or it is an array `(N, k)` or a `KhatriRao`, and
    x has shape `(R, k)`. x is real when `A` and `b` are, even if `S` is complex.

    At deficient rank x is the minimiser of least norm. If the columns' scales differ by more
    than the precision can hold, that norm is taken with them made equal. The cost is the two
    sketches and O((m + R)·R·(R + k)).

    >>> import kfjlt_jax as kf
    >>> A = kf.KhatriRao([jnp.eye(8, 2) + 1] * 3)
    >>> S = kf.kfjlt(jax.random.key(0), (8, 8, 8), 32)
    >>> lstsq(S, A, kf.CP([2, -1], A.factors)).round(3).tolist()
    [2.0, -1.0]
    """
    check_sketch(S)
    A, b, penalty = _checked_matrix(S, A), _checked_target(S, b), as_penalty(l2)
    if not isinstance(l2, jax.core.Tracer) and float(jax.device_get(l2)) == 0:
        _check_rows(S, A, b)
    x = _lstsq(S, A, b, penalty)
    check_finite(x, "A, b or l2")
    return x


def _checked_matrix(S: Sketch, A: Any) -> jax.Array | KhatriRao:
    if isinstance(A, KhatriRao):
        return checked_khatri_rao(A)
    if is_cp(A):
        raise TypeError("A cannot be a CP. To fit its weights, pass kf.KhatriRao(A.factors).")
    A, size = as_array(A, "A"), math.prod(S.in_shape)
    if A.ndim != 2 or len(A) != size or not A.size:
        raise ValueError(
            f"A must have shape ({size}, R) with R ≥ 1, got {A.shape}. "
            "Give it one row for each entry that the sketch takes, and one column for each unknown."
        )
    return A


def _checked_target(S: Sketch, b: Any) -> Operand:
    if isinstance(b, Kron):
        factors = checked_kron(b).factors
        if any(f.ndim > 1 for f in factors):
            raise ValueError(
                f"b must be one Kron, got a batch with shapes {[f.shape for f in factors]}. "
                "Put several right-hand sides in the columns of a KhatriRao."
            )
        b = CP(None, [f[:, None] for f in factors])
    if isinstance(b, KhatriRao):
        return checked_khatri_rao(b)
    if is_cp(b):
        return checked_cp(b, "b")
    b, size = as_array(b, "b"), math.prod(S.in_shape)
    if b.shape != S.in_shape and (b.ndim not in (1, 2) or len(b) != size or not b.size):
        raise ValueError(
            f"b must have shape ({size},), ({size}, k) or {S.in_shape}, got {b.shape}. "
            "Put several right-hand sides in the columns."
        )
    return b


def _is_real(*operands: Any) -> bool:
    return not any(map(jnp.iscomplexobj, jax.tree.leaves(operands)))


def _check_rows(S: Sketch, A: jax.Array | KhatriRao, b: Operand) -> None:
    rows, unknowns = math.prod(S.out_shape), jax.tree.leaves(A)[0].shape[1]
    if rows < unknowns and _is_real(A, b) and not _is_real(jax.eval_shape(_sketched, S, A)):
        rows *= 2  # a complex equation in real unknowns is two equations
    if rows < unknowns:
        raise ValueError(
            f"The sketch must have at least as many rows as A has columns ({unknowns}), got "
            f"{rows}. Make a larger sketch, of several rows for each unknown, or pass l2 > 0."
        )


@bounded_jit
def _lstsq(S: Sketch, A: Operand, b: Operand, l2: jax.Array) -> jax.Array:
    precision = real_dtype(working_dtype(*(x.dtype for x in jax.tree.leaves((A, b)))))
    A, b = jax.tree.map(lambda x: x.astype(working_dtype(x.dtype, precision)), (A, b))
    is_tensor = isinstance(b, jax.Array) and b.shape == S.in_shape
    SA, a_lost = _sketched(S, A)
    Sb, b_lost = (S(b).ravel(), 0) if is_tensor else _sketched(S, b)
    if _is_real(A, b) and not _is_real(SA):
        SA, Sb = (jnp.concatenate([y.real, y.imag]) for y in (SA, Sb))
    rows, unknowns = SA.shape
    x = on_auto_axes(_solve, SA, a_lost, Sb.reshape(rows, -1), b_lost, l2.astype(precision))
    # A traced l2 escapes the checks, and must not give a plausible answer.
    valid = l2 > 0 if rows < unknowns else l2 >= 0
    return jnp.where(valid, x, jnp.nan).reshape(unknowns, *Sb.shape[1:])


def _sketched(S: Sketch, x: Operand) -> tuple[jax.Array, jax.Array | int]:
    """`(y, e)` with S·x = y·2ᵉ, column by column."""
    if isinstance(x, CP):
        x, lost = rescaled_cp(x)
        return dot(S @ KhatriRao(x.factors), x.weights), lost
    if isinstance(x, KhatriRao):
        factors, lost = rescaled_factors(x.factors, axis=0)
        return S @ KhatriRao(factors), lost
    return S @ x, 0


def _solve(
    a: jax.Array, a_lost: jax.Array | int, b: jax.Array, b_lost: jax.Array | int, l2: jax.Array
) -> jax.Array:
    """Ridge regression of b·2^b_lost on a·2^a_lost, carried out at scales near 1."""
    sizes = jnp.maximum(exponent(a, axis=0) + a_lost, exponent(safe_sqrt(l2)[None]))
    own = or_zero(sizes)
    scaled = _stacked(shift(a, a_lost - own), shift(l2, -2 * own))
    units = _column_units(lax.stop_gradient(scaled), own, or_zero(sizes.max()))
    b, b_units = rescaled(b, axis=0)
    y = _ridge(shift(a, a_lost - units), b, shift(l2, -2 * units))
    return shift(y, (b_lost + b_units)[None] - units[:, None])


def _column_units(scaled: jax.Array, own: jax.Array, common: jax.Array) -> jax.Array:
    """Each column's own exponent, or one for all where that gives the solution of least norm.

    With one scale for all, a column in small units could pass for rounding error and be dropped.
    """
    r = triangular_factor(scaled)
    rank, common_rank = jax.vmap(numerical_rank)(jnp.stack([r, shift(r, own - common)]))
    return jnp.where((rank < len(own)) & (common_rank == rank), common, own)


def _stacked(a: jax.Array, penalties: jax.Array) -> jax.Array:
    # With the ridge's rows first, Householder reflections stay accurate when they dwarf `a`.
    return jnp.concatenate([jnp.diag(safe_sqrt(penalties)).astype(a.dtype), a])


def _ridge(a: jax.Array, b: jax.Array, penalties: jax.Array) -> jax.Array:
    """Minimise ‖ay − b‖² + Σⱼ penalties[j]·|yⱼ|², without squaring the condition number."""
    inverse = pseudoinverse(_stacked(a, penalties))
    solver = inverse[:, len(penalties) :]
    y = dot(solver, b)
    # Newton steps repair the rounding of an explicit inverse. They also carry the first and
    # second derivatives in l2 at 0, which the square root above loses.
    for _ in range(2):
        pull = dot(inverse, dot(adjoint(inverse), times(penalties[:, None], y)))
        y += dot(solver, b.astype(y.dtype) - dot(a, y)) - pull
    return y
