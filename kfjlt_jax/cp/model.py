"""The solver's own form of a CP model, and the way to and from the public one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.export import tagged
from kfjlt_jax._numerics import (
    abs2,
    contract,
    row_squares,
    safe_divide,
    safe_norm,
    safe_sqrt,
    scaled,
)
from kfjlt_jax.multilinear.modes import Factors, padded, replaced, stack, unstack
from kfjlt_jax.structured import CP


@tagged("Model")
class Model(NamedTuple):
    """Nonnegative weights `(R,)`, in units of the tensor's scale, and rows `(R, n_k)` by mode.

    Each component is a unit row: products with the tensor are much faster with the rank first.
    The R slots may be more than the components. The empty ones come last and are zero in every
    mode, and a sweep leaves them so.
    """

    weights: jax.Array
    factors: Factors

    @property
    def live(self) -> jax.Array:
        """Which slots hold components."""
        return row_squares(self.factors[0]) > 0

    def weighted(self) -> Factors:
        """Each mode's rows, with the weights in the first."""
        return replaced(self.factors, 0, scaled(self.factors[0], self.weights[:, None]))

    def with_slots(self, slots: int) -> "Model":
        """With empty slots added, or the last ones cut off."""
        return jax.tree.map(lambda x: padded(x, slots, axis=0), self)


def among(modes: Sequence[int], order: int) -> np.ndarray:
    """A mask `(d, 1, 1)` of these modes of a stack."""
    return np.isin(np.arange(order), modes)[:, None, None]


def unit_rows(rows: jax.Array, fallback: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rows' norms and directions. A vanished row takes `fallback`'s, so it can come back."""
    squares = row_squares(rows)
    # Such a row is rounding error, and the derivative of its direction could overflow.
    info = jnp.finfo(squares.dtype)
    floor = float(info.eps) ** 2 * squares.max(-1, keepdims=True) + float(info.tiny) ** 0.5
    norms = safe_sqrt(jnp.where(squares < floor, 0, squares))
    sizes = norms[..., None]
    return norms, jnp.where(sizes == 0, fallback, scaled(rows, 1 / jnp.where(sizes == 0, 1, sizes)))


def phase(x: jax.Array) -> jax.Array:
    """x / |x|, and 1 at zero."""
    safe = jnp.where(x == 0, 1, x)
    return safe / jnp.abs(safe).astype(x.dtype)


def opposed_turns(turns: jax.Array, signed: Sequence[int]) -> jax.Array:
    """Phases `(d, R, 1)` that undo `turns` in the `signed` modes. The last makes up for it."""
    turns = jnp.where(among(signed[:-1], len(turns)), turns, 1)
    return jnp.where(among(signed[-1:], len(turns)), turns.prod(0, keepdims=True), turns.conj())


def from_cp(
    cp: CP, scale: jax.Array, slots: int, free: Sequence[int], nonnegative: Sequence[int]
) -> Model:
    """The nearest model to `cp` that obeys the constraints. Zero columns stay zero."""
    factors = stack([f.T for f in cp.factors])
    weights = scaled(cp.weights, 1 / scale).astype(factors.dtype)
    if nonnegative:
        # An unconstrained fit may hold a nonnegative component with its signs flipped.
        bound = among(nonnegative, len(factors))
        signs = jnp.where(bound & (factors.sum(2, keepdims=True) < 0), -1, 1).astype(weights.dtype)
        factors = jnp.where(bound, jnp.maximum(factors * signs, 0), factors)
        weights = weights * signs.prod((0, 2))
    norms = safe_norm(factors, axis=2).astype(weights.dtype)
    factors = safe_divide(factors, norms[..., None])
    for own in norms:  # one at a time, since their product alone may overflow
        weights = weights * own
    if signed := [mode for mode in free if mode not in nonnegative]:
        turn = phase(weights)
        factors = jnp.where(among(signed[:1], len(factors)), factors * turn[None, :, None], factors)
        weights = (weights / turn).real
    else:
        weights = jnp.maximum(weights, 0)
    return Model(weights, unstack(factors, tuple(map(len, cp.factors)))).with_slots(slots)


def to_cp(model: Model, scale: jax.Array, signed: Sequence[int], fixed: dict[int, jax.Array]) -> CP:
    """The public form: sorted unless columns are `fixed`, and free of arbitrary signs.

    In every `signed` mode but the last, each column's largest entry is real and positive. Empty
    slots become the last columns.
    """
    weights, factors = model.weights, stack(model.factors)
    squares = row_squares(factors)
    lengths = jnp.sqrt(jnp.where(squares == 0, 1, squares))  # 1, to a change of basis's rounding
    peaks = jnp.argmax(abs2(lax.stop_gradient(factors)), axis=2, keepdims=True)
    turns = phase(jnp.take_along_axis(factors, peaks, axis=2, mode="promise_in_bounds"))
    turns = opposed_turns(turns, signed)
    slots = jnp.arange(len(weights))
    order = slots if fixed else jnp.argsort(lax.stop_gradient(weights), descending=True)
    # One product sorts, turns and transposes a factor, and has no kernel to compile.
    placed = jnp.where(
        (slots[:, None] == order[None])[None], scaled(turns, 1 / lengths[..., None]), 0
    )
    pairs = zip(model.factors, placed, strict=True)
    columns = [contract(rows, own, (0,), (0,)) for rows, own in pairs]
    weights = weights * scale
    for mode, given in fixed.items():
        columns[mode] = padded(given, len(slots))
        weights = safe_divide(weights, safe_norm(columns[mode], axis=0))
    return CP(weights[order], columns)
