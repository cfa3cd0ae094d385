"""The two-mode KFJLT that sketches one leaf of a pytree. Stored sketches depend on every step.

A leaf of any order is read as a matrix X. The rows of the sketch are entries of F₁D₁·X·(F₂D₂)ᵀ,
each turned by a random quarter of a circle, so that different leaves are uncorrelated. They are
stratified, as in `nodes`, and there are enough to use every frequency of either side. So even on a
matrix of rank one the variance is about a Gaussian sketch's. The rows are summed to ⌈m/2⌉, whose
real and imaginary parts are the output.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from kfjlt_jax._jax.cpu import computed_once
from kfjlt_jax._jax.keys import for_each_key
from kfjlt_jax._jax.promotion import times
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.kronecker import balanced_split, kron_columns
from kfjlt_jax.models import over_batch
from kfjlt_jax.sketches.family import Shape
from kfjlt_jax.sketches.fourier import Draw, outputs
from kfjlt_jax.sketches.nodes import conjugates_together
from kfjlt_jax.structured import CP
from kfjlt_jax.transforms.distributions import random_signs
from kfjlt_jax.transforms.fast import sample_kron, sample_tensor
from kfjlt_jax.transforms.sampling import stratified_pairs


def _split(shape: Shape) -> int:
    return balanced_split(shape) if len(shape) > 1 else 0


def matrix_shape(shape: Shape) -> Shape:
    """A vector is one row."""
    return math.prod(shape[: _split(shape)]), math.prod(shape[_split(shape) :])


def padded_shape(shape: Shape) -> Shape:
    """The matrix's lengths, rounded up to four binary digits so that their FFTs are fast."""
    steps = [1 << max(n.bit_length() - 4, 0) for n in matrix_shape(shape)]
    return tuple(-(-n // step) * step for n, step in zip(matrix_shape(shape), steps, strict=True))


def _drawn(lengths: Shape, m: int, dtype: DTypeLike, key: jax.Array) -> tuple[Draw, jax.Array]:
    """The draw, and each row's turn `(summed, ⌈m/2⌉)`, which carries the scale."""
    half = -(-m // 2)
    summed = -(-max(lengths) // (2 * half))
    count, (sign_key, row_key) = summed * half, jax.random.split(key)
    coins = computed_once(random_signs(sign_key, (sum(lengths) + 2 * count,), dtype))
    *signs, a, b = jnp.split(coins, np.cumsum([*lengths, count]))
    turns = lax.complex(a + b, a - b).reshape(summed, half) * math.sqrt(0.5 / (summed * m))
    rows = conjugates_together(stratified_pairs(row_key, lengths, 2 * count, 2), lengths)
    return Draw(signs, list(rows), jnp.arange(m, dtype=np.int32) >= half), turns


def _padded(x: jax.Array, lengths: Sequence[int], first: int) -> jax.Array:
    """With zeros up to these `lengths`, along the axes from the `first` on."""
    ends = dict(enumerate(lengths, first % x.ndim))
    return jnp.pad(x, [(0, ends.get(k, n) - n) for k, n in enumerate(x.shape)])


def sketch_leaf(key: jax.Array, x: jax.Array | CP, shape: Shape, m: int) -> jax.Array:
    """An array `(..., *shape)` or a batch of CP tensors, to `(..., m)`."""
    lengths, split = padded_shape(shape), _split(shape)
    dtype = real_dtype(jax.tree.leaves(x)[0].dtype)
    draw, turns = for_each_key(functools.partial(_drawn, lengths, m, dtype), key)

    def of_array(x: jax.Array) -> jax.Array:
        x = x.reshape(*x.shape[: x.ndim - len(shape)], *matrix_shape(shape))
        return sample_tensor("dft", _padded(x, lengths, -2), draw.signs, draw.rows)

    def of_cp(cp: CP) -> jax.Array:
        ones = jnp.ones_like(cp.weights[None])
        halves = (kron_columns(own or [ones]) for own in (cp.factors[:split], cp.factors[split:]))
        sides = [_padded(own, [n], 0) for own, n in zip(halves, lengths, strict=True)]
        return times(sample_kron("dft", sides, draw.signs, draw.rows, True), cp.weights).sum(1)

    def sample(x: Any) -> jax.Array:
        z = over_batch(of_cp, x) if isinstance(x, CP) else of_array(x)
        z = times(z.reshape(*z.shape[:-1], *turns.shape), turns).sum(-2)
        return jnp.concatenate([z, z[..., : m // 2]], axis=-1)

    return outputs(sample, x, draw)
