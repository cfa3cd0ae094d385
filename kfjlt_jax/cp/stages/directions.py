"""Each mode's strongest directions, for a start and for a core."""

import dataclasses

import jax.numpy as jnp

from kfjlt_jax.cp import draws
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.multilinear.modes import padded
from kfjlt_jax.multilinear.subspace import leading


@dataclasses.dataclass(frozen=True)
class Directions:
    """For each mode, `width` orthonormal rows: the model's own, then the strongest beside them."""

    width: int

    def __call__(self, state: State, tensor: Prepared) -> State:
        factors, shape = state.model.factors, tensor.sketch.shape
        drawn = draws.rows(state.seed, draws.Stream.START, self.width, shape, factors.dtype)
        seed = draws.child(state.seed, state.sweeps)
        fibres = tensor.sketch.fibres(padded(factors, self.width, axis=1), seed)
        # The strongest directions are the same for every seed, and further starts must differ.
        rough = jnp.logical_and(state.number > 0, state.sweeps == 0)
        return state._replace(directions=leading(fibres, drawn, held=factors, rough=rough))
