"""What the iteration asks of a tensor."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._numerics import matmul, scaled
from kfjlt_jax.hooi.model import Model, folded, unit_rows
from kfjlt_jax.multilinear.modes import Factors, Shape
from kfjlt_jax.multilinear.products import contract
from kfjlt_jax.multilinear.subspace import subspace_iteration

# A sketch has this many columns for each direction that is sought in it.
OVERSAMPLING = 32
_POWER_STEPS = 3  # on a sketch, where they cost no pass


class Unfolding(Protocol):
    """Y `(n, M)`: one mode's unfolding of the tensor, after projecting all the others (TTMc)."""

    def pull(self, tests: jax.Array) -> jax.Array:
        """Y times the conjugate of each of the rows `tests` `(p, M)`: rows `(p, n)`."""

    def coordinates(self, basis: jax.Array) -> jax.Array:
        """Y in this `basis` `(p, n)`: the core's unfolding `(p, M)`."""


class Formed(NamedTuple):
    """An `Unfolding` that is held in memory, not yet divided by its `scale`."""

    matrix: jax.Array
    scale: jax.Array

    def pull(self, tests: jax.Array) -> jax.Array:
        return scaled(contract(tests.conj(), self.matrix, (1,), (1,)), 1 / self.scale)

    def coordinates(self, basis: jax.Array) -> jax.Array:
        return scaled(matmul(basis.conj(), self.matrix), 1 / self.scale)


def strongest(unfolding: Unfolding, guess: jax.Array) -> jax.Array:
    """About the leading left singular vectors of an unfolding, as rows."""

    def pull(rows: jax.Array) -> jax.Array:
        return unfolding.pull(unit_rows(unfolding.coordinates(rows)))

    return subspace_iteration(pull, guess, jnp.ones(_POWER_STEPS, bool))


quickly_strongest = Quick(strongest)


class Source(Protocol):
    """A pytree. All its answers are for the tensor divided by `scale`, a power of two."""

    @property
    def values(self) -> jax.Array: ...

    @property
    def shape(self) -> Shape: ...

    @property
    def scale(self) -> jax.Array: ...

    @property
    def total(self) -> jax.Array:
        """The squared norm."""

    def widths(self, ranks: Shape) -> Shape:
        """The directions to carry for each mode."""

    def route(self, widths: Shape) -> Shape:
        """The modes in the order in which a sweep should take them."""

    def start(self, mode: int, guess: jax.Array, signs: jax.Array) -> jax.Array:
        """A basis for about a mode's strongest directions, from a random one and random signs."""

    def holding(self, mode: int, basis: jax.Array) -> "Source":
        """A source that is as good or faster, for as long as `mode` keeps this `basis`."""

    def unfolding(self, bases: Factors, mode: int) -> Unfolding: ...

    def residual(self, model: Model) -> jax.Array:
        """The squared error of a model whose core holds the tensor's coordinates."""


def core_of(source: Source, bases: Factors) -> jax.Array:
    """The tensor's coordinates in these bases."""
    widths = tuple(map(len, bases))
    mode = source.route(widths)[0]
    return folded(source.unfolding(bases, mode).coordinates(bases[mode]), mode, widths)
