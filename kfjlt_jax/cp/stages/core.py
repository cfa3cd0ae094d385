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
from kfjlt_jax.cp.stages.rivals import glimpse
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.sweep import Problem, Sweep, first_iterate
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.rebased import Rebased
from kfjlt_jax.multilinear.basis import Basis, Matrix
from kfjlt_jax.multilinear.coordinates import coordinates
from kfjlt_jax.multilinear.modes import padded, unstack
from kfjlt_jax.multilinear.subspace import leading

_MOST_SWEEPS = 512
# The largest first product, as a share of the tensor: leverage sampling promises little memory.
_ROOM = 0.23


@dataclasses.dataclass(frozen=True)
class Core:
    """Cut each mode to `width` directions and sweep there. A fit that was cut short gets none.

    The core's residual is cheap to look at, so this also notes the strongest of `rivals` in it.
    """

    sweep: Sweep
    width: int
    rivals: int

    def __call__(self, state: State, tensor: Prepared) -> State:
        core, basis = self._compressed(state, tensor)
        wanted = jnp.where(state.converged, _MOST_SWEEPS, 0)
        if self.sweep.modes.nonnegative:
            problem, model = Problem(Rebased(core, basis), tensor.l2), state.model
        else:
            problem = Problem(core, tensor.l2)
            model = state.model._replace(factors=basis.into(state.model.factors))
        last, _ = self.sweep.run(first_iterate(state.seed, model), problem, _MOST_SWEEPS, wanted)
        inside = outside = last.model
        if self.sweep.modes.nonnegative:
            inside = outside._replace(factors=basis.into(outside.factors))
        else:
            outside = inside._replace(factors=basis.out_of(inside.factors))
        return state._replace(model=outside).noting(
            remaining=last.shed * last.sweeps.astype(last.shed.dtype),
            rival=glimpse(core, inside, state.seed, self.rivals),
            beside=last.error**2 * core.total,
        )

    def _compressed(self, state: State, tensor: Prepared) -> tuple[Dense, Basis]:
        """The core. A mode's basis is its factor and the strongest directions beside it."""
        source, factors = tensor.mixed, state.model.factors
        assert isinstance(source, Dense)
        drawn = draws.rows(state.seed, draws.Stream.START, self.width, source.shape, factors.dtype)
        fibres = tensor.sketch.fibres(padded(factors, self.width, axis=1), state.seed)
        found = unstack(leading(fibres, drawn, held=factors), source.shape)
        cut: dict[int, jax.Array] = {k: f for k, f in enumerate(found) if f.shape[1] > self.width}
        values = scaled(coordinates(source.values, cut, _ROOM), 1 / source.scale)
        whole = (jnp.eye(n, dtype=factors.dtype) for n in values.shape)
        modes = tuple(Matrix(cut.get(k, identity)) for k, identity in enumerate(whole))
        return Dense.already_scaled(values), Basis(modes, source.shape, values.shape)
