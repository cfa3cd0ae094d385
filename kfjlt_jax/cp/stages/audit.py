"""Cheap evidence that a fit has lost a component, or stopped before its factors settled."""

import dataclasses
import functools
import math
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import any_in_batch
from kfjlt_jax.cp.stages.rivals import glimpse
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.targets.base import SparseTarget, Whole

# Refitting makes up for part of a dropped component, and a rival is only the part of a lost one
# that the model cannot imitate. So it may win though it is this many times weaker.
EAGER = 10
# A residual of which one term is this share is no real data's, whose terms fall off slowly.
_DOMINANT = 0.4
# A fit has settled when what it may still gain is this share of its weakest component.
_SETTLED = 1e-3
# Noise alone gives no term stronger than its spectral norm; this many times that is structure.
_STRUCTURE = 4


class Levels(NamedTuple):
    """The amounts of squared error that the evidence is held against."""

    residual: jax.Array
    variance: jax.Array  # of one entry, were the residual white noise
    noise: jax.Array  # the strongest term that such noise would hold
    hidden: jax.Array  # in such noise a term below this may escape a `glimpse`
    rounding: jax.Array

    @classmethod
    def of(cls, state: State, tensor: Whole) -> "Levels":
        residual, shape = state.error**2 * tensor.total, tensor.shape
        variance = residual / tensor.observed
        noise = variance * sum(map(math.sqrt, shape)) ** 2
        if isinstance(tensor, SparseTarget):
            # Noise on a few entries is far from white, and its strongest term is not known. Any
            # that is far below every component does as little harm.
            noise = jnp.maximum(noise, state.evidence.missed / (EAGER * _STRUCTURE))
        hidden = _STRUCTURE * residual / statistics.geometric_mean(shape)
        return cls(residual, variance, noise, hidden, tensor.resolution)


@dataclasses.dataclass(frozen=True)
class Glimpse:
    """Note the strongest of so many `rivals`, unless the residual is too small to hold one."""

    rivals: int

    def __call__(self, state: State, tensor: Prepared) -> State:
        residual = Levels.of(state, tensor.exact).residual
        needed = any_in_batch(EAGER * residual > state.evidence.missed)
        look = functools.partial(glimpse, tensor.exact, state.model, state.seed, self.rivals)
        return state.noting(rival=lax.cond(needed, look, lambda: residual), beside=residual)


def _white(state: State, levels: Levels) -> jax.Array:
    """Whether nothing but noise was seen in the residual."""
    return state.evidence.rival < _STRUCTURE * levels.noise


def may_have_lost(state: State, levels: Levels, margin: float) -> jax.Array:
    """Whether a component may be worth less than a term of the residual.

    A rival that does not dominate the residual counts `margin` times.
    """
    _, rival, beside, missed = state.evidence
    doubt = jnp.where(rival > _DOMINANT * beside, EAGER * rival, margin * rival)
    hidden = jnp.where(_white(state, levels), levels.hidden, 0)
    return (missed < jnp.maximum(doubt, hidden)) & (levels.residual > levels.rounding)


def chance_gain(state: State, levels: Levels) -> jax.Array:
    """A gain that noise explains: the variance, for each of a few freedoms of each component."""
    return 2 * state.rank.astype(levels.variance.dtype) * levels.variance + levels.rounding


def unsettled(state: State, levels: Levels) -> jax.Array:
    """Whether more sweeps would change the factors by more than the noise does.

    Where the residual is itself structured, as on most real data, the model's misfit dwarfs that.
    """
    remaining, _, _, missed = state.evidence
    clean = _white(state, levels) | (levels.residual < missed)
    return clean & (remaining > _SETTLED * missed + chance_gain(state, levels))
