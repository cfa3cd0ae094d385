"""A few rows of one mode's least-squares problem."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._numerics import abs2, matmul, scaled
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations
from kfjlt_jax.multilinear.modes import product_of_others, without


class Rows(Protocol):
    """The rows that one sketch of one mode's problem keeps."""

    def design(self, factors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The sketched Khatri-Rao product of the other modes `(m, R)`, and row weights `(m,)`."""


class Indexed(NamedTuple):
    """Rows drawn by index `(d, m)`. Those of `mode`, which may be traced, are not used."""

    indices: jax.Array
    weights: jax.Array
    mode: jax.Array | int

    def design(self, factors: jax.Array) -> tuple[jax.Array, jax.Array]:
        numbers = lax.GatherDimensionNumbers((2,), (2,), (2,), (0,), (0,))
        sizes, starts = (1, factors.shape[1], 1), self.indices[..., None]
        taken = lax.gather(factors, starts, numbers, sizes, mode="promise_in_bounds")
        return product_of_others(taken, self.mode), self.weights


class Sample(NamedTuple):
    """Sketched fibres `(m, n)` of one mode. They are real if the tensor is."""

    rows: Rows
    fibres: jax.Array

    def design(self, factors: jax.Array) -> tuple[jax.Array, jax.Array]:
        design, weights = self.rows.design(factors)
        if jnp.iscomplexobj(design) and not jnp.iscomplexobj(self.fibres):
            return real_rows(design), jnp.tile(weights, 2)
        return design, weights

    def equations(self, factors: jax.Array) -> Equations:
        design, weights = self.design(factors)
        weighted = scaled(design.conj(), weights[:, None]).T
        return Equations(matmul(weighted, design), matmul(weighted, self.fibres))

    def gaps(self, model: Model, mode: int) -> jax.Array:
        """The fibres less the model's."""
        own = scaled(model.factors[mode, :, : self.fibres.shape[1]], model.weights[:, None])
        return self.fibres - matmul(self.design(model.factors)[0], own)

    def squares(self, model: Model, mode: int) -> jax.Array:
        """The weighted squared error at each entry."""
        return abs2(self.gaps(model, mode)) * self.design(model.factors)[1][:, None]

    def residual(self, model: Model, mode: int) -> jax.Array:
        """An estimate of the squared error. It is unbiased if the rows were not fitted."""
        return jnp.sum(self.squares(model, mode))


def real_rows(x: jax.Array) -> jax.Array:
    """Each complex row as two real ones."""
    return jnp.concatenate([x.real, x.imag])


def take_fibres(tensor: jax.Array, indices: jax.Array, axis: int, run: int = 1) -> jax.Array:
    """The fibres `(m, n)` along `axis`, at the other axes' `indices` `(d, m)`.

    These come in groups of `run` neighbours in the last axis, which are read together.
    """
    others = without(range(tensor.ndim), axis)
    sizes = [*[1] * (tensor.ndim - 1), run]
    sizes[axis] = tensor.shape[axis]
    kept, dropped = ((1,), others) if run == 1 else ((1, 2), others[:-1])
    numbers = lax.GatherDimensionNumbers(kept, dropped, others)
    starts = replicated(jnp.stack([indices[k, ::run] for k in others], 1), tensor)
    fibres = lax.gather(tensor, starts, numbers, sizes, mode="promise_in_bounds")
    fibres = replicated(fibres, tensor)
    return fibres if run == 1 else fibres.transpose(0, 2, 1).reshape(-1, sizes[axis])
