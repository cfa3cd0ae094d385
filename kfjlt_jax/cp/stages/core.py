"""The slow tail of ALS, run on a small Tucker core of the tensor.

On real data the last few percent of the error take hundreds of sweeps. A sketch's noise would undo
them, and exact ones cost two passes each. But the factors then move only within a few directions
for each mode, so the sweeps can run, free of noise, on the tensor's projection on those.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

from kfjlt_jax._numerics import scaled
from kfjlt_jax.cp.stages.rivals import glimpse
from kfjlt_jax.cp.stages.state import Prepared, State
from kfjlt_jax.cp.sweep.gauss_newton import GaussNewton
from kfjlt_jax.cp.sweep.sweep import Problem, Sweep, first_iterate
from kfjlt_jax.cp.targets.base import Target
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.rebased import Rebased
from kfjlt_jax.cp.targets.two_way import TwoWay
from kfjlt_jax.multilinear.basis import Basis, Matrix
from kfjlt_jax.multilinear.coordinates import coordinates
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
        core, basis = _core(tensor.mixed, state.directions)
        wanted = jnp.where(state.converged, _MOST_SWEEPS, 0)
        bounded = isinstance(self.sweep, Sweep) and bool(self.sweep.modes.nonnegative)
        if bounded:
            problem, model = Problem(Rebased(core, basis), tensor.l2), state.model
        else:
            problem = Problem(core, tensor.l2)
            model = state.model._replace(factors=basis.into(state.model.factors))
        last = self.sweep.run(first_iterate(state.seed, model), problem, _MOST_SWEEPS, wanted)
        inside = outside = last.model
        if bounded:
            inside = outside._replace(factors=basis.into(outside.factors))
        else:
            outside = inside._replace(factors=basis.out_of(inside.factors))
        return state._replace(model=outside, directions=None).noting(
            remaining=last.shed * last.sweeps.astype(last.shed.dtype),
            rival=glimpse(core, inside, state.seed, self.rivals),
            beside=last.error**2 * core.total,
        )


def _core(source: Target, directions: Any) -> tuple[Dense, Basis]:
    """`source` in the coordinates of the `directions`. A mode that is no longer stays whole."""
    assert isinstance(source, Dense)
    found = unstack(directions, source.shape)
    cut = {k: rows for k, rows in enumerate(found) if rows.shape[1] > len(rows)}
    values = scaled(coordinates(source.values, cut, _ROOM), 1 / source.scale)
    whole = (jnp.eye(n, dtype=values.dtype) for n in values.shape)
    modes = tuple(Matrix(cut.get(k, identity)) for k, identity in enumerate(whole))
    return TwoWay.of(Dense.already_scaled(values)), Basis(modes, source.shape, values.shape)
