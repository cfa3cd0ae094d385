"""Orthonormal bases for the strongest directions of each mode.

A basis is rows `(p, n)`, and all modes' are found together as a stack. Everything here but the
principal directions is smooth where the data has fewer than p directions, which an SVD or a QR
factorisation is not.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax import lapack
from kfjlt_jax._jax.loop import any_in_batch
from kfjlt_jax._numerics import (
    adjoint,
    contract,
    diagonal,
    gram_of,
    matmul,
    plus_diagonal,
    row_squares,
    scaled,
)
from kfjlt_jax.multilinear.cholesky import inverse_cholesky
from kfjlt_jax.multilinear.modes import Factors, padded, stack, unstack

_POWER_STEPS = 3
# Each round of Cholesky QR divides the condition number by about one over the precision's root.
_CHOLESKY_ROUNDS = 3
# In roundings: a direction weaker than this is no longer told from noise.
_FAINT = 100


def along(rows: jax.Array, basis: jax.Array) -> jax.Array:
    """The coordinates `(m, p)` of `rows` in `basis`."""
    return contract(rows, basis.conj(), (1,), (1,))


def orthonormal(rows: jax.Array, rounds: int = _CHOLESKY_ROUNDS) -> jax.Array:
    """A basis for independent `rows`, in their order."""
    info = jnp.finfo(rows.dtype)
    shift = 8 * rows.shape[-2] * float(info.eps)

    def improve(rows: jax.Array, _: None) -> tuple[jax.Array, None]:
        gram = gram_of(rows).conj()
        scale = lax.rsqrt(diagonal(gram) + float(info.tiny) ** 0.5)[..., None, :]
        cosines = plus_diagonal(scaled(gram, scale * scale.mT), shift)
        return matmul(scaled(inverse_cholesky(cosines / (1 + shift)), scale), rows), None

    return lax.scan(improve, rows, length=rounds)[0]


def turned(rows: jax.Array, pulled: jax.Array) -> jax.Array:
    """Independent rows along those that a power step has `pulled` from these `rows`."""
    info = jnp.finfo(rows.dtype)
    faint, squares = _FAINT * float(info.eps), row_squares(pulled)[..., None]
    floor = faint**2 * squares.max(-2, keepdims=True) + float(info.tiny) ** 0.5
    # A trace of the old row stands in where the data has no direction left to give.
    return scaled(pulled, lax.rsqrt(squares + floor)) + faint * rows


def principal(matrix: jax.Array, careful: jax.Array | bool) -> tuple[jax.Array, jax.Array]:
    """The squared singular values of a wide `matrix`, descending, and its left vectors as a basis.

    Only square matrices go to LAPACK, whose threads would fight XLA's over a wide one. Directions
    are sorted as far as their energies differ by a rounding of the largest. To be `careful` takes
    three times as long: the Gram matrix is factorised with a unit diagonal, so weak rows keep their
    digits beside strong ones.
    """
    gram = gram_of(matrix)
    gram = jnp.where(jnp.isfinite(gram), gram, 0)  # LAPACK is not to see NaN
    careful = careful if isinstance(careful, bool) else any_in_batch(careful)
    sizes = jnp.where(careful, jnp.sqrt(diagonal(gram) + float(jnp.finfo(gram.dtype).tiny)), 1)
    values, vectors = lapack.eigh(scaled(scaled(gram, 1 / sizes[:, None]), 1 / sizes[None]))
    values = jnp.maximum(values, 0)

    def rescaled() -> tuple[jax.Array, jax.Array]:
        left, roots, _ = lapack.thin_svd(scaled(vectors, sizes[:, None] * jnp.sqrt(values)[None]))
        return roots**2, adjoint(left)

    return lax.cond(careful, rescaled, lambda: (values[::-1], adjoint(vectors)[::-1]))


def subspace_iteration(
    pull: Callable[[jax.Array], jax.Array], guess: jax.Array, moving: jax.Array
) -> jax.Array:
    """A basis near the strongest directions of the Gram matrix by which `pull` multiplies rows.

    `moving` has an entry for each power step, which marks the rows that the step may turn.
    """

    def power_step(rows: jax.Array, moving: jax.Array) -> tuple[jax.Array, None]:
        return orthonormal(jnp.where(moving, turned(rows, pull(rows)), rows)), None

    return lax.scan(power_step, guess, moving)[0]


@jax.jit
def _iterate(fibres: Factors, guess: jax.Array, moving: jax.Array) -> jax.Array:
    def pull(rows: jax.Array) -> jax.Array:
        pairs = zip(unstack(rows, tuple(f.shape[1] for f in fibres)), fibres, strict=True)
        return stack([matmul(along(own, f), f) for own, f in pairs])

    return subspace_iteration(pull, guess, moving)


def leading(
    fibres: Factors,
    guess: jax.Array,
    held: jax.Array | None = None,
    rough: jax.Array | bool = False,
) -> jax.Array:
    """For each mode a basis for the rows `held`, then for about the strongest of its `fibres`.

    This is subspace iteration from the random stack `guess`, and gives as many rows. Rows beyond
    a mode's length mean nothing, and `held` rows that are zero are not held. A `rough` basis takes
    one step, and keeps much of the guess's chance.
    """
    count, moving = guess.shape[1], jnp.ones((1, guess.shape[1], 1), bool)
    if held is not None:  # a trace of the guess keeps equal rows apart
        moving = padded(row_squares(held[:1]), count)[..., None] == 0
        faint = _FAINT * float(jnp.finfo(guess.dtype).eps)
        guess = jnp.where(moving, guess, padded(held, count, 1) + faint * guess)
    taken = (np.arange(_POWER_STEPS) == 0) | ~jnp.asarray(rough)
    return _iterate(fibres, guess, taken[:, None, None, None] & moving[None])
