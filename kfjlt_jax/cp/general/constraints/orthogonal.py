"""Columns at right angles to each other."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import gram_of, matmul, plus_diagonal, row_dots, safe_divide, safe_norm
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.general.constraints.base import Constraint
from kfjlt_jax.multilinear.subspace import orthonormal

_TURNS = 3


@dataclasses.dataclass(frozen=True)
class Orthogonal(Constraint):
    signed = True

    def project(self, rows: jax.Array) -> jax.Array:
        """Turn an orthonormal basis to the rows, each pair by Newton's angle for it.

        A polar factor would square the range of the rows' lengths, and lose the short ones.
        """
        lengths = safe_norm(rows, axis=1, keepdims=True)
        units, squares = safe_divide(rows, lengths), safe_divide(lengths, lengths.max()) ** 2

        def turn(_: int, basis: jax.Array) -> jax.Array:
            cosines = gram_of(units, basis)
            pulls = squares * jnp.diagonal(cosines)[:, None] * cosines
            angles = safe_divide(pulls - pulls.T, squares + squares.T)
            return orthonormal(matmul(plus_diagonal(angles, 1.0), basis))

        # Rows that are zero or parallel still get directions of their own.
        seed, eps = jnp.zeros(2, jnp.uint32), float(jnp.finfo(rows.dtype).eps)
        drawn = draws.rows(seed, draws.Stream.PROBE, len(rows), rows.shape[1:], rows.dtype)[0]
        order = jnp.argsort(lengths[:, 0], descending=True)
        first = orthonormal((units + 4 * eps * drawn)[order])[jnp.argsort(order)]
        basis = lax.fori_loop(0, _TURNS, turn, first)
        return basis * row_dots(basis, rows)[:, None]
