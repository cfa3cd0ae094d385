"""The search for lost components, by fitting more than are wanted.

ALS often spends two components on one that is strong, and leaves a weak one in the residual. No
sweep mends that, and more starts seldom do. So a round fits spare components too, under the penalty
of `Spares`, prunes the model to its rank, and fits that. If a component may still be lost, the
next round's spares start from the residual's strongest terms. Every run is the same compiled loop.
"""

import dataclasses
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import any_in_batch, select, while_due
from kfjlt_jax._jax.programs import Method, holds
from kfjlt_jax._numerics import matmul
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.stages.pruning import Costs, pruned
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.spares import SPARES, Spares
from kfjlt_jax.multilinear.modes import Factors

# A seed is only the part of a lost component that the model cannot imitate, so it may win though
# it is this many times weaker.
EAGER = 10
# A term this many times the strongest of white noise is structure.
_STRUCTURE = 4
# A spare that was worth this share of the residual shows a gap in the spectrum, or a poor fit.
_DOMINANT = 0.4
# Components are redundant if one's least cost is under this share of what a spare was worth.
# With gaps they may be up to the second.
_REDUNDANT, _SPLIT = 1e-3, 1e-2
# The factors have settled when sweeps may gain no more than these shares of the weakest component
# and of the noise's strongest term.
_OF_THE_WEAKEST, _OF_THE_NOISE = 3e-4, 1e-2
# A sweep knows its squared error to this share.
_UNSURE = 2e-3


class Round(NamedTuple):
    trial: State  # at the end, the result
    best: State  # of the earlier rounds
    number: jax.Array
    dropped: jax.Array  # what the spares were worth, if they have just been dropped
    tolerance: jax.Array  # the squared error that the trial's next run may leave to be gained
    bar: jax.Array  # what a seed must be worth to start another round
    promised: jax.Array  # what the best of this round's seeds was worth
    running: jax.Array  # whether the trial needs another run
    doubt: jax.Array  # whether seeds are to be sought after that
    wary: jax.Array  # whether pruning goes by the greater of the `Costs`


@dataclasses.dataclass(frozen=True)
class OneRound:
    """`run` with the spares that the start has, and again without. It has no derivative.

    A sample of m rows adds a `blur` of 1/m to the noise.
    """

    run: Callable[[State, Prepared, Spares], State]
    blur: float

    def __call__(self, state: State, tensor: Prepared) -> State:
        return self._end(self._finished(self._begin(state, tensor), tensor), tensor)

    def _begin(self, state: State, tensor: Prepared) -> Round:
        state, zero = state.with_room(SPARES), jnp.zeros_like(state.error)
        number, yes = zero.astype(jnp.int32), zero == 0
        return Round(state, state, number, zero, zero + jnp.inf, zero, zero, yes, ~yes, ~yes)

    def _end(self, now: Round, tensor: Prepared) -> State:
        return now.trial.with_room(0)

    def _finished(self, now: Round, tensor: Prepared) -> Round:
        return while_due(lambda now: now.running, lambda now: self._ran(now, tensor), now)

    def _ran(self, now: Round, tensor: Prepared) -> Round:
        """One run, and the pruning or the verdict that follows it."""
        state, whole = now.trial, tensor.exact
        present = state.model.live.sum(dtype=jnp.int32) > state.rank
        blur = jnp.full_like(state.error, self.blur)
        level, term = jnp.sqrt(whole.noise.pull + blur), whole.noise.term + blur
        rival = now.best.objective**2 - (whole.noise.term / 2 - _UNSURE) * now.best.error**2
        rival = jnp.where(now.number > 0, (rival + whole.noise.rounding) * whole.total, jnp.inf)
        spares = Spares(
            now.running, present, state.rank, level, term, now.dropped, now.tolerance, rival
        )
        state = self.run(state, tensor, spares)

        noise = term * state.error**2 + whole.noise.rounding
        noise, coverage = noise * whole.total, whole.coverage(state.model.factors)
        faint = jnp.where(now.wary | bool(self.blur), jnp.inf, noise)  # a sample blurs the lesser
        model, worth, costs = pruned(state.model, state.rank, coverage, faint)
        alike = (EAGER * worth > costs.most.min()) & (_REDUNDANT * worth < costs.least.min())
        found = jnp.where((worth > _STRUCTURE * noise) & alike, worth, 0)
        found = jnp.where(now.number == 0, found, state.found)
        thinned = state._replace(model=model, found=found)
        judged = self._judged(now._replace(trial=state, dropped=0 * worth), costs, tensor)
        return select(present, now._replace(trial=thinned, dropped=worth), judged)

    def _judged(self, now: Round, costs: Costs, tensor: Prepared) -> Round:
        """What follows a run at the wanted rank."""
        return now._replace(running=jnp.zeros_like(now.running))


@dataclasses.dataclass(frozen=True)
class Rounds(OneRound):
    """More rounds on the whole tensor, while a component may be lost.

    The first spares tell two kinds of data apart. If they `found` nothing but noise, the components
    stand out from it: the fit is run until the weakest has settled, and seeds are sought if one
    could hide. In real data every spare finds about as much as the last component, so none is lost.
    But half of a split component looks the same, so the residual must bear that out: on the core
    of a fit that was `cored`, and otherwise in its seeds.

    Seeds take dozens of passes, which a `thorough` search spends whenever an exchange could gain.
    On real data one must be worth the weakest component over the `margin`.

    In a `masked` tensor several components may share a few entries and differ only in the gaps,
    which looks like real data even on a core. So there a split is always followed up.
    """

    nonnegative: tuple[int, ...]
    signed: bool
    margin: float
    thorough: bool
    cored: bool
    masked: bool

    def __call__(self, state: State, tensor: Prepared) -> State:
        def one(now: Round) -> Round:
            """It leaves a fit that has ended as it is. `_next` clears the doubt, so runs once."""
            now = self._finished(now, tensor)
            return while_due(lambda now: now.doubt, lambda now: self._next(now, tensor), now)

        first = self._begin(state, tensor)
        return self._end(lax.while_loop(lambda now: any_in_batch(now.running), one, first), tensor)

    def apart(self, call: Callable[[Any, Any], Any], state: State) -> State:
        """The same from the host, so that seeds are compiled only for a fit that needs them."""
        now = call(Method(self, "_finished"), call(Method(self, "_begin"), state))
        while holds(now.doubt):
            now = call(Method(self, "_finished"), call(Method(self, "_next"), now))
        return call(Method(self, "_end"), now)

    def _judged(self, now: Round, costs: Costs, tensor: Prepared) -> Round:
        state, whole = now.trial, tensor.exact
        residual, rounding = state.error**2 * whole.total, whole.noise.rounding * whole.total
        noise = whole.noise.term * residual + rounding
        white, dominant = state.found == 0, state.found >= _DOMINANT * residual

        weakest = jnp.where(costs.most > _STRUCTURE * noise, costs.most, jnp.inf).min()
        tolerance = _OF_THE_WEAKEST * weakest + _OF_THE_NOISE * noise + rounding
        moving = white & (state.remaining > tolerance) & jnp.isinf(now.tolerance) & ~state.cut_short

        # A term that is larger than this would have shown in the directions that the fit read.
        hidden = jnp.where(white, _STRUCTURE * residual / statistics.geometric_mean(whole.shape), 0)
        lost = jnp.where(self.thorough | dominant | (~white & (not self.cored)), residual, hidden)
        doubt = (now.number > 0) | ((costs.least.min() < lost) & (residual > rounding))
        bar = jnp.where(white | dominant, costs.least.min() / EAGER, costs.most.min() / self.margin)
        if self.masked:
            split = costs.least.min() < _SPLIT * state.found
            doubt, bar = doubt | split, jnp.where(split, jnp.minimum(bar, state.found), bar)
        # Where the sweeps ran out, the residual also holds what they had still to fit.
        bar = jnp.where(state.cut_short, jnp.maximum(bar, state.remaining), bar)
        ended = now._replace(bar=bar, running=jnp.zeros_like(doubt), doubt=doubt)
        return select(moving, now._replace(tolerance=tolerance), ended)

    def _next(self, now: Round, tensor: Prepared) -> Round:
        """Keep the trial if it gained, and start another round if that may gain too."""
        # Gains may be far below the rounding of a sweep's own error, so the error is measured.
        whole, trial, first = tensor.exact, now.trial.measured(tensor), now.number == 0
        white = whole.noise.term * trial.error**2 * whole.total
        noise = white + whole.noise.rounding * whole.total
        gain = (now.best.objective**2 - trial.objective**2) * whole.total
        # One fit of the noise in place of another is no gain. A lost component brings about its
        # seed's worth; less is only real data being fitted a little further.
        better = first | (gain > noise / 2)
        hopeful = first | (better & (gain > now.promised / 2) & (now.number < 2 * trial.rank))
        best = select(better, trial, now.best)
        # The lesser cost finds split components, but on real data it may drop a strong one that is
        # like its neighbours. So where it has failed there, the greater gets its turn.
        wary = now.wary | (~hopeful & (best.found > 0))
        hopeful |= wary & ~now.wary

        seed = draws.child(best.seed, now.number)
        worths, seeds = whole.seeds(best.model, seed, self.signed)
        seeds = tuple(jnp.abs(s) if k in self.nonnegative else s for k, s in enumerate(seeds))
        # If the last seed is noise, the data is not what the first spares took it for.
        refuted = (best.found > 0) & (worths[-1] < _STRUCTURE * white)
        running = hopeful & (worths.max() > jnp.maximum(now.bar, noise)) & ~refuted
        best = best._replace(found=jnp.where(refuted, 0, best.found))
        first_free = jnp.where(running, best.rank, len(best.model.weights))
        grown = _grown(best.model, first_free, worths, seeds)
        return now._replace(
            trial=best._replace(model=grown, seed=seed),
            best=best,
            number=jnp.where(refuted, 0, now.number + 1),
            tolerance=jnp.full_like(gain, jnp.inf),
            promised=worths.max(),
            running=running | refuted,
            doubt=jnp.zeros_like(now.doubt),
            wary=wary & ~refuted,
        )


def _grown(model: Model, rank: jax.Array, worths: jax.Array, seeds: Factors) -> Model:
    """`model` with the best of the `seeds` in the slots from `rank` on, of no weight so far."""
    behind = jnp.sum(worths[:, None] < worths[None], axis=1, dtype=jnp.int32)
    behind += jnp.sum(jnp.tril(worths[:, None] == worths[None], -1), axis=1, dtype=jnp.int32)
    slots = jnp.arange(len(model.weights), dtype=jnp.int32)
    places = (slots[:, None] == rank + behind[None]) & (behind[None] < SPARES)
    pairs = zip(model.factors, seeds, strict=True)
    factors = tuple(rows + matmul(places.astype(rows.dtype), own) for rows, own in pairs)
    return model._replace(factors=factors)
