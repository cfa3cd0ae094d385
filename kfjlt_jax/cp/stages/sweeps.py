"""The main sweeps, which read the sketch, and the way back from its coordinates."""

import dataclasses

import jax.numpy as jnp

from kfjlt_jax.cp.stages import progress
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.stopping import HEAD_START
from kfjlt_jax.cp.sweep.sweep import Problem, Sweep, first_iterate


@dataclasses.dataclass(frozen=True)
class Sweeps:
    """A scan over at most `length` sweeps, whose errors are the fit's history."""

    sweep: Sweep
    length: int
    show_progress: bool = False

    def __call__(self, state: State, tensor: Prepared) -> State:
        first, problem = first_iterate(state.seed, state.model), Problem(tensor.sketch, tensor.l2)
        report = progress.report if self.show_progress else None
        last, errors = self.sweep.scan(first, problem, self.length, report)
        if self.show_progress:
            progress.close(last)
        ran = jnp.arange(self.length, dtype=jnp.int32) < last.sweeps
        return state._replace(
            model=last.model,
            error=last.error,
            objective=last.objective,
            sweeps=last.sweeps,
            history=jnp.where(ran, errors, last.error),
            converged=last.watch.settled,
        ).noting(remaining=last.shed * (last.sweeps + HEAD_START).astype(last.shed.dtype))


def unmix(state: State, tensor: Prepared) -> State:
    """Carry the model from the sketch's coordinates to the tensor's own."""
    factors = tensor.basis.out_of(state.model.factors)
    return state._replace(model=state.model._replace(factors=factors))
