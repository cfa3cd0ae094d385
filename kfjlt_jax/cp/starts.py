"""The model that a fit starts from."""

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import select
from kfjlt_jax._numerics import row_squares
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Factors, Model
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.problem import Problem
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.multilinear.subspace import leading


def _strongest(
    plan: Plan, seed: jax.Array, problem: Problem, guesses: Factors, rough: jax.Array | bool
) -> Factors:
    """Each mode's strongest directions, and `guesses` for the components beyond its length."""
    shape = [f.shape[1] for f in guesses]
    # More rows than the rank change nothing, but share their compiled code with the core's bases.
    count = plan.core_width or plan.rank
    rows = draws.rows(seed, draws.Stream.START, count, shape, guesses[0].dtype)
    fibres = problem.fibres(plan, seed, guesses)
    return tuple(
        jnp.concatenate([leading(own, drawn, rough=rough)[: min(n, plan.rank)], guess[n:]])
        for own, drawn, guess, n in zip(fibres, rows, guesses, shape, strict=True)
    )


def start(
    plan: Plan,
    seed: jax.Array,
    problem: Problem,
    like: jax.ShapeDtypeStruct,
    given: Model | None,
    number: jax.Array | int,
) -> Model:
    """The start of this `number`. `given` is start 0, and supplies the fixed modes of all."""
    drawn = draws.rows(seed, draws.Stream.START, plan.rank, like.shape, like.dtype)
    factors = tuple(f * lax.rsqrt(row_squares(f))[:, None] for f in drawn)
    if plan.start in ("svd", "both"):
        ranged = jnp.asarray(plan.start == "svd" or number % 2 == 0)
        # The strongest directions are the same for every seed, and further starts must differ.
        factors = select(ranged, _strongest(plan, seed, problem, factors, number > 0), factors)
    factors = tuple(jnp.abs(f) if k in plan.nonnegative else f for k, f in enumerate(factors))
    weights = jnp.zeros(plan.rank, real_dtype(like.dtype))
    if given is None:
        return Model(weights, factors)
    use_given = number == 0

    def chosen(mode: int, rows: jax.Array) -> jax.Array:
        # A zero column would stay zero for ever, so it gets a drawn direction.
        usable = use_given & (row_squares(rows)[:, None] > 0)
        return jnp.where(usable, rows, factors[mode]) if mode in plan.free else rows

    kept = tuple(chosen(mode, rows) for mode, rows in enumerate(given.factors))
    # For the zero tensor zero weights are exact, where shrinking them would never finish.
    return Model(jnp.where(use_given & (problem.norm > 0), given.weights, weights), kept)
