"""Strong rank-one terms of a residual, from which spare components start."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax import lapack
from kfjlt_jax._numerics import adjoint, gram_of, matmul, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model, unit_rows
from kfjlt_jax.kronecker import kron_rows
from kfjlt_jax.multilinear.modes import Factors, padded, replaced, unstack, without
from kfjlt_jax.multilinear.products import reduce_half
from kfjlt_jax.multilinear.residual import Unfolding

_SEEDS = 4
# These find a singular value that stands a twentieth of the noise's spread above it.
_STEPS = 16


def singular_seeds(matrix: Unfolding, seed: jax.Array, signed: bool) -> Model:
    """A few unit terms, each with its inner product with the residual.

    Under heavy noise ALS fails from a random start, long before the leading singular vectors of an
    unfolding do (Montanari and Richard, 2014). So the terms come from those, and from the slice
    with the largest entry, which finds spikes and what a negative baseline would hide.
    """

    def allowed(rows: jax.Array) -> jax.Array:
        return rows if signed else jnp.maximum(rows, 0)

    shape, (short, long) = matrix.shape, matrix.halves
    drawn = draws.rows(seed, draws.Stream.SEEDS, _SEEDS, shape, matrix.dtype)
    guesses = unstack(drawn if signed else jnp.abs(drawn), shape)
    near, far = (guesses[half.start : half.stop] for half in (short, long))

    vectors = _singular_vectors(matrix, kron_rows(near)[:1])
    if not signed:  # either sign of each
        vectors = jnp.stack([vectors, -vectors], 1).reshape(-1, vectors.shape[1])
    peak = jax.nn.one_hot(matrix.peaks(signed).argmax(), vectors.shape[1], dtype=vectors.dtype)
    rows = padded(jnp.concatenate([peak[None], allowed(vectors)]), _SEEDS, axis=0)
    far = _rank_one(allowed(matrix.from_short(rows)), far).factors
    sizes, near = _rank_one(allowed(matrix.from_long(kron_rows(far))), near)
    return Model(sizes, near + far if short.start == 0 else far + near)


def power_seeds(
    mttkrp: Callable[[Factors, int], jax.Array],
    model: Model,
    terms: Factors,
    signed: bool,
    sweeps: int,
) -> Model:
    """These `terms` after the power method on what `model` leaves of the tensor."""

    def sweep(found: Model, _: None) -> tuple[Model, None]:
        for mode, old in enumerate(found.factors):
            pairs = zip(found.factors, model.factors, strict=True)
            grams = (gram_of(*pair) for pair in without(list(pairs), mode))
            overlaps = functools.reduce(jnp.multiply, grams)
            fitted = matmul(scaled(overlaps, model.weights[None]), model.factors[mode])
            rows = mttkrp(found.factors, mode) - fitted
            sizes, rows = unit_rows(rows if signed else jnp.maximum(rows, 0), old)
            found = Model(sizes, replaced(found.factors, mode, rows))
        return found, None

    first = Model(jnp.zeros_like(model.weights, shape=len(terms[0])), terms)
    return lax.scan(sweep, first, length=sweeps)[0]


def _singular_vectors(matrix: Unfolding, first: jax.Array) -> jax.Array:
    """Rows on the short side, the strongest first, by the Lanczos method from the row `first`."""
    steps = min(_STEPS, first.shape[1])

    def extend(carry: Any, j: jax.Array) -> tuple[Any, jax.Array]:
        basis, row = carry
        for _ in range(2):
            row = row - matmul(matmul(row, adjoint(basis)), basis)
            row = unit_rows(row, jnp.zeros_like(row))[1]
        image = matrix.from_long(matrix.from_short(row))
        return (basis.at[j].set(row[0]), image), image[0]

    empty = jnp.zeros_like(first, shape=(steps, first.shape[1]))
    (basis, _), images = lax.scan(extend, (empty, first), jnp.arange(steps))
    return matmul(lapack.eigh(gram_of(basis, images))[1].T[::-1], basis)


def _rank_one(rows: jax.Array, guesses: Factors) -> Model:
    """For each of the flat `rows`, about the nearest Kronecker product, by the power method."""

    def sweep(_: int, found: Model) -> Model:
        for mode, old in enumerate(found.factors):
            product = reduce_half(rows, tuple(f.conj() for f in found.factors), mode)
            sizes, new = unit_rows(product, old)
            found = Model(sizes, replaced(found.factors, mode, new))
        return found

    first = Model(jnp.zeros_like(rows[:, 0].real), guesses)
    return lax.fori_loop(0, _STEPS if len(guesses) > 1 else 1, sweep, first)
