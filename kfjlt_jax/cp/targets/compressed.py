"""A compressed tensor as a target: most of its rows are fitted, and the rest estimate the error."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.cpu import fenced
from kfjlt_jax._jax.export import tagged
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import binary_scale, scaled
from kfjlt_jax.cp.compression.compressed import Compressed, estimated_norm
from kfjlt_jax.cp.targets.sample import Sample, real_rows
from kfjlt_jax.cp.targets.sketched import Kept, Sketched
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.multilinear.modes import Factors, without

_HELD_OUT = 10  # one row in this many is kept out of the fit


@tagged("FourierRows")
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class FourierRows:
    """Every mode's random signs `(n,)`, and the other modes' drawn frequencies `(m,)`."""

    signs: Factors
    frequencies: Factors
    mode: int = dataclasses.field(metadata=STATIC)

    def design(self, factors: Factors) -> tuple[jax.Array, jax.Array]:
        pairs = zip(factors, self.signs, strict=True)
        parts = zip(without(list(pairs), self.mode), self.frequencies, strict=True)
        rows = (fenced(jnp.fft.fft, scaled(f, s[None]))[:, i] for (f, s), i in parts)
        design = functools.reduce(jnp.multiply, rows).T
        # The DFTs are unnormalised, which absorbs the √N of the KFJLT's scale.
        return design, jnp.full(len(design), 1 / len(design), real_dtype(design.dtype))


def _fitted_fibres(tensor: Compressed) -> int:
    count = len(tensor._fibres[0])
    return count - -(-count // _HELD_OUT)


def fitted_rows(tensor: Compressed) -> int:
    """The rows of each mode's problem, once those for the error estimate are set aside."""
    return _fitted_fibres(tensor) * (1 if tensor.dtype.kind == "c" else 2)


def as_target(tensor: Compressed) -> tuple[Sketched, jax.Array]:
    """The target, and the scale by which the tensor was divided."""
    norm = estimated_norm(tensor)
    scale, cut = binary_scale(norm), _fitted_fibres(tensor)

    def part(mode: int, rows: slice) -> Sample:
        frequencies = tuple(f[rows] for f in tensor._frequencies[mode])
        fibres = scaled(tensor._fibres[mode][rows], 1 / scale)
        fibres = fibres if tensor.dtype.kind == "c" else real_rows(fibres)
        return Sample(FourierRows(tensor._signs, frequencies, mode), fibres)

    modes = range(len(tensor.shape))
    fitted, probes = ({k: part(k, rows) for k in modes} for rows in (slice(cut), slice(cut, None)))
    return Sketched(Kept(fitted), probes, 0.0, (norm / scale) ** 2, tensor.shape), scale
