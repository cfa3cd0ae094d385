"""What is computed from a checked `CP` or `Tucker`, or a batch of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.placement import (
    Spec,
    broadcast_specs,
    jit_on_auto_axes,
    on_auto_axes,
    typed_spec,
)
from kfjlt_jax._jax.promotion import promoting
from kfjlt_jax._numerics import matmul, scaled
from kfjlt_jax.factored import Factored, FactoredCP, FactoredTucker
from kfjlt_jax.inputs.containers import is_pandas, is_xarray
from kfjlt_jax.kronecker import balanced_split, kron_rows, mode_products
from kfjlt_jax.lookup import model_entries

Model = Any  # `structured` defines the two classes over this module


def _has_factors(x: Any) -> bool:
    """A labelled array shows its columns or coordinates as attributes, whatever their names."""
    has = hasattr(x, "factors") or hasattr(x, "factor_matrices")
    return has and not (is_pandas(x) or is_xarray(x))


def is_cp(x: Any) -> bool:
    """True for a `CP`, and for the CP types of TensorLy and pyttb."""
    return _has_factors(x) and hasattr(x, "weights")


def is_tucker(x: Any) -> bool:
    """True for a `Tucker`, and for the Tucker types of TensorLy and pyttb."""
    return _has_factors(x) and hasattr(x, "core")


def batches(model: Model) -> list[tuple[int, ...]]:
    """The batch axes of the weights or the core, and of each factor."""
    order = 1 if is_cp(model) else len(model.factors)
    return [model[0].shape[:-order], *(np.shape(f)[:-2] for f in model.factors)]


def model_batch(model: Model) -> tuple[int, ...]:
    """The batch axes of a checked model, after broadcasting."""
    return jnp.broadcast_shapes(*batches(model))


def batch_spec(model: Model) -> Spec:
    """The split of those axes over `Explicit` mesh axes."""
    pairs = zip([model[0], *model.factors], batches(model), strict=True)
    return broadcast_specs([typed_spec(x)[: len(own)] for x, own in pairs if x is not None])


def over_batch(f: Callable[[Model], Any], model: Model) -> Any:
    """`f` of each member of a checked model's batch. Work on a shared factor is done once."""
    if not (batch := model_batch(model)):
        return f(model)
    arrays, axes = [], []
    for x, own in zip([model[0], *model.factors], batches(model), strict=True):
        has_axis = len(own) == len(batch)
        mapped = has_axis and own[0] == batch[0]
        arrays.append(x[0] if has_axis and not mapped else x)
        axes.append(0 if mapped else None)

    def member(first: jax.Array, *factors: jax.Array) -> Any:
        return over_batch(f, type(model)(first, factors))

    return jax.vmap(member, tuple(axes))(*arrays)


def in_factors(model: Model) -> tuple[Factored, jax.Array]:
    """One checked model, in the form that has its linear algebra, and the scale that it lost."""
    return (FactoredCP if is_cp(model) else FactoredTucker).of(*model)


def _matrices(model: Model) -> dict[int, jax.Array]:
    return {k: f for k, f in enumerate(model.factors) if f is not None}


@bounded_jit
def model_to_dense(model: Model) -> jax.Array:
    """The result is split as the batch is, and as the rows of the factors are."""

    def formed(model: Model) -> jax.Array:
        if is_cp(model):
            return _sum_of_components(model)
        return mode_products(model.core, _matrices(model))

    order = len(model.factors)
    specs = [(*batch_spec(model), *[()] * order)]
    specs += [(typed_spec(f)[-2], *[()] * (order - 1 - k)) for k, f in _matrices(model).items()]
    return on_auto_axes(
        functools.partial(over_batch, formed), model, out_spec=broadcast_specs(specs)
    )


@bounded_jit
def model_norm(model: Model) -> jax.Array:
    def norm(model: Model) -> jax.Array:
        unit, scale = in_factors(model)
        return unit.norm() * scale

    return on_auto_axes(functools.partial(over_batch, norm), model, out_spec=batch_spec(model))


@jit_on_auto_axes
def model_sum(a: Model, b: Model) -> Model:
    """The factors side by side, and the cores along a diagonal."""

    def beside(x: jax.Array, y: jax.Array, order: int) -> jax.Array:
        batch = jnp.broadcast_shapes(x.shape[:-order], y.shape[:-order])
        parts = [jnp.broadcast_to(own, (*batch, *own.shape[-order:])) for own in (x, y)]
        return promoting(jnp.concatenate)(parts, axis=-1)

    order = 1 if is_cp(a) else len(a.factors)
    before, after = (own[0].shape[-order:-1] for own in (a, b))
    first = jnp.pad(a[0], [*[(0, 0)] * (a[0].ndim - order), *((0, r) for r in after), (0, 0)])
    second = jnp.pad(b[0], [*[(0, 0)] * (b[0].ndim - order), *((r, 0) for r in before), (0, 0)])
    factors = [beside(f, g, 2) for f, g in zip(a.factors, b.factors, strict=True)]
    return type(a)(beside(first, second, order), factors)


@jit_on_auto_axes
def cp_at(cp: Model, indices: jax.Array) -> jax.Array:
    def entries(cp: Model) -> jax.Array:
        found = model_entries(cp.weights, cp.factors, jnp.maximum(indices, 0))
        return scaled(found, jnp.where((indices < 0).any(1), jnp.nan, 1))

    return over_batch(entries, cp)


def _sum_of_components(cp: Model) -> jax.Array:
    shape = [len(f) for f in cp.factors]
    if len(shape) == 1:
        return matmul(cp.factors[0], cp.weights)
    rows, k = [f.T for f in cp.factors], balanced_split(shape)
    return matmul(kron_rows(rows[:k]).T * cp.weights[None], kron_rows(rows[k:])).reshape(shape)
