"""Row sampling by the leverage scores of a Khatri-Rao product, or by those of its factors."""

import abc
import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.cpu import computed_once
from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.keys import for_each_key
from kfjlt_jax._jax.manual import as_if_alone
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax._jax.promotion import product, times
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.checks import as_flag, as_key, check_fits
from kfjlt_jax.sketches.base import RowSketch, Sketch, checked_sizes
from kfjlt_jax.sketches.columns import Columns
from kfjlt_jax.structured import KhatriRao, Kron, checked_khatri_rao
from kfjlt_jax.transforms.indexing import take_batch
from kfjlt_jax.transforms.layout import per_row
from kfjlt_jax.transforms.leverage import leverage_probabilities, weighted_rows
from kfjlt_jax.transforms.product_leverage import exact_rows

Draws = Sequence[tuple[jax.Array, jax.Array]]


class _RowSampling(RowSketch):
    """Rows of the identity, each over the root of m times its probability."""

    @abc.abstractmethod
    def _sample(self) -> Draws:
        """For each mode, the rows' indices `(m,)` and the chances that those had."""

    def _draw(self, dtype: DTypeLike) -> tuple[list[jax.Array], list[jax.Array]]:
        """Each mode's rows, and its share of their weights. A product of chances may underflow."""
        draws = self._sample()
        weights = [p.astype(real_dtype(dtype)) ** -0.5 for _, p in draws]
        return [rows for rows, _ in draws], weights

    def _dense(self, x: jax.Array, columns: bool = False) -> jax.Array:
        rows, weights = self._draw(x.dtype)
        scale = computed_once(product([self.m**-0.5, *weights]))
        return times(take_batch(x, rows, columns), per_row(scale, columns))

    def _matmul(self, A: jax.Array) -> jax.Array:
        return self._dense(A, columns=True)

    def _kron(self, x: Kron) -> jax.Array:
        return self._factored(x.factors, columns=False)

    def _khatri_rao(self, factors: Sequence[jax.Array]) -> jax.Array:
        return self._factored(factors, columns=True)

    def _factored(self, factors: Sequence[jax.Array], columns: bool) -> jax.Array:
        parts = (
            times(take_batch(f, [i], columns), per_row(computed_once(w), columns))
            for f, i, w in zip(factors, *self._draw(factors[0].dtype), strict=True)
        )
        return product(parts) * self.m**-0.5

    def _columns(self, dtype: DTypeLike, count: int) -> Columns:
        rows, weights = self._draw(dtype)
        scale = product([self.m**-0.5, *weights])[None]

        def columns(indices: Sequence[jax.Array]) -> jax.Array:
            equal = (i[:, None] == row[None] for i, row in zip(indices, rows, strict=True))
            return jnp.where(functools.reduce(jnp.logical_and, equal), scale, 0)

        return columns


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class LeverageSampling(_RowSampling):
    """The sketch that `leverage_sampling` makes. `probabilities[k]` has shape `(n_k,)`."""

    probabilities: tuple[jax.Array, ...]

    def _sample(self) -> Draws:
        def draw(key: jax.Array, *probabilities: jax.Array) -> Draws:
            modes = zip(jax.random.split(key, len(self.shape)), probabilities, strict=True)
            return [weighted_rows(key, p, self.m) for key, p in modes]

        return for_each_key(draw, self.key, *jax.lax.stop_gradient(self.probabilities))


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class ExactLeverageSampling(_RowSampling):
    """The sketch that `leverage_sampling(..., exact=True)` makes.

    It holds the `rows` `(d, m)` that its key gave, and their `chances`. Drawing them again would
    need the factors, and on other hardware rounding could change one.
    """

    rows: jax.Array
    chances: jax.Array

    def _sample(self) -> Draws:
        return list(zip(self.rows, jax.lax.stop_gradient(self.chances), strict=True))


@bounded_jit
def _probabilities(A: KhatriRao) -> tuple[jax.Array, ...]:
    return tuple(on_auto_axes(leverage_probabilities, f) for f in A.factors)


@functools.partial(bounded_jit, static_argnames="m")
def _exact_sample(key: jax.Array, A: KhatriRao, m: int) -> tuple[jax.Array, ...]:
    def sample(key: jax.Array, A: KhatriRao) -> tuple[jax.Array, ...]:
        words = for_each_key(lambda key: jax.random.bits(key, (len(A.factors), m), np.uint32), key)
        return tuple(map(jnp.stack, exact_rows(A.factors, words)))

    return on_auto_axes(functools.partial(as_if_alone, sample), key, jax.lax.stop_gradient(A))


def leverage_sampling(key: jax.Array, A: KhatriRao, m: int, *, exact: bool = False) -> Sketch:
    """`m` rows drawn with replacement by the product of the leverage scores of `A`'s factors.

    With `exact=True` they are drawn by the scores of `A` itself (Bharadwaj et al., arXiv
    2301.12584), from which that product can be far off when R is large.

    A row of probability p is scaled by 1/√(m·p), so the sketch is unbiased on the rows that it
    can draw: all but those where a factor's row is zero, or with `exact` where `A`'s is. Making
    it costs O(Σnₖ·R²), and with `exact` O(m·R²·Σ(R + log nₖ)) more. Applying it costs O(m·d) a
    vector. The probabilities count as constants in a derivative.

    >>> A = KhatriRao([jax.numpy.eye(50, 3), jax.numpy.eye(60, 3)])
    >>> (leverage_sampling(jax.random.key(0), A, 20) @ A).shape
    (20, 3)
    """
    key = as_key(key)
    if not isinstance(A, KhatriRao):
        raise TypeError(
            f"A must be a KhatriRao, got a {type(A).__name__}. "
            "Pass kf.KhatriRao(factors), or kf.KhatriRao([A]) for one dense matrix."
        )
    A = checked_khatri_rao(A)
    shape, m = checked_sizes([len(f) for f in A.factors], m)
    if as_flag(exact, "exact"):
        sampled = (m, A.factors[0].shape[1] + 2 * len(shape))
        check_fits(sampled, A.factors[0].dtype, "The sampled rows", "Use fewer rows.")
        return ExactLeverageSampling(key, shape, m, *_exact_sample(key, A, m))
    return LeverageSampling(key, shape, m, _probabilities(A))
