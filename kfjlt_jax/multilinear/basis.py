"""A change of coordinates in every mode."""

import dataclasses
from typing import NamedTuple, Protocol

import jax

from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import matmul
from kfjlt_jax.multilinear.modes import Shape, stack, unstack
from kfjlt_jax.multilinear.subspace import along


class ModeBasis(Protocol):
    def into(self, rows: jax.Array) -> jax.Array:
        """The coordinates of `rows`."""

    def out_of(self, rows: jax.Array) -> jax.Array:
        """The rows with these coordinates."""


class Matrix(NamedTuple):
    """One mode's basis, as orthonormal rows `(p, n)`."""

    rows: jax.Array

    def into(self, rows: jax.Array) -> jax.Array:
        return along(rows, self.rows)

    def out_of(self, rows: jax.Array) -> jax.Array:
        return matmul(rows, self.rows)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """Takes stacks of rows between a tensor of shape `outer` and its coordinates, `inner`."""

    modes: tuple[ModeBasis, ...]
    outer: Shape = dataclasses.field(metadata=STATIC)
    inner: Shape = dataclasses.field(metadata=STATIC)

    def into(self, stacked: jax.Array) -> jax.Array:
        pairs = zip(self.modes, unstack(stacked, self.outer), strict=True)
        return stack([own.into(rows) for own, rows in pairs])

    def out_of(self, stacked: jax.Array) -> jax.Array:
        pairs = zip(self.modes, unstack(stacked, self.inner), strict=True)
        return stack([own.out_of(rows) for own, rows in pairs])


class Unchanged(NamedTuple):
    """The tensor's own coordinates."""

    def into(self, stacked: jax.Array) -> jax.Array:
        return stacked

    def out_of(self, stacked: jax.Array) -> jax.Array:
        return stacked
