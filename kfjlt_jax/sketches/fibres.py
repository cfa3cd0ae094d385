"""A Tucker tensor as a CP tensor, with one component for each fibre of its core."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.steps import in_steps
from kfjlt_jax._numerics import matmul
from kfjlt_jax.structured import CP, Tucker

_CHUNK = 2**21  # entries of the components and of their images that exist at once on a CPU


def sum_over_fibres(linear: Callable[[CP], jax.Array], x: Tucker, m: int) -> jax.Array:
    """A `linear` map with `m` outputs, applied to `x` a few components at a time."""
    mode = int(np.argmax(x.core.shape))  # its fibres are the fewest
    fibres = jnp.moveaxis(x.core, mode, -1).reshape(-1, x.core.shape[mode])
    ranks = [1 if k == mode else r for k, r in enumerate(x.core.shape)]

    @jax.checkpoint  # or a gradient would store every component
    def image(fibres: jax.Array, numbers: jax.Array) -> jax.Array:
        columns = (numbers // math.prod(ranks[k + 1 :]) % r for k, r in enumerate(ranks))
        factors = [f[:, own] for f, own in zip(x.factors, columns, strict=True)]
        factors[mode] = matmul(x.factors[mode], fibres.T)
        return linear(CP(jnp.ones(len(fibres), fibres.dtype), factors))

    def run(steps: int) -> jax.Array:
        size = -(-len(fibres) // steps)
        parts = jnp.pad(fibres, [(0, steps * size - len(fibres)), (0, 0)]).reshape(steps, size, -1)
        numbers = jnp.arange(steps * size, dtype=np.int32).reshape(steps, size)
        like = jax.eval_shape(image, parts[0], numbers[0])
        zeros = jnp.zeros(like.shape, like.dtype)
        return lax.scan(lambda y, part: (y + image(*part), None), zeros, (parts, numbers))[0]

    return in_steps(run, len(fibres), m + sum(map(len, x.factors)), _CHUNK)
