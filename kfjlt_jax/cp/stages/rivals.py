"""The strongest rank-one terms of a model's residual: the components that it may have lost."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.lapack import unbatched_on_cpu
from kfjlt_jax._jax.turns import Turn, take_turns
from kfjlt_jax._numerics import adjoint, gram_of, matmul
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model, among, unit_rows
from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.factored import Factored
from kfjlt_jax.multilinear.modes import (
    of_mode,
    padded,
    replaced,
    stack,
    unstack,
    with_mode,
)
from kfjlt_jax.multilinear.products import reduce_half
from kfjlt_jax.multilinear.residual import Unfolding

# On real data the third sweep is within a tenth of where the power method ends.
_POWER_SWEEPS = 3
# These find a singular value that stands a twentieth of the noise's spread above it.
_LANCZOS_STEPS = 16


def _power_step(modes: Modes, turn: Turn, carry: Any, data: Any) -> Any:
    ((_, terms), scratch), (tensor, model) = carry, data
    pulled, scratch = tensor.mttkrp(terms, turn, scratch)
    pulled -= Factored(model).mttkrp(terms, turn)
    if modes.nonnegative:
        bound = of_mode(jnp.asarray(among(modes.nonnegative, len(terms))), turn.mode)
        if modes.signed:  # a signed mode can take either sign, so the larger part is kept
            flip = bound & (jnp.sum(pulled * jnp.abs(pulled), 1, keepdims=True) < 0)
            pulled = jnp.where(flip, -pulled, pulled)
            terms = jnp.where(among(modes.signed[:1], len(terms)) & flip[None], -terms, terms)
        pulled = jnp.where(bound & (pulled < 0), 0, pulled)
    sizes, directions = unit_rows(pulled, of_mode(terms, turn.mode))
    return Model(sizes, with_mode(terms, turn.mode, directions)), scratch


def _refined(tensor: Dense, model: Model, terms: jax.Array, modes: Modes) -> Model:
    """The higher-order power method on `tensor` less `model`, from each of the `terms`."""

    def sweep(found: Model, _: None) -> tuple[Model, None]:
        carry, step = (found, tensor.scratch(terms)), functools.partial(_power_step, modes)
        return take_turns(step, modes.free, carry, (tensor, model))[0], None

    first = Model(jnp.zeros_like(model.weights, shape=terms.shape[1]), terms)
    return lax.scan(sweep, first, length=_POWER_SWEEPS)[0]


def glimpse(tensor: Dense, model: Model, seed: jax.Array, count: int) -> jax.Array:
    """The squared error that the best of `count` random terms would remove, once refined.

    This is cheap, but misses a term that noise hides. It is a constant, and ignores constraints.
    """
    tensor, model = lax.stop_gradient((tensor, model))
    terms = draws.rows(seed, draws.Stream.RIVALS, count, tensor.shape, tensor.dtype)
    found = _refined(*tensor.deflated(model), terms, Modes(tuple(range(len(terms))), ()))
    return found.weights.max() ** 2 / tensor.share


def strongest(tensor: Dense, model: Model, seed: jax.Array, count: int, modes: Modes) -> Any:
    """The squared error that the residual's strongest term would remove, its weight, and its rows.

    Under heavy noise the power method fails from a random start, long before the leading singular
    vectors of an unfolding do (Montanari and Richard, 2014). So it starts from those, and from the
    slice with the largest entry, which finds spikes and what a negative baseline would hide.
    """
    gap, rest = tensor.deflated(model)
    matrix, signed = Unfolding(gap.less(rest), gap.sharded), bool(modes.signed)
    terms = draws.rows(seed, draws.Stream.RIVALS, count, tensor.shape, tensor.dtype)
    guesses = unstack(terms if signed else jnp.abs(terms), tensor.shape)
    vectors = _singular_vectors(matrix, matrix.short_side(guesses)[:1])
    if not signed:  # either sign of each
        vectors = jnp.maximum(jnp.stack([vectors, -vectors], 1), 0).reshape(-1, vectors.shape[1])
    peak = jax.nn.one_hot(matrix.peaks(signed).argmax(), vectors.shape[1], dtype=vectors.dtype)
    near = padded(jnp.concatenate([peak[None], vectors])[:count], count, axis=0)
    far = matrix.from_short(near) if signed else jnp.maximum(matrix.from_short(near), 0)
    for half, rows in zip(matrix.halves, (near, far), strict=True):
        own = _rank_one(rows, guesses[half.start : half.stop])
        guesses = (*guesses[: half.start], *own, *guesses[half.stop :])
    terms = stack(guesses)
    if modes.nonnegative:
        terms = jnp.where(among(modes.nonnegative, len(terms)), jnp.abs(terms), terms)
    sizes, terms = _refined(gap, rest, terms, modes)
    best = sizes.argmax()
    return sizes[best] ** 2 / tensor.share, sizes[best] / tensor.share, terms[:, best]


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
