"""The slow tail of a masked fit, run on the core of the tensor with its gaps filled.

A mask does not survive a projection. But the model plus `boost` times its observed residual is a
whole tensor, and the error on it has the masked error's gradient. A boost of 1 is imputation, which
never loses but is slow. With scattered gaps, one over the observed share gives the right curvature
as well, and one round is enough. With other gaps it overshoots. So each round's gain is measured,
and lowers the boost if it falls short, as in a trust-region method.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import select
from kfjlt_jax._numerics import safe_divide, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.stages.core import Core
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.leverage import Leverage
from kfjlt_jax.cp.targets.masked import Masked
from kfjlt_jax.multilinear.modes import Factors
from kfjlt_jax.multilinear.products import outer_rows
from kfjlt_jax.multilinear.residual import projected

# Rounds go on while one's gain misses its promise by this share of the squared error.
_MISJUDGED, _MOST_ROUNDS = 6e-3, 16
# If the boost had to fall below this share, the rounds were slow and the polish must be patient.
_FAITHFUL = 0.75


class Round(NamedTuple):
    state: State
    boost: jax.Array
    number: jax.Array
    misjudged: jax.Array


@dataclasses.dataclass(frozen=True)
class FilledCore:
    """Rounds on a `core` whose directions come from so many sampled `fibres`.

    It has no derivative, and a fit that was cut short gets none.
    """

    core: Core
    fibres: int

    def __call__(self, state: State, tensor: Prepared) -> State:
        whole = tensor.whole
        assert isinstance(whole, Masked)
        boost, number = safe_divide(jnp.ones_like(whole.share), whole.share), 0 * state.sweeps
        last = lax.while_loop(
            lambda now: now.misjudged & (now.number < _MOST_ROUNDS),
            lambda now: self._round(now, tensor, whole),
            Round(state.measured(tensor), boost, number, ~state.cut_short),
        )
        return last.state._replace(cored=~state.cut_short & (last.boost > _FAITHFUL * boost))

    def _round(self, now: Round, tensor: Prepared, whole: Masked) -> Round:
        state, boost, l2 = now.state, now.boost, now.boost * tensor.l2
        seed = draws.child(state.seed, state.sweeps + now.number)
        cut, basis = self.core.bases(
            state.model.factors, self._gaps(state.model, whole, seed), seed
        )

        def inside(model: Model) -> Model:
            return model._replace(factors=basis.into(model.factors))

        gap = scaled(projected(whole.less(state.model), cut), boost)
        core = Dense.already_scaled(outer_rows(inside(state.model).weighted()).sum(0) + gap)

        def loss(model: Model) -> jax.Array:
            return (core.residual(inside(model)) + l2 * jnp.sum(model.weights**2)) / boost

        trial = self.core.swept(state, core.values, basis, tensor._replace(l2=l2)).measured(tensor)
        promised = loss(state.model) - loss(trial.model)
        gain = (state.objective**2 - trial.objective**2) * whole.total
        remaining = trial.remaining / (boost**2 * whole.share) + jnp.abs(promised - gain)
        state = select(gain > 0, trial, state)._replace(remaining=remaining)
        # Along the step the error is a parabola, and a boost that overshot its bottom is cut.
        best = boost / jnp.maximum(2 - safe_divide(gain, promised), 1)
        floor = (_MISJUDGED * state.objective**2 + whole.noise.rounding) * whole.total
        return Round(state, jnp.maximum(best, 1), now.number + 1, jnp.abs(promised - gain) > floor)

    def _gaps(self, model: Model, whole: Masked, seed: jax.Array) -> Factors:
        """Sampled fibres of the residual. In the tensor's own, the gaps would hide the rest."""

        def gaps(mode: int) -> Any:
            count = min(self.fibres, math.prod(whole.shape) // whole.shape[mode])
            return Leverage(whole, count).sample(seed, mode, model.factors).gaps(model, mode)

        return tuple(map(gaps, range(len(whole.shape))))
