"""Row sampling by the leverage scores of a Khatri-Rao product's factors."""

import dataclasses

import jax
from jax.typing import DTypeLike

from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.keys import for_each_key
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax._jax.promotion import product, times
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.checks import as_key
from kfjlt_jax.sketches.base import RowSketch, Sketch, checked_sizes
from kfjlt_jax.structured import KhatriRao, Kron, checked_khatri_rao
from kfjlt_jax.transforms.fast import take
from kfjlt_jax.transforms.leverage import leverage_probabilities, weighted_rows


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LeverageSampling(RowSketch):
    """The sketch that `leverage_sampling` makes. `probabilities[k]` has shape `(n_k,)`."""

    probabilities: tuple[jax.Array, ...]

    def _draw(self, dtype: DTypeLike) -> tuple[list[jax.Array], list[jax.Array]]:
        """Each mode's rows, and its share of their weights. A product of chances may underflow."""

        def draw(key: jax.Array, *probabilities: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
            modes = zip(jax.random.split(key, len(self.shape)), probabilities, strict=True)
            return [weighted_rows(key, p, self.m) for key, p in modes]

        draws = for_each_key(draw, self.key, *jax.lax.stop_gradient(self.probabilities))
        weights = [p.astype(real_dtype(dtype)) ** -0.5 for _, p in draws]
        return [rows for rows, _ in draws], weights

    def _dense(self, x: jax.Array) -> jax.Array:
        rows, weights = self._draw(x.dtype)
        return times(take(x, rows), product([self.m**-0.5, *weights]))

    def _kron(self, x: Kron) -> jax.Array:
        draws = zip(x.factors, *self._draw(x.factors[0].dtype), strict=True)
        return product(times(take(f, [i]), w) for f, i, w in draws) * self.m**-0.5


@jax.jit
def _probabilities(A: KhatriRao) -> tuple[jax.Array, ...]:
    return tuple(on_auto_axes(leverage_probabilities, f) for f in A.factors)


def leverage_sampling(key: jax.Array, A: KhatriRao, m: int) -> Sketch:
    """`m` rows drawn with replacement by the product of the leverage scores of `A`'s factors.

    A row of probability p is scaled by 1/√(m·p), so the sketch is unbiased on the rows that it
    can draw: all but those where a factor's row is zero. Making it costs O(Σnₖ·R²), and applying
    it O(m·d) a vector. The probabilities count as constants in a derivative.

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
    return LeverageSampling(key, shape, m, _probabilities(A))
