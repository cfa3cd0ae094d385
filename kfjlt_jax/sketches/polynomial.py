"""Feature maps for (γ·x·y + c)^d = Σₖ wₖ²·⟨u^⊗k, v^⊗k⟩, with u = √γ·x and wₖ² = C(d, k)·c^(d−k).

Where the monomials fit in m columns they are the features. Otherwise the map is Horner's rule,
h ← Φ(h ⊗ u) + wₖ·u for k from d − 1 to 1, where each Φ is a two-mode KFJLT. These are the nodes of
`kfjlt_tree`, in a row. Their signs leave the powers uncorrelated, so all share the same columns.
Sketching (u, √c)^⊗d whole would put the noise of every node on the constant and the linear term,
which often hold most of the kernel.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.cpu import in_cache
from kfjlt_jax._jax.keys import for_each_key
from kfjlt_jax._jax.manual import as_if_alone
from kfjlt_jax._jax.placement import on_auto_axes, typed_spec
from kfjlt_jax._jax.promotion import product, times
from kfjlt_jax.inputs.arrays import as_array
from kfjlt_jax.inputs.checks import as_key, as_penalty, as_size, check_fits, check_vectors
from kfjlt_jax.sketches.fourier import Draw, check_transformable
from kfjlt_jax.sketches.nodes import Nodes, draw_nodes
from kfjlt_jax.transforms.distributions import random_signs
from kfjlt_jax.transforms.indexing import add_at, take


class Layout(NamedTuple):
    """How vectors of `n` entries become `m` features, for a kernel with or without a `constant`."""

    n: int
    degree: int
    constant: bool
    m: int

    @property
    def exact(self) -> bool:
        return math.comb(self.n + self.constant + self.degree - 1, self.degree) <= self.m

    @property
    def spread(self) -> int:
        """h is this many times as long as the output. Hashing a wide u straight to m would leave
        degree 2 only as accurate as TensorSketch."""
        return 2 if self.n > 2 * self.m else 1

    @property
    def buckets(self) -> int:
        """Where u does not fit beside the constant, each use of it is hashed to so many. Else 0."""
        free = self.m - self.constant
        return self.spread * max(free, 1) if self.n > free else 0

    def monomials(self) -> tuple[np.ndarray, np.ndarray]:
        """Which entries `(d, count)` of z = (u, √c) each monomial multiplies, and its weight: the
        root of the number of times that it occurs in z^⊗d."""
        choices = itertools.combinations_with_replacement(
            range(self.n + self.constant), self.degree
        )
        factors = np.array(list(choices)).T
        # The choices are sorted, so places within runs multiply to the exponents' factorials.
        place, weights = np.ones((2, factors.shape[1]))
        for k in range(1, self.degree):
            place = np.where(factors[k] == factors[k - 1], place + 1, 1)
            weights *= np.sqrt((k + 1) / place)
        return factors, weights

    def weights(self, coef0: Any) -> list[Any]:
        """wₖ for k from 0 to d."""
        d = self.degree
        return [math.sqrt(math.comb(d, k)) * coef0 ** ((d - k) / 2) for k in range(d)] + [1.0]


def sum_of_powers(
    nodes: Nodes | None, weights: jax.Array, signs: jax.Array, uses: jax.Array
) -> jax.Array:
    """Features `(rows, m)`, from u `(rows, 1, n)` or its hash for each use `(rows, d, n)`.

    The sums of h with the `signs` `(m, spread)` are the output. The constant takes the last column,
    whose entry is added to the first.
    """
    # At the length of its output, each side of a node keeps its norm.
    uses = jnp.pad(jnp.moveaxis(uses, 1, 0), [(0, 0), (0, 0), (0, signs.size - uses.shape[2])])

    total = uses[0]
    if nodes is not None:

        def step(h: jax.Array, job: tuple[jax.Array, Draw]) -> tuple[jax.Array, None]:
            k, draw = job
            u = uses[k if len(uses) > 1 else 0]
            return nodes.apply((h, u), draw) + weights[k] * u, None

        jobs = jnp.arange(len(nodes), 0, -1), nodes.stacked(0, len(nodes))
        total, _ = lax.scan(step, total, jobs)
    parts = jnp.unstack(total.reshape(total.shape[0], *signs.shape) * signs[None], axis=2)
    y, m = functools.reduce(jnp.add, parts), len(signs)
    columns, constant = jnp.arange(m, dtype=np.int32)[None], weights[0] != 0
    moved = jnp.where(constant & (columns == 0), y[:, -1:], 0)
    return jnp.where(constant & (columns == m - 1), weights[0], y) + moved


def _drawn(layout: Layout, dtype: np.dtype, key: jax.Array) -> tuple[Any, ...]:
    """The nodes, the output's signs, and for each use of u its entries' buckets and signs."""
    (n, degree, _, m), width = layout, layout.spread * layout.m
    node_key, sign_key, order_key, flip_key = jax.random.split(key, 4)
    nodes = (
        draw_nodes(node_key, (width,) * degree, width, "real_dft", dtype) if degree > 1 else None
    )
    signs = random_signs(sign_key, (m, layout.spread), dtype)
    if not layout.buckets:
        return nodes, signs, None
    # Equally full buckets make the fewest collisions.
    order = jnp.argsort(jax.random.bits(order_key, (degree, n), np.uint32)).astype(np.int32)
    return nodes, signs, (order % layout.buckets, random_signs(flip_key, (degree, n), dtype))


def _features(layout: Layout, key: jax.Array, u: jax.Array, coef0: jax.Array) -> jax.Array:
    """Of rows `(count, n)`."""
    if layout.exact:
        factors, roots = layout.monomials()
        z = jnp.hstack([u, jnp.full_like(u[:, :1], jnp.sqrt(coef0))]) if layout.constant else u
        terms = product([roots.astype(u.dtype), *(take(z, [i]) for i in factors)])
        return jnp.pad(terms, [(0, 0), (0, layout.m - len(roots))])
    nodes, signs, hashes = for_each_key(functools.partial(_drawn, layout, u.dtype), key)
    weights = jnp.array(layout.weights(coef0 if layout.constant else 0.0), u.dtype)

    def of_rows(u: jax.Array) -> jax.Array:
        uses = [u]
        if hashes:
            uses = [add_at(times(u, s), [i], [signs.size]) for i, s in zip(*hashes, strict=True)]
        return sum_of_powers(nodes, weights, signs, jnp.stack(uses, axis=1))

    return in_cache(of_rows, u, width=4 * signs.size)


@functools.partial(bounded_jit, static_argnums=(0, 1, 2))
def _mapped(degree: int, constant: bool | None, m: int, *arrays: jax.Array) -> jax.Array:
    """Whether there is a `constant` is None where it is traced."""

    def features(key: jax.Array, x: jax.Array, gamma: jax.Array, coef0: jax.Array) -> jax.Array:
        *batch, n = x.shape
        u = x.reshape(math.prod(batch), n) * jnp.sqrt(gamma.astype(x.dtype))
        both = [functools.partial(_features, Layout(n, degree, own, m)) for own in (True, False)]
        given = key, u, coef0.astype(x.dtype)
        if constant is not None:
            return both[not constant](*given).reshape(*batch, m)
        # At 0 the features have no derivative by `coef0`. The root makes that NaN, and not 0.
        return (lax.cond(coef0 != 0, *both, *given) + 0 * jnp.sqrt(given[2])).reshape(*batch, m)

    spec = typed_spec(arrays[1])[:-1]
    return on_auto_axes(functools.partial(as_if_alone, features), *arrays, out_spec=spec)


def polynomial_features(
    key: jax.Array,
    x: Any,
    m: int,
    *,
    degree: int = 2,
    gamma: ArrayLike = 1.0,
    coef0: ArrayLike = 0.0,
) -> jax.Array:
    """Features `(..., m)` of `x` `(..., n)`, whose inner products estimate (γ·x·y + coef0)^degree.

    They have no bias, and are differentiable in `x`, and in a positive `gamma` or `coef0`. Where
    all monomials of the kernel fit in `m` columns they are exact, and the other columns are zero.
    Otherwise a vector costs O(degree·(n + m log m)), by two-mode KFJLTs.

    >>> z = polynomial_features(jax.random.key(0), jnp.array([[1.0, 2.0], [0.0, 1.0]]), 8, degree=3)
    >>> (z @ z.T).round().tolist()
    [[125.0, 8.0], [8.0, 1.0]]
    """
    key, m, degree, x = as_key(key), as_size(m, "m"), as_size(degree, "degree"), as_array(x)
    check_vectors(x.shape)
    if jnp.iscomplexobj(x):
        raise TypeError("x must be real, got complex values. Join its real and imaginary parts.")
    check_transformable(2 * m, "Use fewer features.")
    check_fits((4, degree, m), x.dtype, "The random map", "Lower m or degree.")
    check_fits((*x.shape[:-1], m), x.dtype, "The features", "Map the batch in parts.", x)
    numbers = as_penalty(gamma, "gamma"), as_penalty(coef0, "coef0")
    constant = None if isinstance(coef0, jax.core.Tracer) else bool(jax.device_get(coef0))
    return _mapped(degree, constant, m, key, x, *numbers)
