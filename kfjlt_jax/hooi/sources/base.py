"""What the iteration asks of a tensor."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._numerics import contract, matmul, scaled
from kfjlt_jax.hooi.model import Model, folded, unit_rows
from kfjlt_jax.multilinear.coordinates import Identity
from kfjlt_jax.multilinear.modes import Factors, Shape
from kfjlt_jax.multilinear.subspace import subspace_iteration

# A sketch has this many columns for each direction that is sought in it.
OVERSAMPLING = 32
# Power steps on a sketch of the tensor, where a poor basis costs two passes, and on a projection.
STEPS_ON_TENSOR, STEPS_ON_PROJECTION = 3, 2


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

    def coordinates(self, basis: jax.Array | Identity) -> jax.Array:
        own = self.matrix if isinstance(basis, Identity) else matmul(basis.conj(), self.matrix)
        return scaled(own, 1 / self.scale)


@functools.partial(Quick, static=1)
def strongest(steps: int, unfolding: Unfolding, guess: jax.Array) -> jax.Array:
    """About the leading left singular vectors of an unfolding, as rows."""

    def pull(rows: jax.Array) -> jax.Array:
        return unfolding.pull(unit_rows(unfolding.coordinates(rows)))

    return subspace_iteration(pull, guess, jnp.ones(steps, bool))


class Swept(Protocol):
    """What sweeps ask of a tensor. All its answers are in units of one power of two."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def total(self) -> jax.Array:
        """The squared norm. It may be known only after the `start`."""

    def widths(self, ranks: Shape) -> Shape:
        """The directions to carry for each mode."""

    def route(self, widths: Shape) -> Shape:
        """The modes in the order in which a sweep should take them."""

    def start(self, mode: int, guess: jax.Array, signs: jax.Array) -> jax.Array:
        """A basis for about a mode's strongest directions, from a random one and random signs."""

    def holding(self, bases: Factors, mode: int) -> "Source":
        """A source that is as good or faster, for as long as `mode` keeps the span of its basis."""

    def unfolding(self, bases: Factors, mode: int) -> Unfolding: ...


class Source(Swept, Protocol):
    """A tensor that JAX holds, as a pytree. The unit of its answers is `scale`."""

    @property
    def values(self) -> Any:
        """The arrays by which a fit is differentiated."""

    @property
    def scale(self) -> jax.Array: ...

    def squared_norm(self) -> jax.Array:
        """`total`, as a function of the `values`."""

    def residual(self, model: Model) -> jax.Array:
        """The squared error of a model whose core holds the tensor's coordinates."""


def core_of(source: Source, bases: Factors) -> jax.Array:
    """The tensor's coordinates in these bases."""
    mode = source.route(tuple(map(len, bases)))[0]
    return model_from(source.unfolding(bases, mode), bases, mode).core


def model_from(unfolding: Unfolding, bases: Factors, mode: int) -> Model:
    """The model with these `bases`, from one mode's `unfolding` in all the others."""
    return Model(folded(unfolding.coordinates(bases[mode]), mode, tuple(map(len, bases))), bases)
