"""Mends the signs of a masked fit whose slices each meet only a few others, as in a band.

Distant parts of a component then settle on their own, and two modes may both be flipped in one of
them. Only the entries across the border tell, and no sweep or spare undoes it. So the signs are
spread again from a single entry, by the power method on what the other components leave. Its rows
fall off with the distance from that entry, so what is known outweighs what is only just reached.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import select, where_due
from kfjlt_jax._jax.programs import Method, holds
from kfjlt_jax._numerics import row_dots, safe_divide, scaled
from kfjlt_jax.cp.model import Model, phase, unit_rows
from kfjlt_jax.cp.stages.search import Rounds
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.spares import SPARES
from kfjlt_jax.cp.sweep.stopping import rounding_floor
from kfjlt_jax.cp.targets.base import Gappy
from kfjlt_jax.multilinear.modes import Factors, replaced

# Other signs, and the fit from them, count if they change the squared error by this share.
_TELLING = 1e-3
_MOST_TRIALS, _MOST_STEPS = 8, 256

Pull = Callable[[Factors, int], jax.Array]


class Trial(NamedTuple):
    start: State
    best: State
    number: jax.Array
    running: jax.Array


@dataclasses.dataclass(frozen=True)
class Resigned:
    """`rounds`, and again from other signs in the `signed` modes while that gains."""

    rounds: Rounds
    signed: tuple[int, ...]

    def __call__(self, state: State, tensor: Prepared) -> State:
        def one(now: Trial) -> Trial:
            ended, due = self.rounds(now.start, tensor), self._due(None, tensor)
            done = now._replace(best=ended, running=~now.running)
            return where_due(due, lambda: self._next((now, ended), tensor), done)

        return lax.while_loop(lambda now: now.running, one, self._begin(state, tensor)).best

    def apart(self, call: Callable[[Any, Any], Any], state: State) -> State:
        state = self.rounds.apart(call, state)
        if not holds(call(Method(self, "_due"), None)):
            return state
        after = functools.partial(call, Method(self, "_next"))
        now = after((call(Method(self, "_begin"), state), state))
        while holds(now.running):
            now = after((now, self.rounds.apart(call, now.start)))
        return now.best

    def _due(self, _: None, tensor: Prepared) -> jax.Array:
        return cast(Gappy, tensor.whole).local

    def _begin(self, state: State, tensor: Prepared) -> Trial:
        number = jnp.zeros_like(state.sweeps)
        return Trial(state.with_room(SPARES), state.with_room(0), number, number == 0)

    def _next(self, carry: tuple[Trial, State], tensor: Prepared) -> Trial:
        """Keep the fit that has ended if it gained, and start another if its signs are in doubt."""
        whole, now, ended = cast(Gappy, tensor.whole), carry[0], carry[1].measured(tensor)
        telling = _TELLING * ended.error**2 + rounding_floor(ended.error.dtype)
        gained = (now.number == 0) | (now.best.objective**2 - ended.objective**2 > telling)
        best = select(gained, ended, now.best)

        model, pull = best.model, _pull(whole, best.model)
        signs = _spread(pull, model.factors, self.signed)
        flipped = tuple(scaled(s, jnp.abs(f)) for s, f in zip(signs, model.factors, strict=True))
        new, old = (jnp.abs(row_dots(own[0], pull(own, 0))) for own in (flipped, model.factors))
        doubt = jnp.any(2 * model.weights * jnp.abs(new - old) > telling * whole.total)

        sweeps, found = jnp.zeros_like(best.sweeps), jnp.zeros_like(best.found)
        start = best._replace(model=_levelled(model, signs), sweeps=sweeps, found=found)
        running = gained & doubt & (now.number < _MOST_TRIALS)
        return Trial(start.with_room(SPARES), best, now.number + 1, running)


def _pull(whole: Gappy, model: Model) -> Pull:
    """A step of the power method for each component, on the residual plus that component."""
    gap, _ = whole.deflated(model)

    def pull(terms: Factors, mode: int) -> jax.Array:
        overlaps = tuple(own * term.conj() for own, term in zip(model.factors, terms, strict=True))
        own = scaled(model.factors[mode], model.weights[:, None])
        return gap.mttkrp(terms, mode) + own * whole.observed_sums(overlaps, mode)

    return pull


def _spread(pull: Pull, factors: Factors, signed: tuple[int, ...]) -> Factors:
    """Signs that agree throughout. An index that no step reaches keeps that of the `factors`.

    The first step narrows each term to a large entry, and the last two reach no new index.
    """

    def step(carry: Any) -> Any:
        terms, number, reached, idle = carry
        for mode in signed:
            rows = pull(terms, mode)
            sizes = jnp.abs(rows)
            peak = jax.nn.one_hot(sizes.argmax(1), sizes.shape[1], dtype=sizes.dtype)
            sizes = jnp.where(number == 0, peak, safe_divide(sizes, sizes.max(1, keepdims=True)))
            terms = replaced(terms, mode, scaled(phase(rows), sizes))
        count = sum(jnp.sum(rows != 0, dtype=jnp.int32) for rows in terms)
        return terms, number + 1, count, jnp.where(count > reached, 0, idle + 1)

    zero = jnp.zeros_like(factors[0], jnp.int32, ())
    terms, *_ = lax.while_loop(
        lambda carry: (carry[1] < _MOST_STEPS) & (carry[3] < 2), step, (factors, zero, zero, zero)
    )
    return tuple(phase(jnp.where(t == 0, f, t)) for t, f in zip(terms, factors, strict=True))


def _levelled(model: Model, signs: Factors) -> Model:
    """A start with these `signs`. At a border the rows were pinched, so all are lifted."""

    def lifted(signs: jax.Array, rows: jax.Array) -> jax.Array:
        sizes = jnp.where(model.live[:, None], jnp.abs(rows) + rows.shape[1] ** -0.5, 0)
        return unit_rows(scaled(signs, sizes), rows)[1]

    return Model(jnp.zeros_like(model.weights), tuple(map(lifted, signs, model.factors)))
