"""A tensor that is given as a CP or a Tucker model."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._numerics import gram_of, matmul
from kfjlt_jax.hooi.model import Model
from kfjlt_jax.hooi.sources.base import STEPS_ON_TENSOR
from kfjlt_jax.hooi.widths import widths_by_core
from kfjlt_jax.multilinear.coordinates import Identity, all_but
from kfjlt_jax.multilinear.modes import Factors, Shape, replaced
from kfjlt_jax.multilinear.subspace import along, subspace_iteration
from kfjlt_jax.tensors import factored


class _Product(NamedTuple):
    """An `Unfolding` that is the transposed `rows` `(r, n)` times `inner` `(r, M)`."""

    rows: jax.Array
    inner: jax.Array

    def pull(self, tests: jax.Array) -> jax.Array:
        return matmul(gram_of(tests, self.inner), self.rows)

    def coordinates(self, basis: jax.Array | Identity) -> jax.Array:
        seen = self.rows.T if isinstance(basis, Identity) else gram_of(basis, self.rows)
        return matmul(seen, self.inner)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class InFactors(factored.InFactors):
    """A `Source`."""

    def widths(self, ranks: Shape) -> Shape:
        return widths_by_core(self.shape, ranks)

    def route(self, widths: Shape) -> Shape:
        return tuple(range(len(widths)))

    def start(self, mode: int, guess: jax.Array, signs: jax.Array) -> jax.Array:
        pull = functools.partial(self.values.pull, mode=mode)
        return subspace_iteration(pull, guess, jnp.ones(STEPS_ON_TENSOR, bool))

    def holding(self, bases: Factors, mode: int) -> "InFactors":
        return self

    def unfolding(self, bases: Factors, mode: int) -> _Product:
        matrices = list(map(all_but(bases).get, range(len(bases))))
        return _Product(self.values.rows[mode], self.values.unfolding(matrices, mode))

    def residual(self, model: Model) -> jax.Array:
        """The sum of what each mode's projection removes in turn. Those parts do not cancel."""
        rows, lost = self.values.rows, jnp.zeros_like(self.total)
        for mode, basis in model.matrices.items():
            inside = matmul(along(rows[mode], basis), basis)
            outside = replaced(rows, mode, rows[mode] - inside)
            lost += dataclasses.replace(self.values, rows=outside).small_squared_norm()
            rows = replaced(rows, mode, inside)
        return lost
