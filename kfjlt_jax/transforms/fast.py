"""The DFT, DCT-II and Hadamard transform in O(n log n), and sampled entries of them.

Each is √n times the unitary transform, as in `matrices`.
"""

import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._arrays import real_dtype
from kfjlt_jax._numerics import matmul
from kfjlt_jax.transforms.matrices import matrix, padded_length

# Up to this length one matrix product is faster than an FFT.
_SHORT = 256


def take(x: jax.Array, rows: Sequence[jax.Array]) -> jax.Array:
    """Entries `(..., m)` of the last `len(rows)` axes, at indices known to be in range."""
    return x.at[(..., *rows)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def hadamard(x: jax.Array) -> jax.Array:
    """The Hadamard transform of the last axis, padded with zeros to a power of two."""
    n = padded_length("hadamard", x.shape[-1])
    x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, n - x.shape[-1])])
    bits = n.bit_length() - 1
    stages = -(-bits // 5)
    shape = x.shape
    for stage in range(stages):
        radix = 1 << (bits + stage) // stages
        H = matrix("hadamard", radix).astype(x.dtype)
        x = matmul(H, x.reshape(-1, radix).T)
    return x.reshape(n, -1).T.reshape(shape)


def dct(x: jax.Array) -> jax.Array:
    """The DCT-II of the last axis, from one real FFT of the same length (Makhoul's method)."""
    if jnp.iscomplexobj(x):
        return lax.complex(dct(x.real), dct(x.imag))
    n = x.shape[-1]
    spectrum = jnp.fft.rfft(jnp.concatenate([x[..., ::2], x[..., 1::2][..., ::-1]], axis=-1))
    j = jnp.arange(n // 2 + 1, dtype=x.dtype)
    z = spectrum * jnp.where(j == 0, 1, math.sqrt(2) * jnp.exp(-0.5j * math.pi / n * j))
    return jnp.concatenate([z.real, -z.imag[..., 1 : (n + 1) // 2][..., ::-1]], axis=-1)


def sample_tensor(transform: str, x: jax.Array, rows: Sequence[jax.Array]) -> jax.Array:
    """Transform the last `len(rows)` axes of `x`, and take the entries `(..., m)` at `rows`."""
    if transform == "dft":
        return _sample_dft(x, rows)
    for _ in rows:
        x = jnp.moveaxis(_transform_last(transform, x), -1, -len(rows))
    return take(x, rows)


def sample_kron(
    transform: str, factors: Sequence[jax.Array], rows: Sequence[jax.Array]
) -> jax.Array:
    """`sample_tensor` of the Kronecker product of `factors`, which is never formed."""
    samples = (take(_transform_last(transform, f), [i]) for f, i in zip(factors, rows, strict=True))
    return functools.reduce(operator.mul, samples)


def _transform_last(transform: str, x: jax.Array) -> jax.Array:
    if x.shape[-1] > _SHORT:
        return {"dft": jnp.fft.fft, "dct": dct, "hadamard": hadamard}[transform](x)
    F = matrix(transform, x.shape[-1]).T
    dtype = jnp.result_type(x.dtype, np.complex64) if transform == "dft" else real_dtype(x.dtype)
    return matmul(x, F.astype(dtype))


def _sample_dft(x: jax.Array, rows: Sequence[jax.Array]) -> jax.Array:
    shape = x.shape[-len(rows) :]
    real = not jnp.iscomplexobj(x)
    # XLA transforms at most three axes at once.
    for stop in range(0, -len(shape), -3):
        axes = range(max(stop - 3, -len(shape)), stop)
        x = (jnp.fft.rfftn if real and stop == 0 else jnp.fft.fftn)(x, axes=tuple(axes))
    if not real:
        return take(x, rows)
    # Real data keeps half its spectrum: the entry at -j is the conjugate of that at j.
    mirrored = rows[-1] > shape[-1] // 2
    z = take(x, [jnp.where(mirrored, (n - i) % n, i) for i, n in zip(rows, shape, strict=True)])
    return lax.complex(z.real, jnp.where(mirrored, -z.imag, z.imag))
