"""The derivative of the optimum that a fit reached, by the implicit function theorem.

The bases maximise the core's norm. Their slope stays zero as the tensor changes, so they move by
Newton's step against the change of slope. Within its span each basis turns so that the core keeps
the form of an HOSVD. Nothing of the way to the optimum is needed.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from kfjlt_jax._numerics import diagonal, gram_of, matmul, safe_divide, scaled
from kfjlt_jax.hooi.finder import as_tucker
from kfjlt_jax.hooi.model import Model, peaks, squares, unfolded
from kfjlt_jax.hooi.result import TuckerFit
from kfjlt_jax.hooi.sources.base import Source, core_of
from kfjlt_jax.hooi.sweeps import beside
from kfjlt_jax.kronecker import mode_products
from kfjlt_jax.multilinear.coordinates import Bases, Identity
from kfjlt_jax.multilinear.damped import damped_solve
from kfjlt_jax.multilinear.modes import Factors

_FAINT = 100  # in roundings: a direction weaker than this is the solver's choice, and stays put


@jax.custom_jvp
def with_derivative(fit: TuckerFit, source: Source, values: Any) -> TuckerFit:
    """`fit`, with its derivative by the `values` of the `source`. Neither carries one itself."""
    return fit


@with_derivative.defjvp
def _with_derivative_jvp(primals: Any, tangents: Any) -> tuple[TuckerFit, TuckerFit]:
    fit, (_, source, values), dots = with_derivative(*primals), primals, tangents[2]
    unit = 1 / source.scale
    bases = {k: factor.T for k, factor in enumerate(fit.tucker.factors) if factor is not None}
    model = Model(scaled(fit.tucker.core, unit), tuple(map(Identity, source.shape)))
    model = model.with_matrices(bases)

    def holding(values: Any) -> Source:
        return dataclasses.replace(source, values=values)  # type: ignore[type-var]

    def core(values: Any, bases: Bases) -> jax.Array:
        return core_of(holding(values), model.with_matrices(bases).bases)

    moves = _moves(core, model, values, dots)
    direct = jax.jvp(lambda values: core(values, bases), (values,), (dots,))[1]
    moved = direct + jax.jvp(functools.partial(core, values), (bases,), (moves,))[1]
    turns = {k: _turn(model, moved, move, k) for k, move in moves.items()}
    turned = (mode_products(model.core, {k: turn.conj()}) for k, turn in turns.items())
    core_dot = scaled(sum(turned, moved), source.scale)
    bases_dot = {k: moves[k] + matmul(turns[k], basis) for k, basis in bases.items()}

    # At an optimum only its direct dependence on the tensor moves the error.
    total, total_dot = jax.jvp(lambda values: holding(values).squared_norm(), (values,), (dots,))
    inner, error = jnp.sum((model.core.conj() * direct).real), fit.rel_error
    error_dot = safe_divide((1 - error**2) * total_dot / 2 - inner, error * total)
    return fit, TuckerFit(
        as_tucker(Model(core_dot, model.with_matrices(bases_dot).bases)), error_dot
    )


def _moves(core: Any, model: Model, values: Any, dots: Any) -> Bases:
    """How each basis leaves its span as the `values` change by `dots`."""
    if not (modes := list(model.matrices)):
        return {}
    eps, bases = float(jnp.finfo(model.core.dtype).eps), list(model.matrices.values())
    grams = [gram_of(unfolded(model.core, mode)) for mode in modes]
    strengths = [jnp.sqrt(diagonal(lax.stop_gradient(gram)))[:, None] for gram in grams]
    seen = [own > _FAINT * eps * own.max() for own in strengths]
    weights = [
        safe_divide(jnp.ones_like(s), jnp.where(m, s, 0))
        for s, m in zip(strengths, seen, strict=True)
    ]
    parts = (lambda x: (x.real, x.imag)) if jnp.iscomplexobj(model.core) else (lambda x: (x,))
    zero, unravel = ravel_pytree([parts(jnp.zeros_like(basis)) for basis in bases])

    def as_moves(step: jax.Array) -> Factors:
        """Weighted so, the Hessian is the identity less the pull of what the model leaves out."""
        rows = (lax.complex(*own) if len(own) > 1 else own[0] for own in unravel(step))
        return tuple(map(scaled, map(beside, rows, bases), weights))

    def loss(values: Any, step: jax.Array) -> jax.Array:
        """Minus half the squared norm of the projection on the moved bases, to second order."""
        moves = as_moves(step)
        stretch = sum(
            jnp.sum((gram_of(m) * g.conj()).real) for m, g in zip(moves, grams, strict=True)
        )
        # The steps that move nothing get a unit curvature.
        idle = squares(step) - sum(map(squares, map(scaled, moves, strengths)))
        moved = dict(zip(modes, map(jnp.add, bases, moves), strict=True))
        return (stretch + idle - squares(core(values, moved))) / 2

    slope = jax.grad(loss, argnums=1)
    slope_dot = jax.jvp(lambda values: slope(values, zero), (values,), (dots,))[1]
    hessian = jax.linearize(functools.partial(slope, values), zero)[1]
    # Where a singular value at the rank is repeated, the Hessian is singular.
    least = eps**0.5
    probe = jnp.cos(jnp.arange(len(zero), dtype=zero.dtype) ** 1.5)

    def solve(times: Any, rhs: jax.Array) -> jax.Array:
        return damped_solve(times, lambda _: lambda x: x, probe, rhs)

    step = lax.custom_linear_solve(
        lambda x: hessian(x) + least * x, slope_dot, solve, symmetric=True
    )
    return dict(zip(modes, as_moves(-step), strict=True))


def _turn(model: Model, core_dot: jax.Array, move: jax.Array, mode: int) -> jax.Array:
    """The skew matrix that keeps a mode's slices orthogonal, and its basis rows' peaks real."""
    eps, basis = float(jnp.finfo(move.dtype).eps), model.bases[mode]
    slices = unfolded(model.core, mode)
    change = gram_of(slices, unfolded(core_dot, mode))
    values = diagonal(gram_of(slices))
    gaps, sums = values[:, None] - values[None], values[:, None] + values[None]
    # Slices of equal norm have no order, and so no derivative of their own.
    tied = jnp.abs(gaps) <= eps**0.5 * sums + (_FAINT * eps) ** 2 * values[0]
    turn = scaled(
        change + change.conj().T, safe_divide(jnp.ones_like(gaps), jnp.where(tied, 0, gaps))
    )
    if not jnp.iscomplexobj(move):
        return turn
    drift = peaks(move + matmul(turn, basis), basis).imag / peaks(basis, basis).real
    return turn - 1j * jnp.diag(drift[:, 0]).astype(turn.dtype)
