"""The model that a fit starts from."""

import os
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._arrays import real_dtype
from kfjlt_jax._numerics import abs2, matmul, safe_divide, safe_norm
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.loop import select
from kfjlt_jax.cp.model import Factors, Model, unit_rows
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.problem import Problem

_OVERSAMPLING = 10
_SUBSPACE_ITERATIONS = 2


def _random_rows(
    seed: jax.Array, stream: int, count: int, like: jax.ShapeDtypeStruct
) -> Factors:
    rows = draws.gaussian_rows(seed, stream, count, like.shape, like.dtype)
    return tuple(unit_rows(f, f)[1] for f in rows)


def _leading_rows(sketch: jax.Array, noise: jax.Array) -> jax.Array:
    """Nearly the leading right singular vectors of `sketch`, as many as `noise` has rows.

    The derivative of an SVD is NaN at repeated singular values. Subspace iteration has no such
    points, and a trace of noise keeps its QR at full rank.
    """
    count = min(noise.shape)
    sketch = safe_divide(sketch, safe_norm(sketch))
    rows = noise[:count]
    for _ in range(_SUBSPACE_ITERATIONS):
        rows = matmul(matmul(rows, sketch.conj().T), sketch)
        rows = jnp.linalg.qr((unit_rows(rows, rows)[1] + 1e-4 * noise[:count]).T)[0].T
    return jnp.concatenate([rows, noise[count:]])


def _ranges(plan: Plan, seed: jax.Array, problem: Problem, like: jax.ShapeDtypeStruct) -> Factors:
    """A sketch of each mode's range: its product with a random Khatri-Rao matrix."""
    tests = _random_rows(seed, draws.Stream.RANGE_TEST, 2 * plan.rank + _OVERSAMPLING, like)
    bits = draws.row_bits(seed, draws.Stream.RANGE_ROWS, plan.sizes)
    return tuple(problem.equations(b, tests, mode).rhs for mode, b in enumerate(bits))


def start(
    plan: Plan,
    seed: jax.Array,
    problem: Problem,
    like: jax.ShapeDtypeStruct,
    given: Model | None,
    use_given: jax.Array | bool,
) -> Model:
    """A drawn start, or `given` if `use_given`. Fixed modes always come from `given`."""
    factors = _random_rows(seed, draws.Stream.START, plan.rank, like)
    if plan.start == "svd":
        factors = tuple(map(_leading_rows, _ranges(plan, seed, problem, like), factors))
    factors = tuple(jnp.abs(f) if k in plan.nonnegative or os.environ.get("POS") else f for k, f in enumerate(factors))
    weights = jnp.zeros(plan.rank, real_dtype(like.dtype))
    if given is None:
        return Model(weights, factors)
    # A zero column would stay zero for ever, so it gets a drawn direction.
    keep = [use_given & (jnp.sum(abs2(f), axis=1, keepdims=True) > 0) for f in given.factors]
    return Model(
        select(jnp.asarray(use_given), given.weights, weights),
        tuple(
            jnp.where(keep[k], f, factors[k]) if k in plan.free else f
            for k, f in enumerate(given.factors)
        ),
    )
