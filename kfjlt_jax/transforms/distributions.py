"""Random entries of mean 0 and variance 1. A key gives the same ones in every precision."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from kfjlt_jax._jax.cpu import computed_once
from kfjlt_jax._jax.keys import for_each_key

DISTRIBUTIONS = ("gaussian", "rademacher", "sparse", "very_sparse")
_ABOVE_MINUS_ONE = np.nextafter(np.float32(-1), np.float32(0))


def random_signs(key: jax.Array, shape: Sequence[int], dtype: DTypeLike) -> jax.Array:
    """Independent ±1. The draws of `jax.random.rademacher` change with the x64 setting."""
    return _sign(jax.random.bits(key, shape, np.uint32), dtype)


def random_entries(
    key: jax.Array, dist: str, shape: Sequence[int], length: int | np.ndarray, dtype: DTypeLike
) -> jax.Array:
    """Independent entries from `dist`. `length` is the n in the very sparse density 1/√n."""
    if dist == "gaussian":
        # `jax.random.normal` draws the same by default, but a setting of JAX changes its method.
        uniform = jax.random.uniform(key, shape, np.float32, _ABOVE_MINUS_ONE, np.float32(1))
        draws = np.float32(2**0.5) * jax.lax.erf_inv(uniform)
        # Fused into what uses them their last bit may change, which a wider type would show.
        return draws if draws.dtype == dtype else computed_once(draws).astype(dtype)
    if dist == "rademacher":
        return random_signs(key, shape, dtype)
    density = 1 / 3 if dist == "sparse" else 1 / np.sqrt(np.asarray(length, float))
    threshold = np.ceil(density * 2**31)
    bits = jax.random.bits(key, shape, np.uint32)
    magnitude = np.sqrt(2**31 / threshold).astype(dtype)
    return jnp.where(bits >> 1 < threshold.astype(np.uint32), _sign(bits, dtype) * magnitude, 0)


def random_hashes(
    key: jax.Array, shape: Sequence[int], m: int, dtype: DTypeLike
) -> tuple[jax.Array, jax.Array]:
    """Independent buckets in 0..m-1, as int32, and independent signs."""
    bits = for_each_key(lambda key: jax.random.bits(key, shape, np.uint32), key)
    return ((bits >> 1) % np.uint32(m)).astype(np.int32), _sign(bits, dtype)


def split_modes(x: jax.Array, shape: Sequence[int]) -> list[jax.Array]:
    """Cut `(..., Σ n_k)` into one part for each mode. One draw compiles faster than d draws."""
    return jnp.split(x, np.cumsum(shape)[:-1].tolist(), axis=-1)


def _sign(bits: jax.Array, dtype: DTypeLike) -> jax.Array:
    return 1 - 2 * (bits & 1).astype(dtype)
