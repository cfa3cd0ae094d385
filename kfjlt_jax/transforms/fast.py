"""The DFT, DCT-II and Hadamard transform in O(n log n), and sampled entries of them.

Each is √n times the unitary transform, as in `matrices`, and is applied after random signs.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.cpu import computed_once, fenced
from kfjlt_jax._jax.promotion import product, times
from kfjlt_jax._numerics import matmul
from kfjlt_jax.transforms.matrices import matrix, padded_length

Arrays = Sequence[jax.Array]

# Up to this length one product with the matrix beats the several passes of a real transform.
_SHORT = 256


def take(x: jax.Array, rows: Arrays) -> jax.Array:
    """Entries `(..., m)` of the last `len(rows)` axes, at indices known to be in range."""
    return x.at[(..., *rows)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sample_tensor(transform: str, x: jax.Array, signs: Arrays, rows: Arrays) -> jax.Array:
    """Entries `(..., m)` of (F₁D₁ ⊗ … ⊗ F_d D_d)x, for `x` of shape `(..., n_1, ..., n_d)`."""
    if transform == "dft":
        return sample_dft(product([x, *jnp.ix_(*signs)]), rows)
    for s in reversed(signs):
        x = jnp.moveaxis(_real_transform(transform, x, s), -1, -len(rows))
    return _take_stored(x, rows)


def sample_kron(transform: str, factors: Arrays, signs: Arrays, rows: Arrays) -> jax.Array:
    """`sample_tensor` of the Kronecker product of `factors`, which is never formed."""
    modes = zip(factors, signs, rows, strict=True)
    return product(sample_tensor(transform, f, [s], [i]) for f, s, i in modes)


def hadamard(x: jax.Array) -> jax.Array:
    """The Hadamard transform of the last axis, padded with zeros to a power of two.

    H is a Kronecker product of smaller ones. Products with those run at the machine's full rate,
    where log₂n passes of butterflies would each wait for memory.
    """
    batch, n = x.shape[:-1], padded_length("hadamard", x.shape[-1])
    x = jnp.pad(x, [(0, 0)] * len(batch) + [(0, n - x.shape[-1])])
    done = min(n, 64)
    x = matmul(x.reshape(x.size // done, done), matrix("hadamard", done).astype(x.dtype))
    while done < n:
        radix = min(n // done, 32)
        blocks = x.size // (radix * done)
        H = jnp.broadcast_to(matrix("hadamard", radix).astype(x.dtype), (blocks, radix, radix))
        x = matmul(H, x.reshape(blocks, radix, done))
        done *= radix
    return x.reshape(*batch, n)


def _take_stored(x: jax.Array, rows: Arrays) -> jax.Array:
    """`take` for a large batch. Narrow unsigned indices are the cheapest to load and to clamp."""
    narrow = np.min_scalar_type(max(x.shape[-len(rows) :]))
    return take(x, [computed_once(jnp.asarray(i).astype(narrow)) for i in rows])


def _dct(x: jax.Array, signs: jax.Array) -> jax.Array:
    """The DCT-II of `signs * x`, from one real FFT of the same length (Makhoul's method)."""
    n = x.shape[-1]
    j = jnp.arange(n, dtype=jnp.int32)
    evens_then_odds = jnp.where(2 * j < n, 2 * j, 2 * (n - j) - 1)
    v = times(_take_stored(x, [evens_then_odds]), computed_once(signs[evens_then_odds]))
    z = sample_dft(v, [j])
    angle, scale = j.astype(x.dtype) * (math.pi / (2 * n)), jnp.where(j == 0, 1, math.sqrt(2))
    cos, sin = computed_once(scale[None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)]))
    return computed_once(times(z.real, cos) + times(z.imag, sin))


def _real_transform(transform: str, x: jax.Array, signs: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(x):
        return lax.complex(*_real_transform(transform, jnp.stack([x.real, x.imag]), signs))
    if x.shape[-1] <= _SHORT:
        return matmul(x, signs[:, None] * matrix(transform, x.shape[-1]).T.astype(x.dtype))
    return _dct(x, signs) if transform == "dct" else hadamard(times(x, signs))


def sample_dft(x: jax.Array, rows: Arrays) -> jax.Array:
    """Entries `(..., m)` of the unnormalised DFT over the last `len(rows)` axes."""
    shape = x.shape[-len(rows) :]
    real = not jnp.iscomplexobj(x)
    # XLA transforms at most three axes at once.
    for stop in range(0, -len(shape), -3):
        axes = range(max(stop - 3, -len(shape)), stop)
        x = fenced(jnp.fft.rfftn if real and stop == 0 else jnp.fft.fftn, x, axes=tuple(axes))
    if not real:
        return _take_stored(x, rows)
    # Real data keeps half its spectrum: the entry at -j is the conjugate of that at j.
    mirrored = rows[-1] > shape[-1] // 2
    kept = [jnp.where(mirrored & (i > 0), n - i, i) for i, n in zip(rows, shape, strict=True)]
    z = _take_stored(x, kept)
    return lax.complex(z.real, times(z.imag, computed_once(1 - 2 * mirrored.astype(z.real.dtype))))
