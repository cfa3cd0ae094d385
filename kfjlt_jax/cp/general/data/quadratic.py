"""Plain least squares, where only a constraint calls for Newton sweeps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from kfjlt_jax.cp.general.data.base import Sizes, Sums
from kfjlt_jax.cp.general.losses import Loss
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, Whole, times
from kfjlt_jax.multilinear.modes import Shape


class Quadratic(NamedTuple):
    """Any `tensor` that the ordinary sweeps read, which counts each entry `weight` times."""

    tensor: Whole
    weight: jax.Array | float

    @property
    def shape(self) -> Shape:
        return self.tensor.shape

    @property
    def sizes(self) -> Sizes:
        """Nothing here needs a count, since there are no spares."""
        tensor, one = self.tensor, jnp.ones_like(self.tensor.total)
        return Sizes(tensor.scale, one / self.weight, tensor.total, one, one)

    def sums(self, loss: Loss, model: Model) -> Sums:
        """A residual may be held at a floor of rounding. The `value` has every derivative."""
        total, squares = self.tensor.total, self.tensor.residual(model)
        value = total - self._normal(model, 0).explained(model.weighted()[0])
        cancelled = self.tensor.noise.rounding * total / float(jnp.finfo(total.dtype).eps)
        return Sums(value, squares, squares, squares, squares, cancelled)

    def equations(self, loss: Loss, model: Model, mode: int) -> Equations:
        gram, rhs, _ = self._normal(model, mode)
        rows = model.factors[mode] * model.weights[:, None]
        return Equations(2 * gram, 2 * (rhs - times(gram, rows)))

    def _normal(self, model: Model, mode: int) -> Equations:
        return self.tensor.equations(model.factors, mode, jnp.zeros(2, jnp.uint32))
