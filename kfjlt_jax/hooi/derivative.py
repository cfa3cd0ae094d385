"""The derivative of the optimum that a fit reached, by the implicit function theorem.

The error's gradient stays zero as the tensor changes, so the model moves by Newton's step against
the change of gradient. Within its span each basis turns so that the core keeps the form of an
HOSVD. Nothing of the way to the optimum is needed.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from kfjlt_jax._numerics import (
    diagonal,
    eigenvector_turn,
    gram_of,
    matmul,
    row_squares,
    safe_divide,
    scaled,
)
from kfjlt_jax.hooi.finder import as_tucker
from kfjlt_jax.hooi.masked import Gapped
from kfjlt_jax.hooi.model import Model, peaks, squares, unfolded
from kfjlt_jax.hooi.result import TuckerFit
from kfjlt_jax.hooi.sources.base import Source, core_of
from kfjlt_jax.hooi.sweeps import beside
from kfjlt_jax.kronecker import mode_products
from kfjlt_jax.multilinear.coordinates import Bases, identities
from kfjlt_jax.multilinear.damped import damped_solve

_FAINT = 100  # in roundings: a direction weaker than this is the solver's choice, and stays put


class _Change(NamedTuple):
    """How an optimum changes, before its bases turn."""

    moves: Bases  # out of their spans
    core: jax.Array
    total: jax.Array  # the tensor's squared norm
    lost: jax.Array  # the squared error: at an optimum only its direct dependence counts


@jax.custom_jvp
def with_derivative(fit: TuckerFit, source: Source | Gapped, values: Any) -> TuckerFit:
    """`fit`, with its derivative by the `values` of the `source`. Neither carries one itself."""
    return fit


@with_derivative.defjvp
def _with_derivative_jvp(primals: Any, tangents: Any) -> tuple[TuckerFit, TuckerFit]:
    fit, (_, source, values), dots = with_derivative(*primals), primals, tangents[2]
    bases = {k: factor.T for k, factor in enumerate(fit.tucker.factors) if factor is not None}
    model = Model(scaled(fit.tucker.core, 1 / source.scale), identities(fit.tucker.shape))
    model = model.with_matrices(bases)

    of_source = _with_gaps if isinstance(source, Gapped) else _with_no_gaps
    total, change = of_source(source, model, values, dots)
    turns = {k: _turn(model, change.core, move, k) for k, move in change.moves.items()}
    turned = (mode_products(model.core, {k: turn.conj()}) for k, turn in turns.items())
    core_dot = scaled(sum(turned, change.core), source.scale)
    bases_dot = {k: change.moves[k] + matmul(turns[k], basis) for k, basis in bases.items()}
    error = fit.rel_error
    error_dot = safe_divide(change.lost - error**2 * change.total, 2 * error * total)
    return fit, TuckerFit(
        as_tucker(Model(core_dot, model.with_matrices(bases_dot).bases)), error_dot
    )


class _Chart:
    """Coordinates for the moves of a model's bases, in which the Hessian is near the identity."""

    def __init__(self, model: Model) -> None:
        eps, self._bases = float(jnp.finfo(model.core.dtype).eps), model.matrices
        self.grams = {k: gram_of(unfolded(model.core, k)) for k in self._bases}

        def strengths(gram: jax.Array) -> jax.Array:
            own = jnp.sqrt(diagonal(lax.stop_gradient(gram)))[:, None]
            return jnp.where(own > _FAINT * eps * own.max(), own, 0)

        self._strengths = jax.tree.map(strengths, self.grams)

    def moves(self, step: Bases) -> Bases:
        weights = jax.tree.map(lambda s: safe_divide(jnp.ones_like(s), s), self._strengths)
        return jax.tree.map(scaled, jax.tree.map(beside, step, self._bases), weights)

    def idle(self, step: Bases, moves: Bases) -> jax.Array:
        """The squared norm of what moves nothing, which gets a unit curvature."""
        parts = (squares(step[k]) - squares(scaled(moves[k], self._strengths[k])) for k in step)
        return sum(parts)  # type: ignore[return-value]


def _moved(model: Model, moves: Bases) -> Model:
    return model.with_matrices(jax.tree.map(jnp.add, model.matrices, moves))


def _with_no_gaps(source: Any, model: Model, values: Any, dots: Any) -> tuple[jax.Array, _Change]:
    """The core is the tensor's coordinates, and the bases maximise its norm."""
    chart = _Chart(model)

    def holding(values: Any) -> Source:
        return dataclasses.replace(source, values=values)

    def core(values: Any, bases: Bases) -> jax.Array:
        return core_of(holding(values), model.with_matrices(bases).bases)

    def loss(values: Any, step: Bases) -> jax.Array:
        """Minus half the squared norm of the projection on the moved bases, to second order."""
        moves = chart.moves(step)
        stretch = sum(jnp.sum((gram_of(moves[k]) * chart.grams[k].conj()).real) for k in moves)
        kept = squares(core(values, _moved(model, moves).matrices))
        return (stretch + chart.idle(step, moves) - kept) / 2

    bases = model.matrices
    moves = chart.moves(_newton_step(loss, bases, values, dots)) if bases else {}
    direct = jax.jvp(lambda values: core(values, bases), (values,), (dots,))[1]
    moved = direct + jax.jvp(functools.partial(core, values), (bases,), (moves,))[1]
    total, total_dot = jax.jvp(lambda values: holding(values).squared_norm(), (values,), (dots,))
    lost_dot = total_dot - 2 * jnp.sum((model.core.conj() * direct).real)
    return total, _Change(moves, moved, total_dot, lost_dot)


def _with_gaps(tensor: Gapped, model: Model, values: Any, dots: Any) -> tuple[jax.Array, _Change]:
    """The core is an unknown like the bases."""
    chart, share = _Chart(model), tensor.share

    def lost(values: Any, model: Model) -> jax.Array:
        return squares(dataclasses.replace(tensor, values=values).difference(model.formed()))

    def loss(values: Any, step: tuple[jax.Array, Bases]) -> jax.Array:
        moves = chart.moves(step[1])
        moved = Model(model.core + step[0], _moved(model, moves).bases)
        return (lost(values, moved) / share + chart.idle(step[1], moves)) / 2

    def norms(values: Any) -> tuple[jax.Array, jax.Array]:
        return squares(scaled(values, 1 / tensor.scale)), lost(values, model)

    core_dot, step = _newton_step(loss, (model.core, model.matrices), values, dots)
    (total, _), norm_dots = jax.jvp(norms, (values,), (dots,))
    return total, _Change(chart.moves(step), core_dot, *norm_dots)


def _newton_step(loss: Callable[[Any, Any], jax.Array], like: Any, values: Any, dots: Any) -> Any:
    """How the minimum of `loss(values, step)`, at a zero step `like` this, follows the `dots`."""
    leaves, tree = jax.tree.flatten(like)
    parts = (lambda x: (x.real, x.imag)) if jnp.iscomplexobj(leaves[0]) else (lambda x: (x,))
    zero, unravel = ravel_pytree([parts(jnp.zeros_like(leaf)) for leaf in leaves])

    def as_step(flat: jax.Array) -> Any:
        joined = (lax.complex(*own) if own[1:] else own[0] for own in unravel(flat))
        return jax.tree.unflatten(tree, joined)

    gradient = jax.grad(lambda values, flat: loss(values, as_step(flat)), argnums=1)
    gradient_dot = jax.jvp(lambda values: gradient(values, zero), (values,), (dots,))[1]
    hessian = jax.linearize(functools.partial(gradient, values), zero)[1]
    # Where a singular value at the rank is repeated, the Hessian is singular.
    least = float(jnp.finfo(zero.dtype).eps) ** 0.5
    probe = jnp.cos(jnp.arange(len(zero), dtype=zero.dtype) ** 1.5)
    flat = damped_solve(lambda x: hessian(x) + least * x, lambda x: x, probe, gradient_dot)
    return as_step(-flat)


def _turn(model: Model, core_dot: jax.Array, move: jax.Array, mode: int) -> jax.Array:
    """The skew matrix that keeps a mode's slices orthogonal, and its basis rows' peaks real."""
    eps, basis = float(jnp.finfo(move.dtype).eps), model.bases[mode]
    slices = unfolded(model.core, mode)
    change = gram_of(slices, unfolded(core_dot, mode))
    values = row_squares(slices)
    gaps, sums = values[:, None] - values[None], values[:, None] + values[None]
    tied = jnp.abs(gaps) <= eps**0.5 * sums + (_FAINT * eps) ** 2 * values[0]
    turn = eigenvector_turn(change, gaps, tied)
    if not jnp.iscomplexobj(move):
        return turn
    drift = peaks(move + matmul(turn, basis), basis).imag / peaks(basis, basis).real
    return turn - 1j * jnp.diag(drift[:, 0]).astype(turn.dtype)
