"""Two ways to steer XLA's CPU backend. Neither changes a result, and accelerators skip both."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import lax

# Entries that the cores' own caches hold: 2 MiB of float32.
_CACHE = 2**19


def computed_once(x: jax.Array) -> jax.Array:
    """`x`, stored in memory before it is used.

    The compiler fuses cheap arithmetic, such as that on row indices, into the loop over a batch,
    and so repeats it for every vector. It ignores `optimization_barrier`, but it does not fuse a
    scatter into its users. This one adds zero, twice, since a single update is no scatter.
    """
    return lax.platform_dependent(
        x, cpu=lambda x: x.at[np.zeros(2, int)].add(0), default=lambda x: x
    )


def in_cache(
    f: Callable[[Sequence[jax.Array]], jax.Array], arrays: Sequence[jax.Array]
) -> jax.Array:
    """`f(arrays)`, from `(..., n_k)` to `(..., m)`, on as many vectors at a time as fit in cache.

    Scratch space for a whole large batch comes fresh from the operating system on each call, and
    the page faults then cost several times more than the arithmetic.
    """
    batch = arrays[0].shape[:-1]
    count, most = math.prod(batch), max(1, _CACHE // sum(a.shape[-1] for a in arrays))
    if count <= 4 * most or any(a.shape[:-1] != batch for a in arrays):
        return f(arrays)
    # A size that divides the batch saves a second compilation and a copy for the remainder.
    size = next((size for size in range(most, most // 2, -1) if count % size == 0), most)

    def looped(arrays: Sequence[jax.Array]) -> jax.Array:
        y = lax.map(f, [a.reshape(count, -1) for a in arrays], batch_size=size)
        return y.reshape(*batch, -1)

    return lax.platform_dependent(arrays, cpu=looped, default=f)
