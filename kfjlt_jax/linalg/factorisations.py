"""Dense factorisations whose derivatives stay finite at repeated and zero singular values.

JAX's own rules for `qr` and `svd` divide by zero there. These follow the matrices of the same
numerical rank. Each rule calls its own function, so higher derivatives work too.
"""

import jax
import jax.numpy as jnp

from kfjlt_jax._jax import lapack as lapack
from kfjlt_jax._jax.promotion import over, product, times
from kfjlt_jax._numerics import adjoint, eigenvector_turn, matmul, safe_divide

SVD = tuple[jax.Array, jax.Array, jax.Array]


def rank_tolerance(a: jax.Array) -> float:
    """Singular values below this fraction of the largest are rounding errors.

    NumPy's default grows with the number of rows, and would discard real directions of a tall
    float32 matrix at condition number 10⁴.
    """
    return float(jnp.finfo(a.dtype).eps) * (8 + min(a.shape) ** 0.5)


def _finite_or_zero(a: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A matrix that is safe for LAPACK's iterations, and 1 or NaN to multiply the results by."""
    finite = jnp.all(jnp.isfinite(a))
    return jnp.where(finite, a, 0), jnp.where(finite, 1, jnp.nan).astype(a.real.dtype)


def numerical_rank(a: jax.Array) -> jax.Array:
    """The number of singular values above rounding error."""
    s = lapack.singular_values(_finite_or_zero(a)[0])
    return jnp.sum(s > rank_tolerance(a) * s[0])


@jax.custom_jvp
def pseudoinverse(a: jax.Array) -> jax.Array:
    """The pseudoinverse at the numerical rank."""
    u, s, vh = _svd(a)
    return matmul(times(adjoint(vh), _reciprocals(s, rank_tolerance(a) * s[0])), adjoint(u))


def _reciprocals(s: jax.Array, floor: jax.Array) -> jax.Array:
    return safe_divide(jnp.ones_like(s), jnp.where(s <= floor, 0, s))


@pseudoinverse.defjvp
def _pseudoinverse_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Golub and Pereyra's formula, ordered so that a tall `a` needs no large square product."""
    (a,), (da,) = primals, tangents
    p = pseudoinverse(a)
    moved = matmul(p, da)
    columns = matmul(matmul(p, adjoint(p)), adjoint(da))
    rows = matmul(adjoint(moved), p)
    return p, columns + rows - matmul(moved + matmul(columns, a), p) - matmul(matmul(p, a), rows)


@jax.custom_jvp
def orthonormal_basis(y: jax.Array) -> jax.Array:
    """min(p, m) orthonormal columns whose span holds the columns of `y`, of shape `(p, m)`."""
    if y.shape[1] >= y.shape[0]:
        return times(_finite_or_zero(y)[1], jnp.eye(len(y), dtype=y.dtype))
    q, r = lapack.qr(y)
    # Householder's signs jump as y moves. With a positive diagonal in r, q is smooth.
    return product([q, jnp.where(jnp.diagonal(r).real < 0, -1, 1), _finite_or_zero(y)[1]])


@orthonormal_basis.defjvp
def _orthonormal_basis_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (y,), (dy,) = primals, tangents
    q = orthonormal_basis(y)
    if y.shape[1] >= y.shape[0]:
        return q, jnp.zeros_like(q)
    moved = matmul(dy, pseudoinverse(matmul(adjoint(q), y)))
    inside = matmul(adjoint(q), moved)
    # The turn within the span is the skew matrix that keeps r triangular, with a real diagonal.
    lower = jnp.tril(inside, -1) + jnp.diag(jnp.diagonal(inside)) / 2
    return q, moved + matmul(q, lower - adjoint(lower) - inside)


def svd(a: jax.Array) -> SVD:
    """The thin SVD, with the largest entry of each left vector real and positive.

    Fixing the phases makes the vectors a function of `a`, the same on every backend.
    """
    u, s, vh = _svd(a)
    largest = jnp.take_along_axis(u, jnp.argmax(jnp.abs(u), axis=0)[None], axis=0)
    phase = over(largest, jnp.abs(largest))
    return u * phase.conj(), s, phase.T * vh


@jax.custom_jvp
def _svd(a: jax.Array) -> SVD:
    a, flag = _finite_or_zero(a)
    if a.shape[0] >= a.shape[1]:
        u, s, vh = lapack.thin_svd(a)
        return times(flag, u), flag * s, times(flag, vh)
    v, s, ut = lapack.thin_svd(a.T)  # LAPACK is faster on tall matrices
    return times(flag, ut.T), flag * s, times(flag, v.T)


@_svd.defjvp
def _svd_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[SVD, SVD]:
    (a,), (da,) = primals, tangents
    u, s, vh = _svd(a)
    floor = rank_tolerance(a) * s[0]
    inverse = _reciprocals(s, floor)
    left = matmul(adjoint(u), da)
    core = matmul(left, adjoint(vh))
    ds = jnp.diagonal(core).real

    gap, total = s[None] - s[:, None], s[None] + s[:, None]
    tied = jnp.abs(gap) <= floor + float(jnp.finfo(s.dtype).eps) ** (2 / 3) * total
    turn = eigenvector_turn(times(core, s), gap * total, tied)
    du = matmul(u, turn)
    if a.shape[0] > a.shape[1]:
        du += times(matmul(da, adjoint(vh)) - matmul(u, core), inverse)
    # vh takes whatever remains, which keeps the derivative of u·s·vh right at ties too.
    dvh = times(inverse[:, None], left - matmul(times(turn, s) + jnp.diag(ds).astype(a.dtype), vh))
    return (u, s, vh), (du, ds, dvh)
