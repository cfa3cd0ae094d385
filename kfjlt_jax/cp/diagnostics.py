"""Ways to judge a CP model."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

from kfjlt_jax._jax.placement import quick_on_auto_axes
from kfjlt_jax._jax.promotion import dot, norms, over, promoting, ratio, select, times
from kfjlt_jax._jax.steps import fold_in_steps
from kfjlt_jax._numerics import abs2, einsum
from kfjlt_jax.cp.model import phase
from kfjlt_jax.cp.result import Fit
from kfjlt_jax.inputs.checks import check_fits, known_false
from kfjlt_jax.kronecker import kron_rows
from kfjlt_jax.linalg.factorisations import pseudoinverse
from kfjlt_jax.sparse import Sparse, as_sparse
from kfjlt_jax.structured import CP, checked_cp
from kfjlt_jax.tensors.dense import as_tensor, check_fitted_to

_CHUNK = 2**20  # products that exist at once


def _unit_columns(factor: jax.Array) -> jax.Array:
    return ratio(factor, norms(factor, axis=0))


def factor_match_score(cp_a: Any, cp_b: Any) -> jax.Array:
    """How alike two models' components are: 1 if they differ only in order, sign and scale.

    Two components score the product over modes of |cos| of the angle between their columns. The
    result is the mean score under the best one-to-one matching. If the ranks differ, each
    component of the smaller model is matched. SciPy finds the matching, on the host.

    >>> a = CP(None, [jnp.eye(3, 2)] * 3)
    >>> float(factor_match_score(a, CP(None, [-2 * f[:, ::-1] for f in a.factors])))
    1.0
    """
    a, b = checked_cp(cp_a, "cp_a"), checked_cp(cp_b, "cp_b")
    if a.shape != b.shape:
        raise ValueError(
            f"The models must be of one shape, got {a.shape} and {b.shape}. "
            "To compare only the modes they share, pass CP(None, those factors)."
        )
    return matches(*sorted((a, b), key=lambda cp: len(cp.weights)))[0]


def _best_columns(scores: np.ndarray) -> np.ndarray:
    return linear_sum_assignment(np.nan_to_num(scores), maximize=True)[1].astype(np.int32)


def _paired(scores: jax.Array) -> jax.Array:
    """Each row's column in the best one-to-one matching. There are no fewer columns than rows."""
    if not isinstance(scores, jax.core.Tracer):
        # A callback would need JAX's CPU backend, which JAX_PLATFORMS may leave out.
        return jax.device_put(_best_columns(jax.device_get(scores)))
    return _paired_by_callback(scores)


@quick_on_auto_axes
def _paired_by_callback(scores: jax.Array) -> jax.Array:
    shape, scores = jax.ShapeDtypeStruct(scores.shape[:1], jnp.int32), jax.lax.stop_gradient(scores)
    return jax.pure_callback(_best_columns, shape, scores, vmap_method="sequential")


def _cosines(a: jax.Array, b: jax.Array) -> jax.Array:
    return dot(_unit_columns(a).conj().T, _unit_columns(b))


def matches(smaller: CP, larger: CP) -> tuple[jax.Array, jax.Array]:
    """The mean score of the smaller model's components, and the score of each."""
    scores = _scores(smaller, larger)
    return _matched(scores, _paired(scores))


@quick_on_auto_axes
def _scores(smaller: CP, larger: CP) -> jax.Array:
    return jnp.abs(math.prod(map(_cosines, smaller.factors, larger.factors)))


@quick_on_auto_axes
def _matched(scores: jax.Array, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
    matched = jnp.take_along_axis(scores, columns[:, None], axis=1)[:, 0]
    matched = jnp.where(jnp.isnan(scores).any(), jnp.nan, matched)
    return matched.mean(), matched


def align(cp: Any, reference: Any) -> CP:
    """The same tensor as `cp`, with its components in the order and signs of the `reference`'s.

    Components are paired by the sum of |cos| over the modes that have the same length in both. So
    the samples may differ, as between two halves of the data. Components with no partner come last.
    A sign that is left over goes to the mode that matches least.

    >>> a = CP(None, [jnp.eye(2)] * 2)
    >>> align(CP(None, [-f[:, ::-1] for f in a.factors]), a).factors[0].tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    given = {"cp": cp, "reference": reference}
    a, b = (checked_cp(x.cp if isinstance(x, Fit) else x, name) for name, x in given.items())
    if len(a.shape) != len(b.shape) or not any(map(operator.eq, a.shape, b.shape)):
        raise ValueError(
            f"The models must have the same modes, and one or more of the same length, got "
            f"{a.shape} and {b.shape}. Pass models of the same kind of data."
        )
    cosines, scores = _likeness(a, b)
    return _aligned(a, cosines, _paired(scores))


@quick_on_auto_axes
def _likeness(cp: CP, reference: CP) -> tuple[jax.Array, jax.Array]:
    """Each mode's cosines, and the scores. Partners that are not there match nothing."""
    size = max(len(cp.weights), len(reference.weights))
    pairs = zip(cp.factors, reference.factors, strict=True)
    cosines = [_cosines(f, g) if len(f) == len(g) else None for f, g in pairs]
    zeros = jnp.zeros_like(next(own for own in cosines if own is not None))
    stacked = jnp.stack([zeros if own is None else own for own in cosines])
    stacked = jnp.pad(stacked, [(0, 0), (0, 0), (0, size - stacked.shape[2])])
    return stacked, jnp.abs(stacked).sum(0)


@quick_on_auto_axes
def _aligned(cp: CP, cosines: jax.Array, partners: jax.Array) -> CP:
    cosines = jnp.take_along_axis(jax.lax.stop_gradient(cosines), partners[None, :, None], 2)[
        ..., 0
    ]
    turns = phase(cosines if jnp.iscomplexobj(cp.weights) else cosines.real).astype(
        cp.weights.dtype
    )
    least = jnp.abs(cosines).argmin(0)[None] == jnp.arange(len(turns))[:, None]
    turns = jnp.where(least, turns * turns.prod(0, keepdims=True).conj(), turns)
    order = jnp.argsort(partners)
    factors = [(f * own[None])[:, order] for f, own in zip(cp.factors, turns, strict=True)]
    return CP(cp.weights[order], factors)


def core_consistency(X: Any, cp: Any, *, mask: Any = None) -> jax.Array:
    """CORCONDIA (Bro and Kiers, 2003): 100 if `X` needs no interactions between components.

    It is 100 · (1 − ‖G − I‖² / R), where G is the least-squares Tucker core for the model's
    factors, with each weight spread evenly over the modes, and I has ones on its superdiagonal.
    It falls sharply, often below zero, once the rank is too high. Entries that `mask` hides are
    filled in from the model. The cost is one pass over `X`, which may be sparse.
    """
    sparse = as_sparse(X, "X")
    if sparse and mask is not None:
        raise ValueError(
            "Core consistency takes a sparse tensor only with no mask: filling its gaps from the "
            "model would leave little else. Judge the fit on held-out entries, as rank_scan does."
        )
    values, observed = (sparse, None) if sparse else as_tensor(X, mask)
    model = checked_cp(cp, "cp")
    check_fitted_to(model.shape, values.shape)
    rank = len(model.weights)
    check_fits(
        (rank,) * len(values.shape), model.weights.dtype, "The Tucker core", "Lower the rank."
    )
    score, finite = consistency(values, observed, model, jax.device_put(np.int32(rank)))
    if known_false(finite):
        raise ValueError("X holds NaN or infinity. Pass mask=np.isfinite(X), as for the fit.")
    return score


@quick_on_auto_axes
def consistency(
    X: jax.Array | Sparse, observed: jax.Array | None, cp: CP, rank: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The score, and whether the entries that it came from are finite.

    The columns of `cp` from `rank` on must be zero. They let several ranks share this code.
    """
    slots, order = np.arange(len(cp.weights), dtype=np.int32), len(cp.factors)
    signed = times(cp.weights, math.prod(norms(f, axis=0) for f in cp.factors))
    sizes = jnp.abs(signed)
    roots = jnp.where(sizes == 0, 1, sizes) ** (1 / order)
    inverses = [over(pseudoinverse(_unit_columns(f)), roots[:, None]) for f in cp.factors]
    if isinstance(X, Sparse):
        core, finite = _sparse_core(X, inverses), jnp.isfinite(X.values).all()
    else:
        core = X if observed is None else select(observed, X, cp.to_dense())
        finite = jnp.isfinite(core).all()
        for inverse in reversed(inverses):
            core = promoting(einsum)("ri,...i->r...", inverse, core)
    ideal = jnp.where(slots < rank, jnp.where(sizes == 0, 1, ratio(signed, sizes)), 0)
    gaps = abs2(core.at[(slots,) * order].add(-ideal.astype(core.dtype)))
    return 100 * (1 - gaps.sum() / rank.astype(gaps.dtype)), finite


def _sparse_core(X: Sparse, inverses: list[jax.Array]) -> jax.Array:
    """`X` times these matrices `(R, n)` along its modes."""
    rank, order = len(inverses[0]), len(inverses)

    def add(core: jax.Array, chunk: tuple[jax.Array, jax.Array]) -> jax.Array:
        first, *others = (inverse.T[chunk[0][:, k]] for k, inverse in enumerate(inverses))
        return core + dot(times(first.T, chunk[1]), kron_rows(others)).reshape(core.shape)

    zeros = jnp.zeros((rank,) * order, promoting(jnp.result_type)(X.values, inverses[0]))
    return fold_in_steps(add, zeros, (X.indices, X.values), rank ** (order - 1), _CHUNK)
