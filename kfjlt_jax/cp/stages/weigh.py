"""How much each component would be missed, if it were dropped and the others refitted.

A weight does not tell: the parts of a component that was split in two are large, and either can
take over the other's work. The others are refitted to the model itself, so no data is read.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import abs2, adjoint, gram_of, matmul
from kfjlt_jax.cp.model import Model, among
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.sweep import Modes, Problem, Restraint, update_modes
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.factored import Factored
from kfjlt_jax.multilinear.cholesky import definite, inverse_cholesky

# Only so many components are tried, each by so many sweeps. A plain split heals in the first two.
_SUSPECTS, _SWEEPS_TO_WEIGH, _SWEEPS_TO_PRUNE = 8, 4, 32
# In roundings of a component's squared weight, what its refit can resolve.
_ROUNDINGS = 32


def _without(model: Model, sweeps: int, dropped: jax.Array) -> tuple[Model, jax.Array]:
    """The refit of all of a model's components but one, and its squared distance from the model."""
    weights, factors = model
    kept = jnp.arange(len(weights), dtype=dropped.dtype) != dropped
    rest = Model(jnp.where(kept, weights, 0), jnp.where(kept[None, :, None], factors, 0))
    modes, seed = Modes(tuple(range(len(factors))), ()), jnp.zeros(2, jnp.uint32)
    problem = Problem(Factored(model), jnp.zeros_like(weights, shape=()))

    def sweep(_: int, state: tuple[Model, jax.Array]) -> tuple[Model, jax.Array]:
        update = update_modes(modes, problem, state[0], state[0].factors, seed, Restraint())
        return update.model, state[1] - update.shed

    resolved = 1 - _ROUNDINGS * float(jnp.finfo(weights.dtype).eps)
    return lax.fori_loop(0, sweeps, sweep, (rest, resolved * weights[dropped] ** 2))


def _least_missed(model: Model, tensor: Dense, sweeps: int) -> tuple[Model, jax.Array]:
    """The best refit with one component fewer, and the squared error that it adds."""
    weights, factors = model
    grams, coverage = gram_of(factors).conj(), tensor.coverage(factors) * jnp.ones_like(weights)
    likeness = jnp.where(jnp.eye(len(weights), dtype=bool), 0, abs2(grams).prod(0)).max(1)
    guess = jnp.where(model.live, coverage * (weights * (1 - likeness)) ** 2, jnp.inf)
    suspects = jnp.argsort(guess)[:_SUSPECTS]
    # In each mode the refit stays within the span of the factor, so it works in a basis of that.
    whitening = inverse_cholesky(definite(grams))
    small = Model(weights, matmul(grams, adjoint(whitening)))
    refits, losses = lax.map(functools.partial(_without, small, sweeps), suspects)
    losses = jnp.where(model.live[suspects], coverage[suspects] * jnp.maximum(losses, 0), jnp.inf)
    weights, coordinates = jax.tree.map(lambda x: x[losses.argmin()], refits)
    return Model(weights, matmul(matmul(coordinates, whitening), factors)), losses.min()


def weigh(state: State, tensor: Prepared) -> State:
    """Note the squared error that dropping the least missed component would add."""
    return state.noting(missed=_least_missed(state.model, tensor.dense, _SWEEPS_TO_WEIGH)[1])


def pruned(model: Model, tensor: Dense, modes: Modes) -> Model:
    """`model` without its least missed component. The row that it frees comes last."""
    refit = _least_missed(model, tensor, _SWEEPS_TO_PRUNE)[0]
    order = jnp.argsort(~refit.live)
    weights, factors = refit.weights[order], refit.factors[:, order]
    if modes.nonnegative:  # the refit ignored the bounds, and may have flipped signs in pairs
        factors = jnp.where(among(modes.nonnegative, len(factors)), jnp.abs(factors), factors)
    return Model(weights, factors)
