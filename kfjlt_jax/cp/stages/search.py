"""The search for lost components.

ALS often spends two components on one that is strong, and leaves a weak one in the residual. No
sweep mends that, and more starts seldom do. So the residual's strongest term is added, all are
refitted, the one that is then missed least is dropped, and the rest are refitted again.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import any_in_batch, select
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.stages.audit import EAGER, Levels, chance_gain, may_have_lost, unsettled
from kfjlt_jax.cp.stages.rivals import strongest
from kfjlt_jax.cp.stages.state import Prepared, Stage, State, run
from kfjlt_jax.cp.stages.weigh import pruned
from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.multilinear.modes import padded

# There are rounds enough to replace every component and to settle after each, and these.
_SPARE_ROUNDS = 8
# The share of what is left that a refit must have gained to count as still falling.
_FALLING = 0.1


class Round(NamedTuple):
    state: State
    number: jax.Array
    hopeful: jax.Array  # whether another exchange may gain
    falling: jax.Array  # whether the last refit was cut short while the error was still falling


@dataclasses.dataclass(frozen=True)
class Search:
    """While the evidence casts doubt on a fit, `refit` it: as it is, or else with an exchange.

    The `refit` stages read the whole tensor and renew the evidence. A refit is kept if it is
    better. The search has no derivative.
    """

    modes: Modes
    rivals: int
    refit: tuple[Stage, ...]
    margin: float

    def doubts(self, state: State, tensor: Prepared, hopeful: jax.Array | bool = True) -> jax.Array:
        levels = Levels.of(state, tensor.exact)
        return unsettled(state, levels) | (may_have_lost(state, levels, self.margin) & hopeful)

    def __call__(self, state: State, tensor: Prepared) -> State:
        tensor, (weights, factors) = (
            Prepared.plain(tensor.whole, tensor.scale, tensor.l2),
            state.model,
        )
        slots = len(weights)
        roomy = state._replace(
            model=Model(padded(weights, slots + 1), padded(factors, slots + 1, 1))
        )

        def unfinished(now: Round) -> jax.Array:
            return now.falling | self.doubts(now.state, tensor, now.hopeful)

        def going(now: Round) -> jax.Array:
            return unfinished(now) & (now.number < 2 * state.rank + _SPARE_ROUNDS)

        no = jnp.zeros_like(state.converged)
        first = Round(roomy, jnp.zeros_like(state.sweeps), ~no, no)
        last = lax.while_loop(going, lambda now: self._round(now, tensor), first)
        weights, factors = last.state.model
        converged = last.state.converged & ~unfinished(last)
        return last.state._replace(
            model=Model(weights[:slots], factors[:, :slots]), converged=converged
        )

    def _round(self, now: Round, tensor: Prepared) -> Round:
        levels, seed = Levels.of(now.state, tensor.exact), draws.child(now.state.seed, now.number)
        settle = now.falling | unsettled(now.state, levels)
        # Gains may be far below the rounding of a sweep's own error, so errors are measured.
        state = now.state.measured(tensor)
        rival, grown = lax.cond(
            any_in_batch(~settle),
            lambda: self._grown(state, tensor, seed),
            lambda: (jnp.zeros_like(state.error), state.model),
        )
        exchange = ~settle & (EAGER * rival > state.evidence.missed)
        trial = state._replace(model=select(exchange, grown, state.model), seed=seed)
        trial = lax.cond(
            any_in_batch(settle | exchange),
            lambda: self._refitted(trial, tensor, exchange),
            lambda: state,
        )
        gain = (state.objective**2 - trial.objective**2) * tensor.whole.total
        # One fit of the noise in place of another is no gain. A lost component brings at least its
        # rival's worth; less is only real data being fitted a little further.
        chance = chance_gain(state, levels)
        better = (settle & (gain > 0)) | (exchange & (gain > chance + levels.noise / 2))
        falling = better & ~trial.converged & (gain > _FALLING * (levels.residual - gain))
        state = select(better, trial._replace(converged=trial.converged | state.converged), state)
        spent = settle & (gain <= chance)
        state = state.noting(remaining=jnp.where(spent, 0, state.evidence.remaining))
        outdone = state.evidence.rival > state.evidence.missed
        hopeful = jnp.where(settle, now.hopeful, better & ((gain > rival / 2) | outdone))
        return Round(state, now.number + 1, hopeful, falling)

    def _grown(self, state: State, tensor: Prepared, seed: jax.Array) -> tuple[jax.Array, Model]:
        """What the residual's strongest term is worth, and the model with it."""
        worth, weight, rows = strongest(tensor.exact, state.model, seed, self.rivals, self.modes)
        (weights, factors), spare = state.model, state.rank
        return worth, Model(weights.at[spare].set(weight), factors.at[:, spare].set(rows))

    def _refitted(self, first: State, tensor: Prepared, grown: jax.Array) -> State:
        """Two refits, with a pruning between them if the model has `grown`."""

        def refit(again: jax.Array, state: State) -> State:
            model = lax.cond(
                again > 0,
                lambda: select(grown, pruned(state.model, tensor.exact, self.modes), state.model),
                lambda: state.model,
            )
            state = state._replace(model=model, converged=jnp.ones_like(state.converged))
            # The history stays that of the main sweeps.
            return run(self.refit, state, tensor)._replace(
                sweeps=first.sweeps, history=first.history
            )

        return lax.fori_loop(0, 2, refit, first).measured(tensor)
