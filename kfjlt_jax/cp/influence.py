"""`influence`: which slices of a tensor a model fits badly, and which it rests on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax import printing
from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.placement import jit_on_auto_axes, on_auto_axes
from kfjlt_jax._jax.promotion import promoting, select
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import abs2, binary_scale, matmul, scaled
from kfjlt_jax.cp.result import Fit
from kfjlt_jax.cp.targets.base import khatri_rao_gram
from kfjlt_jax.inputs.checks import as_size, known_false
from kfjlt_jax.inputs.masks import sparse_mask
from kfjlt_jax.inputs.repeats import added_to_first
from kfjlt_jax.multilinear.modes import without
from kfjlt_jax.multilinear.sorting import first_of_equals, known
from kfjlt_jax.sparse import Sparse, sparse_entries
from kfjlt_jax.structured import CP, checked_cp
from kfjlt_jax.tensors.dense import as_tensor, check_fitted_to
from kfjlt_jax.transforms.leverage import row_leverage

# An outlying residual is so many times the median, and so many robust deviations above it. Sound
# samples of fluorescence reach three times the median.
_TIMES, _DEVIATIONS = 4, 3.5
# An outlying leverage is above this, and so many times the mean.
_HIGH, _TIMES_THE_MEAN = 2 / 3, 3
_ROUNDINGS = 64  # of the model's entries: a residual this small says nothing
_SHOWN = 10


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """What `influence` gives: a pytree with one entry for each slice of the `mode`.

    Attributes:
        residual: The mean squared error of the slice's observed entries; NaN if it has none.
        leverage: From 0 to 1, the share of the slice's row of the factor that no other rows give.
        outlying: Whether either is far above the other slices'.
    """

    residual: jax.Array
    leverage: jax.Array
    outlying: jax.Array
    mode: int = dataclasses.field(metadata=STATIC)

    def __repr__(self) -> str:
        residual, leverage, outlying = map(printing.values, jax.tree.leaves(self))
        if residual is None or leverage is None or outlying is None or outlying.ndim != 1:
            return printing.fields(self)
        usual = np.nanmedian(np.append(residual, [0.0] * bool(np.isnan(residual).all())))
        found = sorted(np.flatnonzero(outlying), key=lambda i: -residual[i])
        title = f"Influence of {len(outlying)} slices of mode {self.mode}: {len(found)} outlying"
        lines = [f"{i:6}  {residual[i]:10.4g}  {leverage[i]:8.3f}" for i in found[:_SHOWN]]
        lines += ["     …"] * (len(found) > _SHOWN)
        median = f"median  {usual:10.4g}  {np.median(leverage):8.3f}"
        return "\n".join([title, " slice    residual  leverage", *lines, median])


def influence(X: Any, cp: Any, mode: int = 0, *, mask: Any = None) -> Influence:
    """Each slice's residual and leverage under a model, and whether it is an outlier.

    A few bad samples can bend a fit that looks sound by every other measure. Leave out those that
    this flags, if they have a cause, and fit again. It costs one pass over `X`.

    Args:
        X: The dense or sparse tensor that was fitted.
        cp: The model, or its `Fit`.
        mode: The mode whose slices are the samples.
        mask: As for the fit.
    """
    model = checked_cp(cp.cp if isinstance(cp, Fit) else cp, "cp")
    order = len(model.shape)
    if (mode := as_size(mode, "mode", -order)) >= order:
        raise ValueError(f"mode must be below the order, {order}, got {mode}. Count from 0.")
    if found := sparse_entries(X, "X"):
        kind = sparse_mask(mask)
        data: Any = found if kind == "stored" else (_merged(found[0]), found[1])
    else:
        kind, data = None, as_tensor(X, mask)
    check_fitted_to(model.shape, data[0].shape)
    result, finite = _influence(mode % order, kind, *data, model)
    if known_false(finite):
        raise ValueError("X or cp holds NaN or infinity. Pass the fit's mask, such as mask='nan'.")
    return result


def _merged(X: Sparse) -> Sparse:
    """With each repeated entry added to the first at its index."""
    if (first := first_of_equals(known(X.indices))) is None:
        return X
    values = _added_to_first(X.values, jax.device_put(first))
    return Sparse.tree_unflatten(X.shape, (X.indices, values))


_added_to_first = jit_on_auto_axes(added_to_first)


def _judged(
    mode: int, kind: str | None, X: Any, observed: Any, cp: CP
) -> tuple[Influence, jax.Array]:
    if isinstance(X, Sparse):
        errors, sizes, counts, scale = _of_sparse(X, observed, cp, mode, kind)
    else:
        errors, sizes, counts, scale = _of_dense(X, observed, cp, mode)
    residual = errors / counts  # NaN for a slice with no entries
    leverage = row_leverage(scaled(cp.factors[mode], cp.weights[None] != 0)).astype(errors.dtype)
    eps = float(jnp.finfo(errors.dtype).eps)
    lost = (
        _ROUNDINGS * eps if isinstance(X, Sparse) and kind != "stored" else (_ROUNDINGS * eps) ** 2
    )
    large = _far_above(residual) & (errors > lost * sizes)
    high = (leverage > _HIGH) & (leverage > _TIMES_THE_MEAN * leverage.mean())
    finite = jnp.isfinite(errors).all()
    return Influence(residual * scale * scale, leverage, large | high, mode), finite


@promoting
def _placed(mode: int, kind: str | None, *arrays: Any) -> tuple[Influence, jax.Array]:
    return on_auto_axes(lambda *arrays: _judged(mode, kind, *arrays), *arrays)


_influence = bounded_jit(_placed, static_argnums=(0, 1))


def _far_above(residual: jax.Array) -> jax.Array:
    """Judged on the cube root, which makes a mean of even a few squares nearly normal."""
    roots = jnp.cbrt(jax.lax.stop_gradient(residual))
    usual = jnp.nanmedian(roots)
    deviation = 1.4826 * jnp.nanmedian(jnp.abs(roots - usual))
    return (roots > usual + _DEVIATIONS * deviation) & (roots**3 > _TIMES * usual**3)


def _of_dense(X: jax.Array, observed: Any, cp: CP, mode: int) -> tuple[jax.Array, ...]:
    """For each slice the squared error and norm, and the count of entries; and the units."""
    others = without(range(X.ndim), mode)
    seen = jnp.ones_like(X, bool) if observed is None else jnp.broadcast_to(observed, X.shape)
    X, fitted = (select(seen, own, 0) for own in (X, cp.to_dense()))
    scale = binary_scale(jnp.abs(X).max())
    errors, sizes = (abs2(own / scale).sum(others) for own in (X - fitted, X))
    return errors, sizes, seen.sum(others, dtype=errors.dtype), scale


def _of_sparse(
    X: Sparse, present: Any, cp: CP, mode: int, kind: str | None
) -> tuple[jax.Array, ...]:
    """The same. Where the zeros count, the model's norm in each slice comes from its factors."""
    gaps = jnp.isnan(X.values) & (kind == "nan")
    values = select(~gaps, X.values, 0)
    scale = binary_scale(jnp.abs(values).max(initial=0))
    seen = jnp.ones_like(values.real) if present is None else present.astype(values.real.dtype)
    values, fitted = values / scale, cp.at(X.indices) / scale * seen
    values = jnp.where(gaps, fitted, values)  # which leaves no error there

    def by_slice(own: jax.Array) -> jax.Array:
        return jnp.zeros(X.shape[mode], own.dtype).at[X.indices[:, mode]].add(own)

    sizes = by_slice(abs2(values))
    if kind == "stored":
        return by_slice(abs2(values - fitted)), sizes, by_slice(seen), scale
    rows = cp.factors[mode] * (cp.weights / scale)
    overlaps = khatri_rao_gram(tuple(f.T for f in cp.factors), mode)
    whole = jnp.sum(matmul(rows.conj(), overlaps) * rows, axis=1).real
    errors = jnp.maximum(sizes - 2 * by_slice((values.conj() * fitted).real) + whole, 0)
    counts = float(math.prod(without(X.shape, mode))) - by_slice(gaps.astype(errors.dtype))
    return errors * (counts > 0), sizes, counts, scale
