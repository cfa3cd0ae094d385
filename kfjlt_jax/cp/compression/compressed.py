"""A tensor's KFJLT along each mode: all that CP-ALS needs of it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import safe_norm
from kfjlt_jax.multilinear.modes import Factors


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Compressed:
    """What `compress` returns, and `cp_als` accepts in place of the tensor. A pytree.

    `shape` is the whole tensor's and `m` the rows for each mode. Results for the same key, shape
    and `m` add, as the tensors would. The other fields are not public.
    """

    # The draws are held, not the key, so a saved result does not depend on JAX's random streams.
    _signs: Factors
    _frequencies: tuple[Factors, ...]
    # For each mode, (m, n) complex fibres; for a real tensor ⌈m/2⌉, each worth two real ones.
    _fibres: Factors
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    m: int = dataclasses.field(metadata=STATIC)
    dtype: np.dtype = dataclasses.field(metadata=STATIC)

    def __repr__(self) -> str:
        batch = getattr(next(iter(jax.tree.leaves(self._fibres)), None), "shape", ())[:-2]
        batched = f", batch={batch}" if batch else ""
        return f"Compressed(shape={self.shape}, m={self.m}, dtype={self.dtype}{batched})"

    def __add__(self, other: Any) -> "Compressed":
        if type(other) is int and other == 0:  # where the built-in sum starts
            return self
        if not isinstance(other, Compressed):
            return NotImplemented
        if (self.shape, self.m, self.dtype) != (other.shape, other.m, other.dtype):
            raise ValueError(
                f"Cannot add {self} and {other}. Compress every block with the same shape=, m "
                "and dtype."
            )
        same = _same_draws(self, other)
        if not isinstance(same, jax.core.Tracer) and not same:
            raise ValueError(
                "Cannot add compressed tensors with different random rows. Compress every block "
                "with the same key, under the same JAX version and PRNG settings."
            )
        return dataclasses.replace(self, _fibres=_sum_if(same, self._fibres, other._fibres))

    __radd__ = __add__


@bounded_jit
def _same_draws(a: Compressed, b: Compressed) -> jax.Array:
    equal = jax.tree.map(jnp.array_equal, (a._signs, a._frequencies), (b._signs, b._frequencies))
    return jnp.stack(jax.tree.leaves(equal)).all()


@bounded_jit
def _sum_if(valid: jax.Array, a: Factors, b: Factors) -> Factors:
    """Under a trace the mistake cannot raise, so it gives NaN and then `Status.NONFINITE`."""
    return jax.tree.map(lambda x, y: jnp.where(valid, x + y, jnp.nan), a, b)


@bounded_jit
def estimated_norm(tensor: Compressed) -> jax.Array:
    norms = jnp.stack([safe_norm(fibres) for fibres in tensor._fibres])
    return safe_norm(norms) / (len(norms) * len(tensor._fibres[0])) ** 0.5
