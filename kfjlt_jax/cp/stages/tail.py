"""The slow tail of a fit whose rank is too high for a core, by Gauss–Newton on the tensor."""

import dataclasses

import jax.numpy as jnp

from kfjlt_jax._jax.loop import select
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.gauss_newton import GaussNewton
from kfjlt_jax.cp.sweep.sweep import Problem, first_iterate


@dataclasses.dataclass(frozen=True)
class Tail:
    """Steps in place of up to `length` sweeps, if those might gain this `share` of the error.

    A fit that was cut short gets none.
    """

    method: GaussNewton
    length: int
    share: float

    def __call__(self, state: State, tensor: Prepared) -> State:
        squared_error = state.error**2 * tensor.whole.total
        wanted = state.converged & (state.evidence.remaining > 2 * self.share * squared_error)
        first, problem = first_iterate(state.seed, state.model), Problem(tensor.whole, tensor.l2)
        last = self.method.run(first, problem, self.length, jnp.where(wanted, self.length, 0))
        ended = state._replace(
            model=last.model,
            error=last.error,
            objective=last.objective,
            converged=last.watch.settled,
        ).noting(remaining=last.shed * last.sweeps.astype(last.shed.dtype))
        return select(last.sweeps > 0, ended, state)
