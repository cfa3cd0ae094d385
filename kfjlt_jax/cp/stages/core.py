"""The slow tail of ALS, run on a small Tucker core of the tensor.

On real data the last few percent of the error take hundreds of sweeps. A sketch's noise would undo
them, and exact ones cost two passes each. But the factors then move only within a few directions
for each mode, so the sweeps can run, free of noise, on the tensor's projection on those.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from kfjlt_jax._numerics import scaled
from kfjlt_jax.cp.stages.rivals import glimpse
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.gauss_newton import GaussNewton
from kfjlt_jax.cp.sweep.sweep import Problem, Sweep, first_iterate
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.rebased import Rebased
from kfjlt_jax.cp.targets.two_way import TwoWay
from kfjlt_jax.multilinear.basis import Basis, Matrix
from kfjlt_jax.multilinear.coordinates import Bases, coordinates
from kfjlt_jax.multilinear.modes import unstack

_MOST_SWEEPS = 512
# The largest first product, as a share of the tensor: leverage sampling promises little memory.
_ROOM = 0.23


@dataclasses.dataclass(frozen=True)
class Core:
    """Cut each mode to its `directions` and sweep there. A fit that was cut short gets none.

    The core's residual is cheap to look at, so this also notes the strongest of `rivals` in it.
    """

    sweep: Sweep | GaussNewton
    rivals: int

    def __call__(self, state: State, tensor: Prepared) -> State:
        source = tensor.mixed
        assert isinstance(source, Dense)
        cut, basis = core_bases(source, state.directions)
        values = scaled(coordinates(source.values, cut, _ROOM), 1 / source.scale)
        return self.swept(state, values, basis, tensor.l2)

    def swept(self, state: State, values: jax.Array, basis: Basis, l2: jax.Array) -> State:
        """The state after sweeps on the core of these `values`."""
        core = TwoWay.of(Dense.already_scaled(values))
        wanted = jnp.where(state.converged, _MOST_SWEEPS, 0)
        bounded = isinstance(self.sweep, Sweep) and bool(self.sweep.modes.nonnegative)
        if bounded:
            problem, model = Problem(Rebased(core, basis), l2), state.model
        else:
            problem = Problem(core, l2)
            model = state.model._replace(factors=basis.into(state.model.factors))
        last = self.sweep.run(first_iterate(state.seed, model), problem, _MOST_SWEEPS, wanted)
        inside = outside = last.model
        if bounded:
            inside = outside._replace(factors=basis.into(outside.factors))
        else:
            outside = inside._replace(factors=basis.out_of(inside.factors))
        return state._replace(model=outside, directions=None, cored=state.converged).noting(
            remaining=last.shed * last.sweeps.astype(last.shed.dtype),
            rival=glimpse(core, inside, state.seed, self.rivals),
            beside=last.error**2 * core.total,
        )


def core_bases(tensor: Dense, directions: Any) -> tuple[Bases, Basis]:
    """The modes that the `directions` cut, and the way to the core. A short mode stays whole."""
    found = unstack(directions, tensor.shape)
    cut = {k: rows for k, rows in enumerate(found) if rows.shape[1] > len(rows)}
    shape = tuple(min(rows.shape) for rows in found)
    whole = (jnp.eye(n, dtype=tensor.dtype) for n in shape)
    modes = tuple(Matrix(cut.get(k, identity)) for k, identity in enumerate(whole))
    return cut, Basis(modes, tensor.shape, shape)
