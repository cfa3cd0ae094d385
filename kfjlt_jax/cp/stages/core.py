"""The slow tail of ALS, run on a small Tucker core of the tensor.

On real data the last few percent of the error take hundreds of sweeps. A sketch's noise would undo
them, and exact ones cost two passes each. But the factors then move only within a few directions
for each mode, so the sweeps can run, free of noise, on the tensor's projection on those.
"""

import dataclasses

import jax
import jax.numpy as jnp

from kfjlt_jax._numerics import scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.gauss_newton import GaussNewton
from kfjlt_jax.cp.sweep.sweep import Sweep, first_iterate
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.rebased import Rebased
from kfjlt_jax.multilinear.basis import Basis, Matrix
from kfjlt_jax.multilinear.coordinates import Bases, coordinates
from kfjlt_jax.multilinear.modes import Factors, stack, unstack
from kfjlt_jax.multilinear.subspace import leading

_MOST_SWEEPS = 512
# The largest first product, as a share of the tensor: leverage sampling promises little memory.
_ROOM = 0.23
# A spare that found structure leaves its worth in the core's residual, and real data leaves more.
# One that was only part of a strong component leaves nothing.
_BEYOND_A_SPARE = 1.5


@dataclasses.dataclass(frozen=True)
class Core:
    """Cut each mode to `width` directions and sweep there. A fit that was cut short gets none."""

    sweep: Sweep | GaussNewton
    width: int

    def __call__(self, state: State, tensor: Prepared) -> State:
        source, seed = tensor.mixed, draws.child(state.seed, state.sweeps)
        assert isinstance(source, Dense)
        fibres = tensor.sketch.fibres(state.model.with_slots(self.width).factors, seed)
        cut, basis = self.bases(state.model.factors, fibres, seed)
        values = scaled(coordinates(source.values, cut, _ROOM), 1 / source.scale)
        return self.swept(state, values, basis, tensor)

    def bases(self, factors: Factors, fibres: Factors, seed: jax.Array) -> tuple[Bases, Basis]:
        """Each mode's directions: the model's own, then the strongest of its `fibres` beside them.

        Gives the modes that they cut, and the way to the core. A short mode stays whole.
        """
        outer, dtype = tuple(f.shape[1] for f in factors), factors[0].dtype
        drawn = draws.rows(seed, draws.Stream.START, self.width, outer, dtype)
        found = unstack(leading(fibres, drawn, held=stack(factors)), outer)
        cut = {k: rows for k, rows in enumerate(found) if outer[k] > self.width}
        inner = tuple(min(n, self.width) for n in outer)
        modes = tuple(Matrix(cut.get(k, jnp.eye(n, dtype=dtype))) for k, n in enumerate(inner))
        return cut, Basis(modes, outer, inner)

    def swept(self, state: State, values: jax.Array, basis: Basis, tensor: Prepared) -> State:
        """The state after sweeps on the core of these `values`."""
        core, model = Dense.already_scaled(values), state.model
        bounded = isinstance(self.sweep, Sweep) and bool(self.sweep.modes.nonnegative)
        problem = tensor.problem(Rebased(core, basis) if bounded else core)
        model = model if bounded else model._replace(factors=basis.into(model.factors))
        budget = jnp.where(state.cut_short, 0, _MOST_SWEEPS).astype(jnp.int32)
        first = first_iterate(state.seed, model)
        last = self.sweep.run(first, problem, _MOST_SWEEPS, budget).state
        model = last.model
        model = model if bounded else model._replace(factors=basis.out_of(model.factors))
        borne_out = last.error**2 * core.total > _BEYOND_A_SPARE * state.found
        found = jnp.where(borne_out, state.found, 0)
        return state._replace(
            found=found, model=model, remaining=last.remaining, cored=~state.cut_short
        )
