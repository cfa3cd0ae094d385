"""A tensor's KFJLT along each mode: all that CP-ALS needs of it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.cpu import fenced
from kfjlt_jax._numerics import binary_scale, safe_norm
from kfjlt_jax.cp.model import Factors, without
from kfjlt_jax.cp.sample import Sample, real_rows
from kfjlt_jax.inputs.arrays import real_dtype

_HELD_OUT = 10  # one row in this many is kept out of the fit, to estimate its error


class FourierRows(NamedTuple):
    """For each of the other modes, its random signs `(n,)` and the drawn frequencies `(m,)`."""

    signs: Factors
    frequencies: Factors

    def design(self, others: Factors) -> tuple[jax.Array, jax.Array]:
        parts = zip(others, self.signs, self.frequencies, strict=True)
        rows = (fenced(jnp.fft.fft, f * s)[:, i] for f, s, i in parts)
        design = functools.reduce(jnp.multiply, rows)
        # The DFTs are unnormalised, which absorbs the √N of the KFJLT's scale.
        count = design.shape[1]
        return design, jnp.full(count, 1 / count, real_dtype(design.dtype))


@jax.tree_util.register_dataclass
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
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    m: int = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Compressed(shape={self.shape}, m={self.m}, dtype={self.dtype})"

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


@jax.jit
def _same_draws(a: Compressed, b: Compressed) -> jax.Array:
    equal = jax.tree.map(jnp.array_equal, (a._signs, a._frequencies), (b._signs, b._frequencies))
    return jnp.stack(jax.tree.leaves(equal)).all()


@jax.jit
def _sum_if(valid: jax.Array, a: Factors, b: Factors) -> Factors:
    """Under a trace the mistake cannot raise, so it gives NaN and then `Status.NONFINITE`."""
    return jax.tree.map(lambda x, y: jnp.where(valid, x + y, jnp.nan), a, b)


def _fitted_fibres(tensor: Compressed) -> int:
    count = len(tensor._fibres[0])
    return count - -(-count // _HELD_OUT)


def fitted_rows(tensor: Compressed) -> int:
    """The rows of each mode's problem, once those for the error estimate are set aside."""
    return _fitted_fibres(tensor) * (1 if tensor.dtype.kind == "c" else 2)


@jax.jit
def estimated_norm(tensor: Compressed) -> jax.Array:
    norms = jnp.stack([safe_norm(fibres) for fibres in tensor._fibres])
    return safe_norm(norms) / (len(norms) * len(tensor._fibres[0])) ** 0.5


def split_rows(tensor: Compressed) -> tuple[dict[int, Sample], dict[int, Sample], jax.Array]:
    """Each mode's rows to fit and rows held out, scaled, and the tensor's estimated norm."""
    norm = estimated_norm(tensor)

    def part(mode: int, rows: slice) -> Sample:
        frequencies = tuple(f[rows] for f in tensor._frequencies[mode])
        fibres = tensor._fibres[mode][rows] / binary_scale(norm)
        fibres = fibres if tensor.dtype.kind == "c" else real_rows(fibres)
        return Sample(FourierRows(without(tensor._signs, mode), frequencies), fibres)

    cut, modes = _fitted_fibres(tensor), range(len(tensor.shape))
    fitted = {mode: part(mode, slice(cut)) for mode in modes}
    return fitted, {mode: part(mode, slice(cut, None)) for mode in modes}, norm
