"""How much each component would be missed, if it were dropped and the others refitted.

A weight does not tell: the parts of a component that was split in two are large, and either can
take over the other's work. The others are refitted to the model itself, so no data is read.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import adjoint, gram_of, matmul, row_squares, safe_divide
from kfjlt_jax.cp.model import Model, among
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.sweep import Modes, Problem, Restraint, update_modes
from kfjlt_jax.cp.targets.base import Whole
from kfjlt_jax.cp.targets.factored import Factored
from kfjlt_jax.multilinear.cholesky import definite, inverse_cholesky
from kfjlt_jax.multilinear.modes import padded

# Only so many components are tried. A refit goes on while a sweep closes this share of the gap.
_SUSPECTS, _CLOSING, _MOST_SWEEPS = 8, 0.02, 100
# A component that is damped this much hardly moves in all those sweeps.
_FROZEN = float(_MOST_SWEEPS)
# In roundings of a component's squared weight, what its refit can resolve.
_ROUNDINGS = 32
# XLA multiplies a batch of matrices ten times more slowly if all their sides are shorter.
_SHORTEST = 8


def _without(model: Model, total: jax.Array, dropped: jax.Array) -> tuple[Model, jax.Array]:
    """The refit of all of a model's components but one, and its squared distance from the model."""
    weights, factors = model
    kept = jnp.arange(len(weights), dtype=dropped.dtype) != dropped
    rest = Model(jnp.where(kept, weights, 0), jnp.where(kept[None, :, None], factors, 0))
    modes, seed = Modes(tuple(range(len(factors))), ()), jnp.zeros(2, jnp.uint32)
    target: Any = Factored(model)
    problem = Problem(target, jnp.zeros_like(weights, shape=()))

    eps = _ROUNDINGS * float(jnp.finfo(weights.dtype).eps)
    rounding = eps * len(weights) * jnp.linalg.norm(weights)

    def sweep(state: Any) -> Any:
        refit, gap, _, count = state
        # Undamped, components that are weaker than the gap are drawn into it, and lost.
        # And where large ones cancel, the solves would count their own rounding as a gain.
        damping = safe_divide(gap, weights**2) + safe_divide(rounding**2, gap)
        restraint = Restraint(damping=jnp.minimum(damping, _FROZEN))
        update = update_modes(modes, problem, refit, refit.factors, seed, restraint)
        return update.model, gap - update.shed, update.shed, count + 1

    def closing(state: Any) -> jax.Array:
        _, gap, shed, count = state
        return (gap > 0) & (shed > _CLOSING * gap) & (count < _MOST_SWEEPS)

    # Rounding must not hide a copy of a dominant component, nor make a diverging one look spare.
    square = weights[dropped] ** 2
    gap = square + eps * jnp.where(square > 4 * total, square, -square)
    return lax.while_loop(closing, sweep, (rest, gap, gap, jnp.zeros_like(dropped)))[:2]


def _least_missed(model: Model, tensor: Whole) -> tuple[Model, jax.Array]:
    """The best refit with one component fewer, and the squared error that it adds."""
    (weights, factors), live = model, model.live
    grams, coverage = gram_of(factors).conj(), tensor.coverage(factors) * jnp.ones_like(weights)
    whitening = inverse_cholesky(definite(grams))
    # A component is suspect if it is weak, or if in some mode the others nearly span it.
    apart = 1 / row_squares(jnp.matrix_transpose(whitening)).max(0)
    suspects = jnp.argsort(jnp.where(live, coverage * apart * weights**2, jnp.inf))[:_SUSPECTS]
    # In each mode the refit stays within the span of the factor, so it works in a basis of that.
    small = Model(weights, padded(matmul(grams, adjoint(whitening)), max(len(weights), _SHORTEST)))
    refits, losses = jax.vmap(functools.partial(_without, small, tensor.total))(suspects)
    losses = jnp.where(live[suspects], coverage[suspects] * jnp.maximum(losses, 0), jnp.inf)
    weights, coordinates = jax.tree.map(lambda x: x[losses.argmin()], refits)
    mixture = matmul(coordinates[..., : len(weights)], whitening)
    return Model(weights, matmul(mixture, factors)), losses.min()


def weigh(state: State, tensor: Prepared) -> State:
    """Note the squared error that dropping the least missed component would add."""
    return state.noting(missed=_least_missed(state.model, tensor.exact)[1])


def pruned(model: Model, tensor: Whole, modes: Modes) -> Model:
    """`model` without its least missed component. The row that it frees comes last."""
    refit = _least_missed(model, tensor)[0]
    order = jnp.argsort(~refit.live)
    weights, factors = refit.weights[order], refit.factors[:, order]
    if modes.nonnegative:  # the refit ignored the bounds, and may have flipped signs in pairs
        factors = jnp.where(among(modes.nonnegative, len(factors)), jnp.abs(factors), factors)
    return Model(weights, factors)
