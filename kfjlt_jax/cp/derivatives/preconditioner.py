"""What conjugate gradients use in place of the Hessian: each mode's own block, as in a sweep."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from kfjlt_jax._numerics import gram_of, plus_diagonal
from kfjlt_jax.cp.sweep.solve import apply_inverse
from kfjlt_jax.multilinear.cholesky import definite, inverse_cholesky


class ModeBlock(NamedTuple):
    """A block in which no component may move along its `radial` row, which would only rescale it.

    Lagrange multipliers impose that. A projection after the solve takes four times the steps.
    """

    root: jax.Array
    radial: jax.Array
    multipliers_root: jax.Array

    @classmethod
    def of(cls, gram: jax.Array, radial: jax.Array, slack: float = 0.0) -> Self:
        """With `slack`, such a move is only penalised, by its square over that."""
        root = inverse_cholesky(gram)
        if gram.ndim == 2:
            coupling = gram_of(root.T) * gram_of(radial)
        else:  # each slice has its own
            coupling = gram_of(
                (root.transpose(2, 0, 1) * radial[..., None]).reshape(len(radial), -1)
            )
        return cls(root, radial, inverse_cholesky(definite(plus_diagonal(coupling, slack))))

    def solve(self, rows: jax.Array) -> jax.Array:
        along = jnp.sum(self.radial.conj() * apply_inverse(self.root, rows), axis=1, keepdims=True)
        held = self.radial * apply_inverse(self.multipliers_root, along)
        return apply_inverse(self.root, rows - held)
