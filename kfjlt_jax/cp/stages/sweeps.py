"""The main run of sweeps, which reads the sketch, and the way back from its coordinates."""

import dataclasses

import jax.numpy as jnp

from kfjlt_jax.cp.stages import progress
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.spares import MOST_SWEEPS, Spares
from kfjlt_jax.cp.sweep.sweep import Sweep, first_iterate


@dataclasses.dataclass(frozen=True)
class Sweeps:
    """Sweeps until there have been `length` in all. Their errors are the fit's history."""

    sweep: Sweep
    length: int
    show_progress: bool = False

    def __call__(self, state: State, tensor: Prepared, spares: Spares | None = None) -> State:
        budget = self.length - state.sweeps
        if spares:  # they open a round, which has its own history
            state = state._replace(sweeps=jnp.where(spares.present, 0, state.sweeps))
            budget = jnp.where(spares.present, min(MOST_SWEEPS, self.length // 2), budget)
        first = first_iterate(state.seed, state.model)
        first = first._replace(error=state.error, sweeps=state.sweeps)
        first = first._replace(decrease=spares.dropped) if spares else first
        problem = tensor.problem(tensor.sketch, spares)
        report = progress.report if self.show_progress else None
        last, steps, errors = self.sweep.run(first, problem, self.length, budget, report)

        since = jnp.arange(self.length, dtype=jnp.int32) - state.sweeps
        errors = jnp.where(since < steps, errors[jnp.maximum(since, 0)], last.error)
        history = jnp.where(since < 0, state.history, errors)
        cut_short = ~last.watch.settled
        return state.after(last)._replace(sweeps=last.sweeps, history=history, cut_short=cut_short)


def unmix(state: State, tensor: Prepared) -> State:
    """Carry the model from the sketch's coordinates to the tensor's own."""
    factors = tensor.basis.out_of(state.model.factors)
    return state._replace(model=state.model._replace(factors=factors))
