"""The strongest rank-one terms of a model's residual: the components that it may have lost."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.turns import Turn, take_turns
from kfjlt_jax._numerics import safe_divide
from kfjlt_jax.cp.model import Model, among, unit_rows
from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.cp.targets.base import Whole
from kfjlt_jax.cp.targets.factored import Factored
from kfjlt_jax.multilinear.modes import of_mode, with_mode

# On real data the third sweep is within a tenth of where the power method ends.
_POWER_SWEEPS = 3


def _power_step(modes: Modes, turn: Turn, carry: Any, data: Any) -> Any:
    ((_, terms), scratch), (tensor, model) = carry, data
    pulled, scratch = tensor.mttkrp(terms, turn, scratch)
    pulled -= Factored(model).mttkrp(terms, turn)
    if modes.nonnegative:
        bound = of_mode(jnp.asarray(among(modes.nonnegative, len(terms))), turn.mode)
        if modes.signed:  # a signed mode can take either sign, so the larger part is kept
            flip = bound & (jnp.sum(pulled * jnp.abs(pulled), 1, keepdims=True) < 0)
            pulled = jnp.where(flip, -pulled, pulled)
            terms = jnp.where(among(modes.signed[:1], len(terms)) & flip[None], -terms, terms)
        pulled = jnp.where(bound & (pulled < 0), 0, pulled)
    sizes, directions = unit_rows(pulled, of_mode(terms, turn.mode))
    return Model(sizes, with_mode(terms, turn.mode, directions)), scratch


def _refined(tensor: Whole, model: Model, terms: jax.Array, modes: Modes) -> Model:
    """The higher-order power method on `tensor` less `model`, from each of the `terms`."""

    def sweep(found: Model, _: None) -> tuple[Model, None]:
        carry, step = (found, tensor.scratch(terms)), functools.partial(_power_step, modes)
        return take_turns(step, modes.free, carry, (tensor, model))[0], None

    first = Model(jnp.zeros_like(model.weights, shape=terms.shape[1]), terms)
    return lax.scan(sweep, first, length=_POWER_SWEEPS)[0]


def _best(tensor: Whole, found: Model) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The squared error that the best of these terms would remove, its weight, and its rows."""
    sizes, terms = found
    weights = safe_divide(sizes, tensor.coverage(terms) * jnp.ones_like(sizes))
    best = jnp.argmax(sizes * weights)
    return sizes[best] * weights[best], weights[best], terms[:, best]


def glimpse(tensor: Whole, model: Model, seed: jax.Array, count: int) -> jax.Array:
    """The squared error that the best of `count` rough terms would remove, once refined.

    This is cheap, but misses a term that noise hides. It is a constant, and ignores constraints.
    """
    tensor, model = lax.stop_gradient((tensor, model))
    gap, rest = tensor.deflated(model)
    terms = gap.rough_leads(rest, seed, count)
    return _best(tensor, _refined(gap, rest, terms, Modes(tuple(range(len(terms))), ())))[0]


def strongest(tensor: Whole, model: Model, seed: jax.Array, count: int, modes: Modes) -> Any:
    """The squared error that the residual's strongest term would remove, its weight and rows."""
    gap, rest = tensor.deflated(model)
    terms = gap.leads(rest, seed, count, bool(modes.signed))
    if modes.nonnegative:
        terms = jnp.where(among(modes.nonnegative, len(terms)), jnp.abs(terms), terms)
    return _best(tensor, _refined(gap, rest, terms, modes))
