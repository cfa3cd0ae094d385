"""A few rows of one mode's least-squares problem."""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.export import tagged
from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._numerics import abs2, matmul, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations
from kfjlt_jax.lookup import row_products
from kfjlt_jax.multilinear.modes import Factors, Shape, without


class Rows(Protocol):
    """The rows that one sketch of one mode's problem keeps."""

    def design(self, factors: Factors) -> tuple[jax.Array, jax.Array]:
        """The sketched Khatri-Rao product of the other modes `(m, R)`, and row weights `(m,)`."""


@tagged("Indexed")
class Indexed(NamedTuple):
    """Rows drawn by index `(d, m)`. Those of `mode`, which may be traced, are not used."""

    indices: jax.Array
    weights: jax.Array
    mode: jax.Array | int

    def design(self, factors: Factors) -> tuple[jax.Array, jax.Array]:
        pairs = enumerate(zip(factors, self.indices, strict=True))
        taken = (jnp.where(self.mode == k, 1, row_products([f.T], i[None])) for k, (f, i) in pairs)
        return functools.reduce(jnp.multiply, taken), self.weights


class Runs(NamedTuple):
    """So many of a mode's `fibres`, drawn in runs of neighbours in the last mode.

    A run shares a cache line. The last mode's own fibres have no neighbours, and runs of 1.
    """

    shape: Shape
    mode: int
    fibres: int
    longest: int

    @property
    def length(self) -> int:
        return 1 if self.mode == len(self.shape) - 1 else self.longest

    @property
    def choices(self) -> Shape:
        """What a draw picks from: each mode's indices, but the last mode's runs."""
        return (*self.shape[:-1], -(-self.shape[-1] // self.longest))

    def _places(self) -> tuple[jax.Array, ...]:
        size = len(self.shape), self.fibres
        return tuple(lax.broadcasted_iota(jnp.int32, size, axis) for axis in (0, 1))

    def words(self, seed: jax.Array) -> jax.Array:
        """Random words `(d, fibres)`, equal within a run."""
        k, j = self._places()
        return draws.words(seed, self.mode, k * self.fibres + j // self.length)

    def indexed(self, drawn: jax.Array, odds: jax.Array) -> Indexed:
        """The rows of the `drawn` choices, each of which had one chance in so many `odds`."""
        (k, j), run = self._places(), self.length
        # The last run would overhang. It is moved back, and the overlap given no weight.
        within = jnp.minimum(drawn * run, self.shape[-1] - run) + j % run
        weights = jnp.where((within >= drawn * run)[-1], odds * (run / self.fibres), 0)
        return Indexed(jnp.where(k == len(self.shape) - 1, within, drawn), weights, self.mode)


@tagged("Sample")
class Sample(NamedTuple):
    """Sketched fibres `(m, n)` of one mode. They are real if the tensor is."""

    rows: Rows
    fibres: jax.Array

    def design(self, factors: Factors) -> tuple[jax.Array, jax.Array]:
        design, weights = self.rows.design(factors)
        if jnp.iscomplexobj(design) and not jnp.iscomplexobj(self.fibres):
            return real_rows(design), jnp.tile(weights, 2)
        return design, weights

    def equations(self, factors: Factors) -> Equations:
        design, weights = self.design(factors)
        weighted = scaled(design.conj(), weights[:, None]).T
        return Equations(matmul(weighted, design), matmul(weighted, self.fibres))

    def gaps(self, model: Model, mode: int) -> jax.Array:
        """The fibres less the model's."""
        own = scaled(model.factors[mode], model.weights[:, None])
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
