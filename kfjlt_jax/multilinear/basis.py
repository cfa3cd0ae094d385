"""A change of coordinates in every mode."""

import dataclasses
from typing import NamedTuple, Protocol

import jax

from kfjlt_jax._jax.export import tagged
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import matmul
from kfjlt_jax.multilinear.modes import Factors, Shape
from kfjlt_jax.multilinear.subspace import along


class ModeBasis(Protocol):
    def into(self, rows: jax.Array) -> jax.Array:
        """The coordinates of `rows`."""

    def out_of(self, rows: jax.Array) -> jax.Array:
        """The rows with these coordinates."""


@tagged("Matrix")
class Matrix(NamedTuple):
    """One mode's basis, as orthonormal rows `(p, n)`."""

    rows: jax.Array

    def into(self, rows: jax.Array) -> jax.Array:
        return along(rows, self.rows)

    def out_of(self, rows: jax.Array) -> jax.Array:
        return matmul(rows, self.rows)


@tagged("Basis")
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """Takes factors between a tensor of shape `outer` and its coordinates, `inner`."""

    modes: tuple[ModeBasis, ...]
    outer: Shape = dataclasses.field(metadata=STATIC)
    inner: Shape = dataclasses.field(metadata=STATIC)

    def into(self, factors: Factors) -> Factors:
        return tuple(own.into(rows) for own, rows in zip(self.modes, factors, strict=True))

    def out_of(self, factors: Factors) -> Factors:
        return tuple(own.out_of(rows) for own, rows in zip(self.modes, factors, strict=True))


@tagged("Unchanged")
class Unchanged(NamedTuple):
    """The tensor's own coordinates."""

    def into(self, factors: Factors) -> Factors:
        return factors

    def out_of(self, factors: Factors) -> Factors:
        return factors
