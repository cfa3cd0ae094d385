"""What a tensor in memory and one in blocks have in common, outside of a trace."""

import abc
import functools

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._numerics import safe_divide, safe_sqrt, scaled
from kfjlt_jax.hooi.model import Model, canonical, lost_by_pythagoras
from kfjlt_jax.hooi.result import TuckerFit
from kfjlt_jax.multilinear.coordinates import Bases
from kfjlt_jax.multilinear.modes import Shape
from kfjlt_jax.structured import Tucker


class Finder(abc.ABC):
    """Finds models of one tensor. They and `total`, its squared norm, are in units of `scale`."""

    shape: Shape
    dtype: np.dtype
    scale: jax.Array
    total: jax.Array

    @property
    def resolution(self) -> float:
        """About the least relative error that `squared_error` tells from none."""
        return float(np.finfo(self.dtype).eps)

    @abc.abstractmethod
    def search(self, ranks: Shape, kept: Shape, init: Bases) -> Model:
        """A wider model, led by nearly the best one of these `ranks`: see `sweeps.search`."""

    @abc.abstractmethod
    def residual(self, model: Model) -> jax.Array:
        """The squared error of a model, free of cancellation."""

    def squared_error(self, model: Model) -> jax.Array:
        lost, unsure = _lost(model.core, self.total)
        return self.residual(model) if jax.device_get(unsure) else lost

    def truncated(self, ranks: Shape, model: Model) -> TuckerFit:
        """The fit that leads a wider `model`."""
        model, fit, unsure = _leading(ranks, model, self.scale, self.total)
        if jax.device_get(unsure):
            return _as_fit(model, self.residual(model), self.scale, self.total)
        return fit


def as_tucker(model: Model) -> Tucker:
    factors = {k: basis.T for k, basis in model.matrices.items()}
    return Tucker(model.core, [factors.get(k) for k in range(len(model.bases))])


def as_fit(model: Model, lost: jax.Array, scale: jax.Array, total: jax.Array) -> TuckerFit:
    """The public form of a model that has `lost` this squared error. Bad data makes it all NaN."""
    tucker = as_tucker(Model(scaled(model.core, scale), model.bases))
    fit = TuckerFit(tucker, safe_sqrt(safe_divide(lost, total)))
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(total), x, jnp.nan), fit)


_as_fit, _lost = Quick(as_fit, optimised=False), Quick(lost_by_pythagoras, optimised=False)


@functools.partial(Quick, static=1)
def _leading(
    ranks: Shape, model: Model, scale: jax.Array, total: jax.Array
) -> tuple[Model, TuckerFit, jax.Array]:
    model = canonical(model.leading(ranks))
    lost, unsure = lost_by_pythagoras(model.core, total)
    return model, as_fit(model, lost, scale, total), unsure
