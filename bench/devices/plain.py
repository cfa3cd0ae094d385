"""What a JAX user would write in the library's place, with JAX's default settings."""

import math

import jax
import jax.numpy as jnp
from jax import lax


def als_sweep(X, factors):
    factors, modes = list(factors), range(X.ndim)
    for mode in modes:
        others = [k for k in modes if k != mode]
        operands = [part for k in others for part in (factors[k], [k, X.ndim])]
        product = jnp.einsum(X, list(modes), *operands, [X.ndim, mode])
        gram = math.prod(factors[k].T @ factors[k] for k in others)
        factors[mode] = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(gram), product).T
    return factors


def als(key, X, rank, sweeps=100):
    """The factors after so many `sweeps` from a Gaussian start. The number may be traced."""
    keys = jax.random.split(key, X.ndim)
    start = [jax.random.normal(own, (n, rank)) for own, n in zip(keys, X.shape, strict=True)]
    return lax.fori_loop(0, sweeps, lambda _, factors: als_sweep(X, factors), start)


def kfjlt(key, vectors, m):
    """A complex KFJLT of a batch of Kronecker vectors, whose rows are drawn with replacement."""
    product = m**-0.5
    for own, x in zip(jax.random.split(key, len(vectors)), vectors, strict=True):
        (for_signs, for_rows), n = jax.random.split(own), x.shape[1]
        mixed = jnp.fft.fft(x * jax.random.rademacher(for_signs, (1, n), x.dtype))
        product *= mixed[:, jax.random.randint(for_rows, (m,), 0, n)]
    return product
