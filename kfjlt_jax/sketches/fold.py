"""Plain vectors as tensors, so that the Kronecker sketches apply to them."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.placement import on_auto_axes, typed_spec
from kfjlt_jax.inputs.arrays import as_array
from kfjlt_jax.inputs.checks import as_size, check_fits, check_vectors


def fold(x: Any, order: int) -> jax.Array:
    """Pad vectors `(..., n)` with zeros, and reshape them to `(..., n_1, ..., n_order)`.

    The modes are the smallest that hold n entries and differ by at most one, longest first.
    Norms and inner products do not change.

    >>> fold(jnp.ones((5, 11)), 2).shape
    (5, 4, 3)
    """
    x, order = as_array(x), as_size(order, "order")
    check_vectors(x.shape)
    return _fold(x, _balanced_shape(x.shape[-1], order))


def _balanced_shape(n: int, order: int) -> tuple[int, ...]:
    # Start below the root, which floating point gives only roughly.
    shape = [max(1, int(n ** (1 / order)) - 1)] * order
    while math.prod(shape) < n:
        shape[shape.index(min(shape))] += 1
    return tuple(shape)


@functools.partial(bounded_jit, static_argnames="shape")
def _fold(x: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    batch = x.shape[:-1]
    check_fits((*batch, *shape), x.dtype, "The folded x", "Fold the batch in parts.", x)
    padding = [(0, 0)] * len(batch) + [(0, math.prod(shape) - x.shape[-1])]
    return on_auto_axes(
        lambda x: jnp.pad(x, padding).reshape(*batch, *shape), x, out_spec=typed_spec(x)[:-1]
    )
