"""What every stage reads, and what it hands to the next."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self, cast, runtime_checkable

import jax
import jax.numpy as jnp

from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.sweep.spares import Spares
from kfjlt_jax.cp.sweep.sweep import Iterate, Problem
from kfjlt_jax.cp.targets.base import Target, Whole, relative
from kfjlt_jax.multilinear.basis import Basis, Unchanged


class Prepared(NamedTuple):
    """A tensor made ready for the stages. With no sketch, every target is the whole tensor."""

    whole: Target
    sketch: Target  # what the sketched sweeps read
    mixed: Target  # all of the tensor, in the coordinates of `sketch`
    basis: Basis | Unchanged  # from the coordinates of `whole` to those
    scale: jax.Array
    l2: jax.Array
    signal: jax.Array | None = None  # of Ctrl-C, outside a trace

    @classmethod
    def plain(cls, whole: Target, scale: jax.Array, l2: jax.Array) -> Self:
        return cls(whole, whole, whole, Unchanged(), scale, l2)

    def problem(self, target: Target, spares: Spares | None = None) -> Problem:
        return Problem(target, self.l2, spares, self.signal)

    @property
    def exact(self) -> Whole:
        """The whole tensor, for the stages that a compressed one does not get."""
        return cast(Whole, self.whole)


class State(NamedTuple):
    """Where one start of a fit stands."""

    model: Model
    start: Model  # in the tensor's own coordinates, if it was given
    rank: jax.Array
    number: jax.Array  # of the start
    seed: jax.Array
    error: jax.Array
    objective: jax.Array
    remaining: jax.Array  # the squared error that further sweeps might remove
    sweeps: jax.Array  # of the main run
    history: jax.Array
    cut_short: jax.Array  # whether `max_sweeps` ended the main run
    settled: jax.Array  # whether the last run ended by its own rule
    cored: jax.Array  # whether the model is the best in a core's directions, until the polish
    found: jax.Array  # what the first spares were worth, or 0 if the residual is known to be noise

    def after(self, last: Iterate) -> "State":
        """With the outcome of a run."""
        return self._replace(
            model=last.model,
            error=last.error,
            objective=last.objective,
            remaining=last.remaining,
            settled=last.watch.settled,
        )

    def with_room(self, spares: int) -> "State":
        """With slots for so many `spares` in the model."""
        return self._replace(model=self.model.with_slots(len(self.start.weights) + spares))

    def ending_as(self, error: jax.Array) -> "State":
        """With the derivative of `error` at the end of the history. The way there has none."""
        ended = jnp.arange(len(self.history), dtype=jnp.int32) >= self.sweeps - 1
        change = jnp.where(ended, error - jax.lax.stop_gradient(error), 0)
        return self._replace(history=self.history + change)

    def measured(self, tensor: Prepared) -> "State":
        """With the model's true error, from a pass over the tensor."""
        residual = tensor.whole.residual(self.model)
        objective = tensor.problem(tensor.whole).objective(self.model, residual)
        return self._replace(error=relative(tensor.whole, residual), objective=objective)


Stage = Callable[[State, Prepared], State]


@runtime_checkable
class Branching(Protocol):
    """A stage with parts that few fits need."""

    def apart(self, call: Callable[[Any, Any], Any], state: State) -> State:
        """The stage from the host, with each `call(part, carry)` a program of its own."""


def blank_state(given: Model, length: int, rank: jax.Array, seed: jax.Array) -> State:
    """The state before any stage, with a history of this `length`."""
    zero, history = (jnp.zeros_like(given.weights, shape=shape) for shape in ((), length))
    count, no, one = zero.astype(jnp.int32), zero > 0, zero + 1
    some = zero + jnp.finfo(zero.dtype).tiny
    return State(given, given, rank, count, seed, one, one, zero, count, history, no, no, no, some)


def follow(stages: Sequence[Stage], state: State, tensor: Prepared) -> State:
    for stage in stages:
        state = stage(state, tensor)
    return state
