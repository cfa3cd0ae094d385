"""The DFT, DCT-II and Hadamard transform in O(n log n), and sampled entries of them.

Each is √n times the unitary transform, as in `matrices`, and is applied after random signs. With
`columns`, the input is one mode's matrix `(n, k)`, not vectors `(..., n)`, and rows move whole.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.cpu import computed_once, fenced
from kfjlt_jax._jax.promotion import product, times
from kfjlt_jax._numerics import matmul
from kfjlt_jax.transforms.indexing import Arrays, take_batch
from kfjlt_jax.transforms.indexing import take as take
from kfjlt_jax.transforms.layout import on_vectors, per_row, stored
from kfjlt_jax.transforms.matrices import entries, matrix, padded_length

# A product with the matrix costs n for each entry. A fast transform costs about this much times the
# sum of n's prime factors, and past the longest length a matrix is too large to keep.
_PASS, _LONGEST_MATRIX = 6, 256


def sample_tensor(
    transform: str, x: jax.Array, signs: Arrays, rows: Arrays, columns: bool = False
) -> jax.Array:
    """Entries `(..., m)` of (F₁D₁ ⊗ … ⊗ F_d D_d)x, for `x` of shape `(..., n_1, ..., n_d)`."""
    if transform == "dft":
        flips = (per_row(s, columns) for s in jnp.ix_(*signs))
        return sample_dft(product([x, *flips]), rows, columns)
    for s in reversed(signs):
        x = _real_transform(transform, x, s, columns)
        x = jnp.moveaxis(x, -1, -len(rows))
    places = [_places(transform, i, len(s)) for i, s in zip(rows, signs, strict=True)]
    return take_batch(x, places, columns)


def sample_kron(
    transform: str, factors: Arrays, signs: Arrays, rows: Arrays, columns: bool = False
) -> jax.Array:
    """`sample_tensor` of the Kronecker product of `factors`, which is never formed."""
    modes = zip(factors, signs, rows, strict=True)
    return product(sample_tensor(transform, f, [s], [i], columns) for f, s, i in modes)


def signed_entries(
    transform: str, signs: jax.Array, rows: jax.Array, columns: jax.Array
) -> jax.Array:
    """Entries of one mode's F·D, at indices that broadcast."""
    return times(signs[columns], entries(transform, rows, columns, len(signs), signs.dtype))


def sample_dft(x: jax.Array, rows: Arrays, columns: bool = False) -> jax.Array:
    """Entries `(..., m)` of the unnormalised DFT over the last `len(rows)` axes."""
    shape = x.shape[:-1] if columns else x.shape[-len(rows) :]
    spectrum = _spectrum(x, len(rows), columns)
    if jnp.iscomplexobj(x):
        return take_batch(spectrum, rows, columns)
    # Real data keeps half its spectrum: the entry at -j is the conjugate of that at j.
    mirrored = rows[-1] > shape[-1] // 2
    kept = [jnp.where(mirrored & (i > 0), n - i, i) for i, n in zip(rows, shape, strict=True)]
    z = take_batch(spectrum, kept, columns)
    flips = computed_once(1 - 2 * mirrored.astype(z.real.dtype))
    return lax.complex(z.real, times(z.imag, per_row(flips, columns)))


def hadamard(x: jax.Array, columns: bool = False) -> jax.Array:
    """The Hadamard transform, after padding with zeros to a power of two.

    H is a Kronecker product of smaller ones. Products with those run at the machine's full rate,
    where log₂n passes of butterflies would each wait for memory.
    """
    axis = x.ndim - 1 - columns
    n = padded_length("hadamard", x.shape[axis])
    x = jnp.pad(x, [(0, n - x.shape[k] if k == axis else 0) for k in range(x.ndim)])
    shape, done = x.shape, 1 if columns else min(n, 64)
    if not columns:
        x = matmul(x.reshape(x.size // done, done), matrix("hadamard", done).astype(x.dtype))
    while done < n:
        radix = min(n // done, 16 if columns else 32)
        blocks = math.prod(shape[:axis]) * n // (radix * done)
        H = jnp.broadcast_to(matrix("hadamard", radix).astype(x.dtype), (blocks, radix, radix))
        x = matmul(H, x.reshape(blocks, radix, done * math.prod(shape[axis + 1 :])))
        done *= radix
    return x.reshape(shape)


def uses_fft(transform: str, n: int) -> bool:
    """Whether this transform of length n is an FFT. If not, it is made of matrix products."""
    return transform == "dft" or (transform == "dct" and not _by_matrix(n))


def _spectrum(x: jax.Array, order: int, columns: bool) -> jax.Array:
    """The DFT over `order` axes. Of real data it keeps the last one's first half."""
    if columns:
        return on_vectors(lambda x: _spectrum(x, order, False), stored(x))
    # XLA transforms at most three axes at once.
    for stop in range(0, -order, -3):
        axes = tuple(range(max(stop - 3, -order), stop))
        x = fenced(jnp.fft.fftn if jnp.iscomplexobj(x) else jnp.fft.rfftn, x, axes=axes)
    return x


def _by_matrix(n: int) -> bool:
    """Whether one product with the matrix beats the passes of a fast transform."""
    if n > _LONGEST_MATRIX:
        return False
    rest, passes = n, 0
    for factor in range(2, n + 1):
        while rest % factor == 0:
            rest, passes = rest // factor, passes + factor
    return n <= _PASS * max(passes, 1)


def _real_transform(transform: str, x: jax.Array, signs: jax.Array, columns: bool) -> jax.Array:
    """The transform of `signs * x`, with its entries at their `_places`."""
    if jnp.iscomplexobj(x):
        parts = (_real_transform(transform, part, signs, columns) for part in (x.real, x.imag))
        return lax.complex(*parts)
    if _by_matrix(len(signs)):
        signed = signs[:, None] * matrix(transform, len(signs)).T.astype(x.dtype)
        return matmul(signed.T, x) if columns else matmul(x, signed)
    if transform == "dct":
        return _dct(x, signs, columns)
    return hadamard(times(x, per_row(signs, columns)), columns)


def _places(transform: str, rows: jax.Array, n: int) -> jax.Array:
    """Where `_real_transform` leaves these rows. Sampling puts them in order for nothing."""
    if not uses_fft(transform, n):
        return rows
    return jnp.where(rows <= n // 2, rows, n // 2 + 1 + n - rows)


def _dct(x: jax.Array, signs: jax.Array, columns: bool) -> jax.Array:
    """The DCT-II of `signs * x`, from one real FFT of the same length (Makhoul's method).

    Frequency j ≤ n/2 gives the rows j and n − j. All of the former come first, then the latter.
    """
    n, axis = len(signs), x.ndim - 1 - columns
    i = jnp.arange(n, dtype=jnp.int32)
    evens_then_odds = jnp.where(2 * i < n, 2 * i, 2 * (n - i) - 1)
    flips = per_row(computed_once(signs[evens_then_odds]), columns)
    z = _spectrum(times(take_batch(x, [evens_then_odds], columns), flips), 1, columns)
    j = jnp.arange(n // 2 + 1, dtype=x.dtype)
    angle, scale = j * (math.pi / (2 * n)), jnp.where(j == 0, 1, math.sqrt(2))
    cos, sin = per_row(
        computed_once(times(scale, jnp.stack([jnp.cos(angle), jnp.sin(angle)]))), columns
    )
    low, high = times(z.real, cos) + times(z.imag, sin), times(z.real, sin) - times(z.imag, cos)
    return stored(jnp.concatenate([low, high], axis))
