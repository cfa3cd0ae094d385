"""Factorisations that are safe under `vmap`. They are never differentiated: see `linalg`.

On a CPU, JAX 0.10 spreads a batched LAPACK call over its thread pool and blocks a pool thread to
wait for it. Independent calls, such as one for each of several sketches, can block every thread
and hang for good. So on a CPU a batch is factorised one matrix at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def unbatched_on_cpu(factorise: Callable[[jax.Array], Any]) -> Callable[[jax.Array], Any]:
    """`factorise`, which under `vmap` on a CPU takes one matrix at a time."""
    sequential = jax.custom_batching.sequential_vmap(factorise)
    return lambda a: lax.platform_dependent(a, cpu=sequential, default=factorise)


qr = unbatched_on_cpu(lambda a: tuple(jnp.linalg.qr(a)))
triangular_factor = unbatched_on_cpu(lambda a: jnp.linalg.qr(a, mode="r"))
eigh = unbatched_on_cpu(lambda a: tuple(jnp.linalg.eigh(a, symmetrize_input=False)))
singular_values = unbatched_on_cpu(lambda a: jnp.linalg.svd(a, compute_uv=False))
thin_svd = unbatched_on_cpu(lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)))
