"""Scales kept as integer powers of two.

A product of factors leaves float32's range long before the answer does. Holding each scale as an
exponent is exact, never overflows, and carries no derivative.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.promotion import norms, times
from kfjlt_jax._numerics import Axis
from kfjlt_jax.structured import CP

# The exponent of zero: below every other, yet safe to add to.
ZERO = -(2**24)


def exponent(x: jax.Array, axis: Axis = None) -> jax.Array:
    """The integer nearest log₂‖x‖ over `axis`, or `ZERO`. It is 0 for a norm that is not finite."""
    norm = norms(lax.stop_gradient(x), axis)
    nearest = jnp.round(jnp.log2(jnp.where(jnp.isfinite(norm) & (norm > 0), norm, 1)))
    return jnp.where(norm == 0, ZERO, nearest.astype(jnp.int32))


def or_zero(e: jax.Array) -> jax.Array:
    """An exponent to scale by: 0 where the data was zero, so that its derivative survives."""
    return jnp.where(e > ZERO // 2, e, 0)


def shift(x: jax.Array, e: jax.Array) -> jax.Array:
    """x·2ᵉ, also where 2ᵉ is out of range. `jnp.ldexp` has the wrong derivative at x = 0."""
    info = jnp.finfo(x.dtype)
    bits = jnp.int32 if info.bits == 32 else jnp.int64
    for part in (e // 2, e - e // 2):
        biased = jnp.clip(part, info.minexp, info.maxexp - 1).astype(bits) + info.maxexp - 1
        x = times(x, lax.bitcast_convert_type(biased << info.nmant, info.dtype))
    return x


def rescaled(x: jax.Array, axis: Axis = None) -> tuple[jax.Array, jax.Array]:
    """`(y, e)` with x = y·2ᵉ and the norms of y over `axis` near 1, or 0."""
    e = or_zero(exponent(x, axis))
    return shift(x, -(e if axis is None else jnp.expand_dims(e, axis))), e


def rescaled_factors(
    factors: Sequence[jax.Array], axis: int
) -> tuple[tuple[jax.Array, ...], jax.Array]:
    """Each factor `rescaled`, and the exponents that their products have lost."""
    scaled, exponents = zip(*(rescaled(f, axis) for f in factors), strict=True)
    return scaled, sum(exponents[1:], exponents[0])


def rescaled_cp(cp: CP) -> tuple[CP, jax.Array]:
    """`(y, e)` with cp = y·2ᵉ and the largest component of y near 1 in norm."""
    factors, lost = rescaled_factors(cp.factors, axis=0)
    alive = jnp.all(jnp.stack([jnp.any(f != 0, axis=0) for f in factors]), axis=0)
    sizes = lost + exponent(cp.weights[None], axis=0)
    top = or_zero(jnp.max(jnp.where(alive, sizes, ZERO)))
    # A zero component may have any weight. It must stay finite, or zero times it is NaN.
    excess = jnp.maximum(sizes - top - jnp.finfo(cp.weights.dtype).maxexp // 2, 0)
    return CP(shift(cp.weights, lost - top - excess), factors), top
