"""Where to look for the strongest rank-one term of a dense residual."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.lapack import unbatched_on_cpu
from kfjlt_jax._numerics import adjoint, gram_of, matmul
from kfjlt_jax.cp.model import unit_rows
from kfjlt_jax.multilinear.modes import Factors, padded, replaced, stack
from kfjlt_jax.multilinear.products import reduce_half
from kfjlt_jax.multilinear.residual import Unfolding

# These find a singular value that stands a twentieth of the noise's spread above it.
_LANCZOS_STEPS = 16


def singular_leads(matrix: Unfolding, guesses: Factors, signed: bool) -> jax.Array:
    """As many terms as there are random `guesses`.

    Under heavy noise the power method fails from a random start, long before the leading singular
    vectors of an unfolding do (Montanari and Richard, 2014). So these come from those, and from the
    slice with the largest entry, which finds spikes and what a negative baseline would hide.
    """
    count = len(guesses[0])
    vectors = _singular_vectors(matrix, matrix.short_side(guesses)[:1])
    if not signed:  # either sign of each
        vectors = jnp.maximum(jnp.stack([vectors, -vectors], 1), 0).reshape(-1, vectors.shape[1])
    peak = jax.nn.one_hot(matrix.peaks(signed).argmax(), vectors.shape[1], dtype=vectors.dtype)
    near = padded(jnp.concatenate([peak[None], vectors])[:count], count, axis=0)
    far = matrix.from_short(near) if signed else jnp.maximum(matrix.from_short(near), 0)
    for half, rows in zip(matrix.halves, (near, far), strict=True):
        own = _rank_one(rows, guesses[half.start : half.stop])
        guesses = (*guesses[: half.start], *own, *guesses[half.stop :])
    return stack(guesses)


_eigenvectors = unbatched_on_cpu(lambda matrix: jnp.linalg.eigh(matrix)[1])


def _singular_vectors(matrix: Unfolding, first: jax.Array) -> jax.Array:
    """Rows on the short side, the strongest first, by the Lanczos method from the row `first`."""
    steps = min(_LANCZOS_STEPS, first.shape[1])

    def extend(carry: Any, j: jax.Array) -> tuple[Any, jax.Array]:
        basis, row = carry
        for _ in range(2):
            row = row - matmul(matmul(row, adjoint(basis)), basis)
            row = unit_rows(row, jnp.zeros_like(row))[1]
        image = matrix.from_long(matrix.from_short(row))
        return (basis.at[j].set(row[0]), image), image[0]

    empty = jnp.zeros_like(first, shape=(steps, first.shape[1]))
    (basis, _), images = lax.scan(extend, (empty, first), jnp.arange(steps))
    return matmul(_eigenvectors(gram_of(basis, images)).T[::-1], basis)


def _rank_one(rows: jax.Array, guesses: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    """For each of the flat `rows`, about the nearest Kronecker product, from these `guesses`."""

    def sweep(_: int, factors: Any) -> Any:
        for mode in range(len(factors)):
            pulled = reduce_half(rows, tuple(f.conj() for f in factors), mode)
            factors = replaced(factors, mode, unit_rows(pulled, factors[mode])[1])
        return factors

    return lax.fori_loop(0, _LANCZOS_STEPS if len(guesses) > 1 else 1, sweep, guesses)
