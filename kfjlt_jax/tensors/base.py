"""What every kind of tensor has."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._numerics import abs2

Kind = TypeVar("Kind", bound="Tensor")


@dataclasses.dataclass(frozen=True, eq=False)
class Tensor:
    """A fit works in units of `scale`, a power of two near the norm, and `total` is the squared
    norm in those. Each solver has a subclass of each kind, with the steps that only it takes."""

    values: Any
    scale: jax.Array
    total: jax.Array

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def squared_norm(self) -> jax.Array:
        """`total`, as a function of the `values`."""
        return jnp.sum(abs2(self.values))

    def viewed_as(self, kind: type[Kind], **fields: Any) -> Kind:
        """The same arrays in a solver's subclass, with further `fields`."""
        return kind(**vars(self) | fields)


def seen_to_be_bad(x: Any) -> bool:
    """Whether `x` is not traced, and holds NaN or infinity."""
    return not isinstance(x, jax.core.Tracer) and not np.isfinite(jax.device_get(x)).all()


def bad_norm(values: jax.Array, advice: str) -> ValueError:
    """The error for a norm that is not finite, by its size or by the fault of these `values`."""
    if seen_to_be_bad(values):
        return ValueError(f"X holds NaN or infinity{advice}")
    return ValueError(f"The norm of X overflows {values.dtype}. Divide X by a constant.")


def bunched(counts: jax.Array) -> jax.Array:
    """Whether entries, counted by index, meet a third fewer indices than scattered ones would."""
    scattered = -jnp.expm1(-counts.mean(-1))
    return jnp.mean(counts > 0, -1, counts.dtype) < 2 / 3 * scattered
