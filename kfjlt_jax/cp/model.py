"""The solver's own form of a CP model, and the way to and from the public one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import abs2, matmul, row_squares, safe_divide, safe_norm
from kfjlt_jax.structured import CP
from kfjlt_jax.transforms.fast import take

Factors = tuple[jax.Array, ...]


class Model(NamedTuple):
    """Nonnegative weights `(R,)`, in units of the tensor's scale, and factors `(R, n_k)`.

    Each component is a unit row: products with the tensor are much faster with the rank first.
    """

    weights: jax.Array
    factors: Factors


def replaced(factors: Factors, mode: int, factor: jax.Array) -> Factors:
    return (*factors[:mode], factor, *factors[mode + 1 :])


def without(items: Sequence, mode: int) -> tuple:
    return (*items[:mode], *items[mode + 1 :])


def unit_rows(rows: jax.Array, fallback: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rows' norms and directions. A vanished row takes `fallback`'s, so it can come back."""
    squares = row_squares(rows)[:, None]
    # Such a row is rounding error, and the derivative of its direction could overflow.
    info = jnp.finfo(squares.dtype)
    vanished = squares < info.eps**2 * squares.max() + info.tiny**0.5
    norms = jnp.sqrt(jnp.where(vanished, 1, squares))
    return jnp.where(vanished, 0, norms)[:, 0], jnp.where(vanished, fallback, rows / norms)


def phase(x: jax.Array) -> jax.Array:
    """x / |x|, and 1 at zero."""
    zero = x == 0
    safe = jnp.where(zero, 1, x)
    return safe / jnp.abs(safe)


def from_cp(cp: CP, scale: jax.Array, free: Sequence[int], nonnegative: Sequence[int]) -> Model:
    """The nearest model to `cp` that obeys the constraints. Zero columns stay zero."""
    weights, factors = cp.weights / scale, []
    for mode, columns in enumerate(cp.factors):
        rows = columns.T
        if mode in nonnegative:
            # An unconstrained fit may hold a nonnegative component with its signs flipped.
            sign = jnp.where(rows.sum(1) < 0, -1, 1)
            rows, weights = jnp.maximum(rows * sign[:, None], 0), weights * sign
        norms = safe_norm(rows, axis=1)
        weights = weights * norms
        factors.append(safe_divide(rows, norms[:, None]))
    signed = [mode for mode in free if mode not in nonnegative]
    if not signed:
        return Model(jnp.maximum(weights, 0), tuple(factors))
    turn = phase(weights)
    factors[signed[0]] *= turn[:, None]
    return Model((weights / turn).real, tuple(factors))


def to_cp(model: Model, scale: jax.Array, signed: Sequence[int], fixed: dict[int, jax.Array]) -> CP:
    """The public form: sorted unless columns are `fixed`, and free of arbitrary signs.

    In every `signed` mode but the last, each column's largest entry is real and positive.
    """
    weights, rank = model.weights * scale, len(model.weights)
    turns = dict.fromkeys(range(len(model.factors)), jnp.ones(rank, model.factors[0].dtype))
    for mode in signed[:-1]:
        rows = model.factors[mode]
        peaks = jnp.argmax(abs2(lax.stop_gradient(rows)), axis=1)
        turn = phase(take(rows, [jnp.arange(rank), peaks]))
        turns[mode], turns[signed[-1]] = turn.conj(), turns[signed[-1]] * turn
    order = jnp.arange(rank) if fixed else jnp.argsort(lax.stop_gradient(weights), descending=True)
    # One product sorts, turns and transposes a factor, exactly, and has no kernel to compile.
    placed = jnp.arange(rank)[:, None] == order
    factors = [matmul(f.T, placed * turns[k][:, None]) for k, f in enumerate(model.factors)]
    for columns in fixed.values():
        weights = safe_divide(weights, safe_norm(columns, axis=0))
    return CP(weights[order], tuple(fixed.get(mode, f) for mode, f in enumerate(factors)))
