"""The interface between a Newton sweep and its data."""

from typing import NamedTuple, Protocol

import jax

from kfjlt_jax.cp.general.losses import Loss
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations
from kfjlt_jax.multilinear.modes import Shape


class Sums(NamedTuple):
    """Weighted sums of the `Loss`'s terms. Compiled code computes only those that it uses."""

    value: jax.Array
    excess: jax.Array
    misfit: jax.Array
    reported: jax.Array
    squares: jax.Array  # of the residual, with no weights
    cancelled: jax.Array  # the size of terms that were added and taken away again


class Sizes(NamedTuple):
    """The data is divided by `scale`, and the weights by `weight_scale`."""

    scale: jax.Array
    weight_scale: jax.Array
    total: jax.Array  # the squared norm, or NaN if an entry or a weight is not allowed
    entries: jax.Array  # the number that are read
    weight: jax.Array  # of all that are observed


class Data(Protocol):
    """Observed entries and their weights. It is a pytree."""

    @property
    def shape(self) -> Shape: ...

    @property
    def sizes(self) -> Sizes: ...

    def sums(self, loss: Loss, model: Model) -> Sums: ...

    def equations(self, loss: Loss, model: Model, mode: int) -> Equations:
        """Newton's equations for the change of one mode's rows, the weights being in those."""
