"""The stored entries of a sparse tensor. The others are missing, or else zeros."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import diagonal, matmul, plus_diagonal
from kfjlt_jax.cp.general.data.base import Sums
from kfjlt_jax.cp.general.data.entries import Weighted
from kfjlt_jax.cp.general.losses import Loss, Poisson, Squared
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, khatri_rao_gram, model_squares
from kfjlt_jax.lookup import model_entries
from kfjlt_jax.multilinear.blocks import Blocks, each_part, slice_sums
from kfjlt_jax.multilinear.modes import Factors, Shape, without

# What is left of a Gram matrix when a whole slice's gaps are taken from it.
_ROUNDINGS = 64


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Listed(Weighted):
    """Arrays `(part, entry)`, as in `Entries`."""

    indices: jax.Array
    listed: jax.Array  # 1 at a place that holds an entry, be it a gap
    layouts: tuple[Blocks, ...]
    shape: Shape = dataclasses.field(metadata=STATIC)

    def fitted(self, model: Model) -> jax.Array:
        columns = [rows.T for rows in model.factors]
        return each_part(functools.partial(model_entries, model.weights, columns), self.indices)

    def mttkrp(self, values: jax.Array, factors: Factors, mode: int) -> jax.Array:
        layout, others = self.layouts[mode], [rows.T for rows in without(factors, mode)]
        arranged, n = layout.arranged(values), self.shape[mode]
        return slice_sums(lambda v, rows: v[:, None] * rows, layout, arranged, others, n).T


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class AmongZeros(Listed):
    """The loss of a tensor of zeros, in closed form, less its part at the listed entries."""

    def sums(self, loss: Loss, model: Model) -> Sums:
        fitted = self.fitted(model)

        def at_zeros(loss: Loss) -> tuple[jax.Array, jax.Array]:
            everywhere = ZEROS[type(loss)][0](model)
            return everywhere - jnp.sum(self.listed * loss.value(0 * fitted, fitted)), everywhere

        own, (rest, everywhere) = self._summed(loss, fitted), at_zeros(loss)
        value, excess, misfit, reported = (term + rest for term in own[:4])
        squares = own.squares + jnp.maximum(at_zeros(Squared())[0], 0)
        return Sums(value, excess, misfit, reported, squares, everywhere)

    def equations(self, loss: Loss, model: Model, mode: int) -> Equations:
        own, zeros = super().equations(loss, model, mode), ZEROS[type(loss)][1](model, mode)
        return Equations(own.gram + zeros.gram[None], own.rhs + zeros.rhs)

    def _newton(self, loss: Loss, fitted: jax.Array) -> tuple[jax.Array, jax.Array]:
        own, counted = super()._newton(loss, fitted), loss.newton(jnp.zeros_like(fitted), fitted)
        return own[0] - self.listed * counted[0], own[1] - self.listed * counted[1]


def _total(model: Model) -> jax.Array:
    return jnp.sum(math.prod((rows.sum(1) for rows in model.factors), start=model.weights))


def _total_equations(model: Model, mode: int) -> Equations:
    sums = jnp.stack([rows.sum(1) for rows in without(model.factors, mode)]).prod(0)
    return Equations(jnp.zeros_like(sums, shape=(len(sums),) * 2), -sums[:, None])


def _squares_equations(model: Model, mode: int) -> Equations:
    gram = 2 * khatri_rao_gram(model.factors, mode)
    gradient = matmul(gram, model.factors[mode] * model.weights[:, None])
    rounding = _ROUNDINGS * float(jnp.finfo(gram.dtype).eps)
    return Equations(plus_diagonal(gram, rounding * diagonal(gram)), -gradient)


# For the losses that have them in closed form: the sum over a tensor of zeros, and its equations.
ZEROS = {Poisson: (_total, _total_equations), Squared: (model_squares, _squares_equations)}
