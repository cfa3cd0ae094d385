"""Orthonormal bases for the strongest directions of a mode.

A basis is rows `(p, n)`. Everything here is smooth where the data has fewer than p directions,
which an SVD or a QR factorisation is not.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._numerics import diagonal, matmul, row_squares
from kfjlt_jax.cp.update import inverse_cholesky
from kfjlt_jax.multilinear.products import contract

_POWER_STEPS = 3
# Each round of Cholesky QR divides the condition number by about one over the precision's root.
_CHOLESKY_ROUNDS = 3
# In roundings: a direction weaker than this is no longer told from noise.
_FAINT = 100


def along(rows: jax.Array, basis: jax.Array) -> jax.Array:
    """The coordinates `(m, p)` of `rows` in `basis`."""
    return contract(rows, basis.conj(), (1,), (1,))


def _orthonormal(rows: jax.Array) -> jax.Array:
    """A basis for independent `rows`, in their order."""
    info, identity = jnp.finfo(rows.dtype), jnp.eye(len(rows), dtype=rows.dtype)
    shift = 8 * len(rows) * info.eps

    def improve(rows: jax.Array, _: None) -> tuple[jax.Array, None]:
        gram = along(rows, rows)
        scale = lax.rsqrt(diagonal(gram) + info.tiny**0.5)
        cosines = (gram * scale * scale[:, None] + shift * identity) / (1 + shift)
        return matmul(inverse_cholesky(cosines) * scale, rows), None

    return lax.scan(improve, rows, length=_CHOLESKY_ROUNDS)[0]


@jax.jit
def _iterate(fibres: jax.Array, guess: jax.Array, moving: jax.Array) -> jax.Array:
    """`moving` `(steps, p, 1)` marks the rows that each power step may turn."""
    info = jnp.finfo(guess.dtype)
    faint = _FAINT * info.eps

    def power_step(rows: jax.Array, moving: jax.Array) -> tuple[jax.Array, None]:
        pulled = matmul(along(rows, fibres), fibres)
        squares = row_squares(pulled)[:, None]
        unit = moving * lax.rsqrt(squares + faint**2 * squares.max() + info.tiny**0.5)
        # A trace of the old row stands in where the fibres have no direction left to give.
        return _orthonormal(pulled * unit + rows * jnp.where(moving, faint, 1)), None

    return lax.scan(power_step, guess, moving)[0]


def leading(
    fibres: jax.Array,
    guess: jax.Array,
    held: jax.Array | None = None,
    rough: jax.Array | bool = False,
) -> jax.Array:
    """A basis for the unit rows `held`, then for about the strongest directions of `fibres`.

    This is subspace iteration from the random rows `guess`, and gives as many. Rows beyond their
    own length mean nothing. A `rough` basis takes one step, and keeps much of the guess's chance.
    """
    moving = np.arange(len(guess))[:, None] >= (0 if held is None else len(held))
    if held is not None:  # a trace of the guess keeps equal rows apart
        faint = _FAINT * jnp.finfo(guess.dtype).eps
        padded = jnp.pad(held, ((0, len(guess) - len(held)), (0, 0)))
        guess = padded + guess * np.where(moving, 1, faint).astype(guess.dtype)
    taken = np.arange(_POWER_STEPS) < jnp.where(rough, 1, _POWER_STEPS)
    return _iterate(fibres, guess, taken[:, None, None] & moving)
