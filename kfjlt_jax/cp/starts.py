"""The model that a fit starts from."""

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._arrays import real_dtype
from kfjlt_jax._numerics import abs2, einsum, safe_divide, safe_sqrt
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.loop import select
from kfjlt_jax.cp.model import Factors, Model
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.problem import Problem

_OVERSAMPLING = 10


def _leading_rows(sketches: jax.Array, guesses: jax.Array) -> jax.Array:
    """Roughly the leading right singular vectors `(R, d, n)` of unit matrices `(d, p, n)`.

    Each is a power step from its guess, on what the earlier ones left. Unlike an SVD this has a
    derivative at repeated singular values.
    """

    def deflate(sketches: jax.Array, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = einsum("dp,dpn->dn", einsum("dpn,dn->dp", sketches.conj(), guess), sketches)
        # Where nothing is left, the guess outweighs the rounding errors.
        row += 1e-9 * guess
        row *= lax.rsqrt(jnp.sum(abs2(row), axis=1, keepdims=True))
        along = einsum("dpn,dn->dp", sketches, row.conj())
        return sketches - along[..., None] * row[:, None], row

    return lax.scan(deflate, sketches, guesses)[1]


def _range_rows(plan: Plan, seed: jax.Array, problem: Problem, guesses: Factors) -> Factors:
    """The range finder: each mode's product with a random Khatri-Rao matrix, orthonormalised."""
    shape, count = [f.shape[1] for f in guesses], 2 * plan.rank + _OVERSAMPLING
    tests = draws.unit_rows(seed, draws.Stream.RANGE_TEST, count, shape, guesses[0].dtype)
    bits = draws.row_bits(seed, draws.Stream.RANGE_ROWS, plan.sizes)

    def stacked(matrices: Factors) -> jax.Array:
        return jnp.stack([jnp.pad(x, ((0, 0), (0, max(shape) - x.shape[1]))) for x in matrices])

    sketches = stacked(tuple(problem.equations(b, tests, k).rhs for k, b in enumerate(bits)))
    sketches = safe_divide(sketches, safe_sqrt(jnp.sum(abs2(sketches), (1, 2), keepdims=True)))
    rows = _leading_rows(sketches, stacked(guesses).swapaxes(0, 1))
    return tuple(rows[:, mode, :n] for mode, n in enumerate(shape))


def start(
    plan: Plan,
    seed: jax.Array,
    problem: Problem,
    like: jax.ShapeDtypeStruct,
    given: Model | None,
    number: jax.Array | int,
) -> Model:
    """The start of this `number`. `given` is start 0, and supplies the fixed modes of all."""
    factors = draws.unit_rows(seed, draws.Stream.START, plan.rank, like.shape, like.dtype)
    if plan.start in ("svd", "both"):
        ranged = jnp.asarray(plan.start == "svd" or number % 2 == 0)
        factors = select(ranged, _range_rows(plan, seed, problem, factors), factors)
    factors = tuple(jnp.abs(f) if k in plan.nonnegative else f for k, f in enumerate(factors))
    weights = jnp.zeros(plan.rank, real_dtype(like.dtype))
    if given is None:
        return Model(weights, factors)
    use_given = number == 0

    def chosen(mode: int, rows: jax.Array) -> jax.Array:
        # A zero column would stay zero for ever, so it gets a drawn direction.
        usable = use_given & (jnp.sum(abs2(rows), axis=1, keepdims=True) > 0)
        return jnp.where(usable, rows, factors[mode]) if mode in plan.free else rows

    kept = tuple(chosen(mode, rows) for mode, rows in enumerate(given.factors))
    # For the zero tensor zero weights are exact, where shrinking them would never finish.
    return Model(jnp.where(use_given & (problem.norm > 0), given.weights, weights), kept)
