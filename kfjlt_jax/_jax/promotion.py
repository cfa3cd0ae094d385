"""Operations that mix ranks or types on purpose.

JAX can be set to refuse both, and the library runs under those settings. These mark the places
where a batch meets one draw, or real meets complex. They compile to what the plain ones do.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from kfjlt_jax._numerics import matmul, safe_divide, safe_norm

_Result = TypeVar("_Result")


def promoting(operation: Callable[..., _Result]) -> Callable[..., _Result]:
    """`operation`, with NumPy's broadcasting and JAX's standard promotion whatever is set."""

    def promoted(*args: Any, **options: Any) -> _Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return operation(*args, **options)

    return promoted


times = promoting(jnp.multiply)
over = promoting(jnp.divide)
select: Callable[..., jax.Array] = promoting(jnp.where)
dot = promoting(matmul)
ratio = promoting(safe_divide)
norms = promoting(safe_norm)


def product(arrays: Iterable[Any]) -> jax.Array:
    """The entrywise product, from left to right."""
    return functools.reduce(times, arrays)
