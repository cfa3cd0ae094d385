"""A Tucker tensor as a CP tensor, with one component for each fibre of its core."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.steps import fold_in_steps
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

    items, width = (fibres, jnp.arange(len(fibres), dtype=np.int32)), m + sum(map(len, x.factors))
    like = jax.eval_shape(image, *items)
    zeros = jnp.zeros(like.shape, like.dtype)
    return fold_in_steps(lambda y, part: y + image(*part), zeros, items, width, _CHUNK)
