"""The factors that a fit solves for, and the way to and from a model that obeys their rules."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import row_dots, row_squares, safe_divide, safe_norm
from kfjlt_jax.cp.general.constraints.base import Constraint
from kfjlt_jax.cp.model import Model, phase, unit_rows
from kfjlt_jax.multilinear.modes import Factors
from kfjlt_jax.structured import CP


class Block(NamedTuple):
    """One factor: the `modes` that share it, and its set. A fixed mode is in no block."""

    modes: tuple[int, ...]
    constraint: Constraint

    def rows(self, factors: Factors) -> jax.Array:
        return factors[self.modes[0]]

    def put(self, rows: jax.Array, factors: Factors) -> Factors:
        return tuple(rows if k in self.modes else own for k, own in enumerate(factors))


Blocks = tuple[Block, ...]


def obeying(blocks: Blocks, model: Model) -> Model:
    """A model near this one that obeys the `blocks`. Rows may be negated to come nearer."""
    weights, factors = model
    for block in blocks:
        shared = block.rows(factors)
        for mode in block.modes[1:]:
            signs = phase(row_dots(factors[mode], block.rows(factors)))
            weights, shared = weights * signs, shared + signs[:, None] * factors[mode]
        # A component of no weight must keep a direction, and yield to the others.
        sizes = jnp.abs(weights) + float(jnp.finfo(weights.dtype).eps) ** 0.5
        rows = shared * sizes[:, None] / len(block.modes)
        if not block.constraint.signed:
            own, negated = (row_squares(block.constraint.project(r)) for r in (rows, -rows))
            signs = jnp.where(negated > 1.001 * own, -1, 1).astype(weights.dtype)
            weights, rows = weights * signs ** len(block.modes), rows * signs[:, None]
        kept, rows = unit_rows(block.constraint.project(rows), shared / len(block.modes))
        weights, factors = weights * kept / sizes, block.put(rows, factors)
    weights, factors = _signs_moved(blocks, Model(weights, factors))
    even = any(block.constraint.signed for block in blocks)
    return Model(weights if even else jnp.abs(weights), factors)


def _signs_moved(blocks: Blocks, model: Model) -> Model:
    """With the weights' signs in the last factor that can take them, if there is one."""
    takers = [block for block in blocks if block.constraint.signed and len(block.modes) % 2]
    if not takers:
        return model
    signs, last = phase(lax.stop_gradient(model.weights)), takers[-1]
    factors = last.put(last.rows(model.factors) * signs[:, None], model.factors)
    return Model(model.weights * signs, factors)


def normalised(model: Model) -> Model:
    """The same tensor, with unit rows."""
    norms = [safe_norm(rows, axis=1) for rows in model.factors]
    factors = map(safe_divide, model.factors, (own[:, None] for own in norms))
    return Model(model.weights * jnp.stack(norms).prod(0), tuple(factors))


def from_public(cp: CP, scale: jax.Array) -> Model:
    return normalised(Model(cp.weights / scale, tuple(f.T for f in cp.factors)))


@dataclasses.dataclass(frozen=True)
class Public:
    """The form of `Fit.cp`, as far as the `blocks` allow it."""

    blocks: Blocks

    def __call__(self, model: Model, scale: jax.Array, fixed: dict[int, jax.Array]) -> CP:
        weights, factors = normalised(model)
        for block in (block for block in self.blocks if block.constraint.signed):
            rows = block.rows(factors)
            peaks = jnp.take_along_axis(rows, jnp.abs(rows).argmax(1, keepdims=True), axis=1)
            signs = phase(lax.stop_gradient(peaks))
            weights = weights * signs[:, 0] ** len(block.modes)
            factors = block.put(rows * signs, factors)
        weights, factors = _signs_moved(self.blocks, Model(weights * scale, factors))
        order = jnp.arange(len(weights)) if fixed else self._order(Model(weights, factors))
        for given in fixed.values():
            weights = safe_divide(weights, safe_norm(given, axis=0))
        return CP(weights[order], [fixed.get(k, rows[order].T) for k, rows in enumerate(factors)])

    def _order(self, model: Model) -> jax.Array:
        """By the weights' sizes, unless that would break a constraint that tells columns apart."""
        weights, factors = lax.stop_gradient(model)
        order, eps = jnp.argsort(jnp.abs(weights), descending=True), jnp.finfo(weights.dtype).eps
        for block in self.blocks:
            if not (block.constraint.signed or block.constraint.nonnegative):
                rows = block.rows(factors)[order]
                obeys = jnp.abs(block.constraint.project(rows) - rows).max() < float(eps) ** 0.5
                order = jnp.where(obeys, order, jnp.arange(len(order), dtype=order.dtype))
        return order
