"""A `CP` or a `Tucker` as the data of a fit."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax.factored import Factored
from kfjlt_jax.inputs.checks import check_fits, check_tensor_shape, known_false
from kfjlt_jax.models import in_factors, is_cp, is_tucker
from kfjlt_jax.multilinear.modes import Shape
from kfjlt_jax.structured import CP, Tucker, checked_cp, checked_tucker
from kfjlt_jax.tensors.base import Tensor, seen_to_be_bad


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class InFactors(Tensor):
    """`values` are already divided by `scale`."""

    values: Factored

    @property
    def shape(self) -> Shape:
        return self.values.shape

    def squared_norm(self) -> jax.Array:
        return self.values.squared_norm()


def as_model(X: Any) -> CP | Tucker | None:
    """`X`, checked, if it is in factors."""
    if not (is_cp(X) or is_tucker(X)):
        return None
    model = checked_cp(X, "X") if is_cp(X) else checked_tucker(X)
    check_tensor_shape(model.shape)
    rank, fix = max(model[0].shape), "Pass X.to_dense(), or fit sums of fewer components."
    check_fits((len(model.shape), rank, rank), model[0].dtype, "The Gram matrices of X", fix)
    return model


def measured(model: CP | Tucker) -> InFactors:
    """The tensor with its norm, which shows a bad value. Under a trace that is NaN."""
    tensor, scale, total = _measured(model)
    if not seen_to_be_bad(total):
        return InFactors(tensor, scale, total)
    if any(known_false(jnp.isfinite(x).all()) for x in jax.tree.leaves(model)):
        raise ValueError("The factors of X hold NaN or infinity. Pass a finite model.")
    if known_false(jnp.isfinite(tensor.core).all()):
        raise ValueError(f"The norm of X overflows {tensor.dtype}. Divide X by a constant.")
    raise ValueError(
        f"The components of X cancel, and their sum is lost in the rounding of {tensor.dtype}. "
        "Pass X.to_dense(), or float64 factors with jax.config.update('jax_enable_x64', True)."
    )


@Quick
def _measured(model: CP | Tucker) -> tuple[Factored, jax.Array, jax.Array]:
    def measure(model: CP | Tucker) -> tuple[Factored, jax.Array, jax.Array]:
        tensor, scale = in_factors(model)
        total = tensor.squared_norm()
        return tensor, scale, total * jnp.where(total >= tensor.rounding(), 1, jnp.nan)

    return on_auto_axes(measure, model)
