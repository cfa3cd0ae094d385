"""Ways to steer XLA's CPU backend. None changes a result."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# Entries that the cores' own caches hold: 2 MiB of float32.
_CACHE = 2**19
# Inside `with as_accelerator(True)` a CPU runs the accelerators' branches, so tests can check them.
as_accelerator = jax.make_user_context(False)


def by_platform(
    *args: Any,
    cpu: Callable[..., Any],
    accelerator: Callable[..., Any],
    **others: Callable[..., Any],
) -> Any:
    """One of two ways to the same result, chosen when the program is lowered.

    A CPU wants loops over pieces that fit in cache. On a GPU or TPU each step of a loop is at least
    one kernel launch, so it wants few, large steps. `others` are for a platform by its name.
    """
    if as_accelerator.value:
        return accelerator(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator, **others)


def computed_once(x: jax.Array) -> jax.Array:
    """`x`, stored in memory before it is used.

    The compiler fuses cheap arithmetic, such as that on row indices, into the loop over a batch,
    and so repeats it for every vector. It ignores `optimization_barrier`, but it does not fuse a
    scatter into its users. This one adds zero, twice, since a single update is no scatter.
    """
    return lax.platform_dependent(
        x, cpu=lambda x: x.at[np.zeros(2, np.int32)].add(0), default=lambda x: x
    )


@jax.custom_jvp
def kept(mask: jax.Array, x: jax.Array) -> jax.Array:
    """`jnp.where(mask, x, 0)`, by clearing bits.

    With the options that compile quickly, a selection amid arithmetic becomes a branch for each
    entry, which a random mask makes five times slower. Bits have no transpose, so a tangent must
    come through `jax.jvp`, and not as `x`.
    """
    if jnp.iscomplexobj(x):
        return lax.complex(kept(mask, x.real), kept(mask, x.imag))
    whole = np.dtype(f"int{8 * x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, whole) & -mask.astype(whole)
    return lax.bitcast_convert_type(bits, x.dtype)


kept.defjvps(None, lambda dot, _, mask, x: jnp.where(mask, dot, 0))


def fenced(fft: Callable[..., jax.Array], x: jax.Array, *args: Any, **options: Any) -> jax.Array:
    """`fft(x, ...)`, between fences that memory layouts do not cross.

    In a loop, XLA's CPU backend lets the column-major layout of a nearby LAPACK call spread to
    an FFT, which then fails at run time (seen in JAX 0.10 and 0.12).
    """

    def fence(x: jax.Array) -> jax.Array:
        return lax.optimization_barrier(x.ravel()).reshape(x.shape)

    return fence(fft(fence(x), *args, **options))


def chunk_size(count: int, most: int) -> int:
    """About `most`, and if it can be a divisor of `count`: a remainder is compiled on its own."""
    most = min(max(most, 1), count)
    return next((size for size in range(most, most // 2, -1) if count % size == 0), most)


def fitting_in_cache(entries: int) -> int:
    """How many items of so many `entries` do, or else 1."""
    return max(1, _CACHE // max(entries, 1))


def searched(ends: jax.Array, values: jax.Array, side: str) -> jax.Array:
    """`jnp.searchsorted`: by bisection on a CPU, and on an accelerator by one sort."""
    search = functools.partial(jnp.searchsorted, side=side)
    return by_platform(
        ends, values, cpu=search, accelerator=functools.partial(search, method="sort")
    )


def in_cache(f: Callable[[jax.Array], jax.Array], x: jax.Array, width: int = 0) -> jax.Array:
    """`f(x)`, from `(..., n)` to `(..., m)`, on as many vectors at a time as fit in cache.

    Scratch space for a whole large batch comes fresh from the operating system on each call, and
    the page faults then cost several times more than the arithmetic. A vector takes n entries
    of it, or `width` if that is more.
    """
    batch, n = x.shape[:-1], x.shape[-1]
    count, most = math.prod(batch), fitting_in_cache(max(n, width))
    if jax.export.is_symbolic_dim(count) or count <= 4 * most:
        return f(x)
    size = chunk_size(count, most)
    whole = count // size * size

    def looped(x: jax.Array) -> jax.Array:
        x = x.reshape(count, n)
        y = lax.map(f, x[:whole].reshape(-1, size, n)).reshape(whole, -1)
        return (y if whole == count else jnp.concatenate([y, f(x[whole:])])).reshape(*batch, -1)

    return by_platform(x, cpu=looped, accelerator=f)
