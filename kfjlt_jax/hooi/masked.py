"""The model that best fits a tensor's observed entries, by alternating least squares.

With gaps no SVD gives a factor, and no projection the core. Each is a linear least-squares problem
whose design is orthonormal but for the mask, so a few steps of conjugate gradients solve it.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.interrupts import halted
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._numerics import contract, matmul, safe_divide, scaled
from kfjlt_jax.hooi.core import FINE, TINY, finest
from kfjlt_jax.hooi.model import (
    Model,
    folded,
    principal_turn,
    squares,
    stepped,
    unfolded,
    unit_rows,
)
from kfjlt_jax.hooi.stopping import MOST_TO_COME, Goal, repeat
from kfjlt_jax.kronecker import mode_products
from kfjlt_jax.multilinear.coordinates import all_but
from kfjlt_jax.multilinear.damped import Map, conjugate_gradients
from kfjlt_jax.multilinear.modes import without
from kfjlt_jax.multilinear.subspace import along
from kfjlt_jax.tensors import dense

# Of conjugate gradients: for each block of a sweep, and for the core that a start lacks.
_STEPS, _FIRST_STEPS = 2, 30
_MOST_SWEEPS = 500
# From a poor start a weak direction turns into a spike among the gaps, and stays one. So for this
# many sweeps the model's values there are penalised, less and less, and as the error falls.
_WARM_UP = 20


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Gapped(dense.Masked):
    """Its `values` are zero in the gaps."""

    def shares(self, modes: tuple[int, ...]) -> jax.Array:
        """The share of entries that is observed, along these `modes`."""
        return self.mask.mean(modes, self.total.dtype, keepdims=True)

    def difference(self, formed: jax.Array) -> jax.Array:
        return jnp.where(self.mask, scaled(self.values, 1 / self.scale) - formed, 0)


class _Design(NamedTuple):
    """A linear map from one block of the model to the tensor."""

    times: Map
    adjoint: Map
    shares: jax.Array  # for each unknown, of the entries that it bears on


def _solved(
    tensor: Gapped, design: _Design, block: jax.Array, ridge: jax.Array, steps: int
) -> tuple[jax.Array, jax.Array]:
    """A better `block`, and its gain. The `ridge` penalises the model's values in the gaps."""
    # An unknown that nothing observed bears on stays as it is.
    proximal = float(jnp.finfo(block.dtype).eps) ** 0.5 * design.shares.mean()

    def weighted(block: jax.Array) -> jax.Array:
        return scaled(design.times(block), jnp.where(tensor.mask, 1, ridge))

    def normal(change: jax.Array) -> jax.Array:
        return design.adjoint(weighted(change)) + scaled(change, proximal)

    rhs = design.adjoint(scaled(tensor.values, 1 / tensor.scale) - weighted(block))
    guide = safe_divide(jnp.ones_like(ridge), design.shares + ridge + proximal)
    change = conjugate_gradients(normal, lambda x: scaled(x, guide), rhs, steps)
    return block + change, jnp.sum((rhs.conj() * change).real)


def _with_core(
    tensor: Gapped, model: Model, ridge: jax.Array, steps: int
) -> tuple[Model, jax.Array]:
    design = _Design(
        lambda core: Model(core, model.bases).formed(),
        functools.partial(mode_products, matrices=jax.tree.map(jnp.conj, model.matrices)),
        tensor.shares(tuple(model.matrices)),
    )
    core, gain = _solved(tensor, design, model.core, ridge, steps)
    return Model(core, model.bases), gain


def _with_basis(
    tensor: Gapped, model: Model, ridge: jax.Array, mode: int
) -> tuple[Model, jax.Array]:
    """The unknowns are the factor times the norms of the core's slices, which are orthogonal."""
    model = model.rotated(mode, principal_turn(model.core, mode))
    basis, others = model.bases[mode], without(range(model.core.ndim), mode)
    slices = unit_rows(unfolded(model.core, mode))
    spread = {k: own.T for k, own in all_but(model.bases, mode).items()}
    fibres = mode_products(folded(slices, mode, model.core.shape), spread)
    design = _Design(
        lambda rows: mode_products(fibres, {mode: rows.T}),
        lambda gap: contract(fibres.conj(), gap, others, others),
        tensor.shares(others).reshape(1, -1),
    )
    norms = jnp.sum(slices.conj() * unfolded(model.core, mode), 1, keepdims=True)
    rows, gain = _solved(tensor, design, norms * basis, ridge, _STEPS)
    basis = stepped(basis, rows)
    core = folded(matmul(along(rows, basis).T, slices), mode, model.core.shape)
    return Model(core, model.with_basis(mode, basis).bases), gain


def completed(tensor: Gapped, start: Model, warm: bool, signal: jax.Array | None) -> Model:
    """The optimum that sweeps reach from the bases of a `start`, which if `warm` is trusted."""
    real, modes = tensor.total.dtype, tuple(range(start.core.ndim))
    accuracy = finest(real) if tensor.values.size <= TINY else FINE
    goal, share = Goal(start.core.shape, tensor.total, accuracy), tensor.share

    def sweep(model: Model, number: jax.Array) -> tuple[Model, jax.Array]:
        lost = squares(tensor.difference(model.formed()))
        left = jnp.maximum(1 - number.astype(real) / _WARM_UP, 0) * float(not warm)
        ridge, gain = left**3 * share * safe_divide(lost, tensor.total), jnp.zeros_like(lost)
        for mode in model.cut(modes):
            model, own = _with_basis(tensor, model, ridge, mode)
            gain += own
        model, own = _with_core(tensor, model, ridge, _STEPS)
        done = goal.tolerates(lost, MOST_TO_COME * (gain + own)) & (left == 0)
        return model, done if signal is None else done | halted(signal, number)

    blank = Model(jnp.zeros_like(start.core), start.bases)
    first = _with_core(tensor, blank, jnp.zeros_like(share) + (0 if warm else share), _FIRST_STEPS)[
        0
    ]
    return repeat(sweep, first, _MOST_SWEEPS)
