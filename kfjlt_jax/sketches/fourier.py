"""Random signs, a fast transform and sampled rows: the KFJLT and the FJLT."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from kfjlt_jax._jax.cpu import computed_once, in_cache
from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.keys import for_each_key
from kfjlt_jax._jax.promotion import product, select, times
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.checks import as_flag, as_key, check_choice, check_fits
from kfjlt_jax.sketches.base import (
    RowSketch,
    ShapeLike,
    Sketch,
    VectorSketch,
    checked_sizes,
)
from kfjlt_jax.sketches.columns import Columns, looked_up, reshaped
from kfjlt_jax.sketches.contraction import contract_kron_rows, contract_rows
from kfjlt_jax.sketches.family import Shape
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import Kron
from kfjlt_jax.transforms.distributions import random_signs, split_modes
from kfjlt_jax.transforms.fast import sample_kron, sample_tensor, signed_entries, uses_fft
from kfjlt_jax.transforms.layout import per_row
from kfjlt_jax.transforms.matrices import MAX_TRANSFORM_LENGTH, entries, padded_length
from kfjlt_jax.transforms.sampling import sample_rows

TRANSFORMS = ("real_dft", "dft", "dct", "hadamard")
# The most entries of one mode's sampled rows that are kept for a sparse input.
_TABLE = 2**22


class Draw(NamedTuple):
    """What a key decides: each mode's signs `(n_k,)`, and each mode's index `(m,)` of each row.

    The first mode's signs carry the sketch's scale, which saves a product for every output.
    With "real_dft", rows come twice, and `imaginary` `(m,)` marks those that give that part.
    """

    signs: Sequence[jax.Array]
    rows: Sequence[jax.Array]
    imaginary: jax.Array | None


@dataclasses.dataclass(frozen=True, eq=False)
class _SampledTransform(RowSketch):
    transform: str = dataclasses.field(metadata=STATIC)
    replace: bool = dataclasses.field(metadata=STATIC)

    @property
    def _basis(self) -> str:
        return self.transform.removeprefix("real_")

    def _draw(self, lengths: Shape, dtype: DTypeLike) -> Draw:
        return for_each_key(lambda key: self._draw_from(key, lengths, dtype), self.key)

    def _draw_from(self, key: jax.Array, lengths: Shape, dtype: DTypeLike) -> Draw:
        sign_key, row_key = jax.random.split(key)
        coins = computed_once(random_signs(sign_key, (sum(lengths) + 1,), real_dtype(dtype)))
        signs = split_modes(coins[:-1], lengths)
        signs[0] *= math.sqrt((2 if self.transform == "real_dft" else 1) / self.m)
        padded = [padded_length(self._basis, n) for n in lengths]
        if self.transform != "real_dft":
            return Draw(signs, sample_rows(row_key, padded, self.m, self.replace), None)
        rows = jnp.stack(sample_rows(row_key, padded, self.m - self.m // 2, self.replace))
        rows, imaginary = both_parts(rows, self.m, coins[-1])
        return Draw(signs, list(rows), imaginary)


def both_parts(rows: jax.Array, m: int, coin: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The `rows` and `imaginary` of a "real_dft" `Draw`, from ⌈m/2⌉ rows of each mode.

    Gathering each row twice, straight into the output, beats stacking the parts afterwards.
    """
    half, position = m // 2, jnp.arange(m, dtype=np.int32)
    imaginary = jnp.where(position < 2 * half, position >= half, coin > 0)
    return jnp.concatenate([rows[:, :half], rows], axis=1), imaginary


def outputs(
    sample: Callable[[Any], jax.Array], x: Any, draw: Draw, columns: bool = False
) -> jax.Array:
    """The sketch of `x`, where `sample(x)` gives the sampled entries of its transform."""
    z = sample(x)
    if draw.imaginary is None:
        return z
    if jnp.iscomplexobj(jax.tree.leaves(x)[0]):
        # The parts are those of the rows, not of the result: w holds the conjugate rows.
        w = sample(jax.tree.map(jnp.conj, x)).conj()
        real, imag = (z + w) * 0.5, (z - w) * -0.5j
    else:
        real, imag = z.real, z.imag
    return select(per_row(draw.imaginary, columns), imag, real)


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class KFJLT(_SampledTransform):
    """The sketch that `kfjlt` makes."""

    def _dense(self, x: jax.Array) -> jax.Array:
        check_mixable(self._basis, x.shape[: -len(self.shape)], self.shape, x)
        draw = self._draw(self.shape, x.dtype)
        sample = functools.partial(sample_tensor, self._basis, signs=draw.signs, rows=draw.rows)
        sketch = functools.partial(outputs, sample, draw=draw)
        return in_cache(sketch, x) if len(self.shape) == 1 else sketch(x)

    def _matmul(self, A: jax.Array) -> jax.Array:
        if len(self.shape) > 1 or uses_fft(self._basis, len(A)):  # an FFT wants vectors anyway
            return super()._matmul(A)
        check_mixable(self._basis, A.shape[1:], self.shape, A)
        return self._khatri_rao([A])

    def _kron(self, x: Kron) -> jax.Array:
        return self._factored(x.factors, columns=False)

    def _khatri_rao(self, factors: Sequence[jax.Array]) -> jax.Array:
        return self._factored(factors, columns=True)

    def _factored(self, factors: Sequence[jax.Array], columns: bool) -> jax.Array:
        draw = self._draw(self.shape, factors[0].dtype)
        sample = functools.partial(
            sample_kron, self._basis, signs=draw.signs, rows=draw.rows, columns=columns
        )
        return outputs(sample, factors, draw, columns)

    def _sharded(self, x: jax.Array, blocks: Shape) -> jax.Array:
        # A fast transform would move the tensor. Its sampled rows are Kronecker vectors.
        draw = self._draw(self.shape, x.dtype)
        factors = [
            signed_entries(self._basis, s, i[:, None], jnp.arange(n)[None])
            for s, i, n in zip(draw.signs, draw.rows, self.shape, strict=True)
        ]
        return outputs(lambda x: contract_kron_rows(x, factors, blocks), x, draw)

    def _columns(self, dtype: DTypeLike, count: int) -> Columns:
        draw = self._draw(self.shape, dtype)

        def mode(signs: jax.Array, rows: jax.Array, n: int) -> Columns:
            def computed(indices: Sequence[jax.Array]) -> jax.Array:
                return signed_entries(self._basis, signs, rows[None], indices[0][:, None])

            # A cosine costs many times more than looking it up.
            tabled = n < count and n * self.m <= _TABLE
            return looked_up(computed([jnp.arange(n)])) if tabled else computed

        modes = list(map(mode, draw.signs, draw.rows, self.shape))

        def columns(indices: Sequence[jax.Array]) -> jax.Array:
            z = product(mode([i]) for mode, i in zip(modes, indices, strict=True))
            return z if draw.imaginary is None else select(draw.imaginary, z.imag, z.real)

        return columns


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class FJLT(_SampledTransform, VectorSketch):
    """The sketch that `fjlt` makes: a KFJLT with one mode."""

    @property
    def _flat(self) -> KFJLT:
        return KFJLT(self.key, (math.prod(self.shape),), self.m, self.transform, self.replace)

    def _dense(self, x: jax.Array) -> jax.Array:
        return self._flat._dense(x.reshape(*x.shape[: -len(self.shape)], *self._flat.shape))

    def _matmul(self, A: jax.Array) -> jax.Array:
        return self._flat._matmul(A.reshape(*self._flat.shape, A.shape[-1]))

    def _sparse(self, x: Sparse) -> jax.Array:
        return self._flat._sparse(reshaped(x, len(self.shape), self._flat.shape))

    def _sharded(self, x: jax.Array, blocks: Shape) -> jax.Array:
        size, order = math.prod(self.shape), len(self.shape)
        draw = self._draw((size,), x.dtype)
        columns = jnp.arange(size, dtype=np.uint32).reshape(1, *self.shape)

        def rows(i: jax.Array) -> jax.Array:
            indices = draw.rows[0][i].reshape(-1, *[1] * order)
            return entries(self._basis, indices, columns, size, real_dtype(x.dtype))

        signed = times(x, draw.signs[0].reshape(self.shape))
        return outputs(lambda x: contract_rows(x, rows, self.m, order), signed, draw)


def kfjlt(
    key: jax.Array, shape: ShapeLike, m: int, *, transform: str = "real_dft", replace: bool = False
) -> Sketch:
    """The Kronecker fast Johnson–Lindenstrauss transform, √(N/m)·S·(F₁D₁ ⊗ … ⊗ F_d D_d).

    It maps `shape` to `(m,)` in O(Σ nₖ log nₖ + m·d) for a Kronecker vector, and in O(N log N)
    for a dense one. `replace` says whether a row may be drawn twice. `transform` is one of:

    - "real_dft": the real, then the imaginary parts of ⌈m/2⌉ DFT rows. The matrix is real.
    - "dft": complex output, as in Jin, Kolda and Ward.
    - "dct": the orthonormal DCT-II.
    - "hadamard": each mode is padded with zeros to a power of two.

    On Kronecker vectors its variance grows exponentially with the order d. That of `kfjlt_tree`
    does not.

    >>> S = kfjlt(jax.random.key(0), (1000,) * 3, 100)
    >>> S(Kron([jnp.ones(1000)] * 3)).shape
    (100,)
    """
    key, (shape, m) = as_key(key), checked_sizes(shape, m)
    return KFJLT(key, shape, m, *_checked_options(shape, m, transform, replace))


def fjlt(
    key: jax.Array, shape: ShapeLike, m: int, *, transform: str = "real_dft", replace: bool = False
) -> Sketch:
    """The fast Johnson–Lindenstrauss transform, √(N/m)·S·F·D, of the whole vector.

    It maps `shape` to `(m,)` in O(N log N), also for a structured input. The options are those
    of `kfjlt`. With `transform="hadamard"` it is the subsampled randomised Hadamard transform.

    >>> fjlt(jax.random.key(0), 1000, 50, transform="hadamard")(jnp.ones(1000)).shape
    (50,)
    """
    key, (shape, m) = as_key(key), checked_sizes(shape, m)
    return FJLT(key, shape, m, *_checked_options((math.prod(shape),), m, transform, replace))


def check_mixable(basis: str, batch: Shape, lengths: Sequence[int], x: jax.Array) -> None:
    padded = [padded_length(basis, n) for n in lengths]
    fix = "Use transform='dct', which pads nothing, or pass a Kron or CP."
    check_fits((*batch, *padded), x.dtype, "The mixed tensor", fix, x)


def check_transformable(length: int, fix: str) -> None:
    if length > MAX_TRANSFORM_LENGTH:
        raise ValueError(
            f"One transform takes at most 2^29 entries, got {length}, which is too large. {fix}"
        )


def _checked_options(
    lengths: Sequence[int], m: int, transform: str, replace: bool
) -> tuple[str, bool]:
    transform = check_choice(transform, "transform", TRANSFORMS)
    replace = as_flag(replace, "replace")
    check_transformable(max(lengths), "Use kf.kfjlt with shorter modes, as kf.fold makes them.")
    available = math.prod(padded_length(transform, n) for n in lengths)
    if m > available and not replace:
        raise ValueError(
            f"Without replacement m must be at most the {available} rows that exist, got {m}. "
            "Use fewer rows, or pass replace=True."
        )
    return transform, replace
