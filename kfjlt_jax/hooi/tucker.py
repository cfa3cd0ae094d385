"""`tucker`: the public call."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from kfjlt_jax._jax.compiling import staged
from kfjlt_jax.hooi import inputs, solver
from kfjlt_jax.hooi.finder import Finder
from kfjlt_jax.hooi.result import TuckerFit
from kfjlt_jax.hooi.streaming import Streamed
from kfjlt_jax.hooi.tolerance import smallest
from kfjlt_jax.inputs.checks import as_flag, as_key, as_size
from kfjlt_jax.inputs.tables import check_not_a_table
from kfjlt_jax.multilinear.in_factors import as_model
from kfjlt_jax.sparse import as_sparse


def tucker(
    key: jax.Array,
    X: Any,
    ranks: Sequence[int | None] | None = None,
    *,
    tol: float | None = None,
    max_memory: int | None = None,
    progress: bool = False,
) -> TuckerFit:
    """A Tucker decomposition of `X`, of given `ranks` or to a given error.

    Kronecker-structured sketches find each mode's subspace, and sweeps of HOOI refine it.
    With `ranks` the call works under `jit`, `vmap` and `grad`.

    >>> import jax.numpy as jnp
    >>> X = jnp.sin(jnp.arange(120.0)).reshape(4, 5, 6)
    >>> fit = tucker(jax.random.key(0), X, tol=1e-3)
    >>> fit.tucker, bool(fit.rel_error < 1e-3)
    (Tucker(shape=(4, 5, 6), ranks=(2, 2, 2), dtype=float32), True)

    Args:
        key: A PRNG key, which decides the sketches.
        X: A dense or sparse tensor of order 2 or more, with no gaps, or a `CP` or `Tucker`, which
            is never formed. A large NumPy, memmap, HDF5 or Zarr array is read block by block, in a
            few passes.
        ranks: The core's shape. None leaves a mode whole: its factor is None, and the core keeps
            its indices.
        tol: In place of `ranks`, the relative error to reach with as small a core as can be
            found. The core's shape then depends on values, so it cannot be traced.
        max_memory: Bytes to work in while reading blocks, beside the result. By default half the
            size of `X`, and at most 1 GiB. With four times its size, `X` is copied whole.
        progress: Whether to show a progress bar while reading blocks.

    Returns:
        A pytree with `tucker`, whose factors are orthonormal, and the true `rel_error`.
    """
    key, progress = as_key(key), as_flag(progress, "progress")
    max_memory = None if max_memory is None else as_size(max_memory, "max_memory")
    if (ranks is None) == (tol is None):
        raise ValueError(
            f"Pass either ranks or tol, got {'neither' if tol is None else 'both'}. ranks is the "
            "core's shape, and tol the relative error to reach."
        )
    inputs.refuse_compressed(X)
    check_not_a_table(X)
    model = as_model(X)
    sparse = None if model else as_sparse(X, "X")
    traced = staged(key, model or sparse or X)
    if tol is not None:
        tol = _checked_tolerance(tol, traced)

    finder: Finder
    if not (model or sparse or traced) and (blocks := inputs.as_blocks(X, max_memory, progress)):
        finder = Streamed(key, blocks)
    else:
        if model:
            source, values = inputs.factored_source(model)
        else:
            source, values = inputs.sparse_source(sparse) if sparse else inputs.dense_source(X)
        finder = solver.in_memory(key, source)
    if tol is not None:
        return smallest(finder, tol)
    ranks, kept = inputs.checked_ranks(ranks, finder.shape, finder.dtype)
    if traced:
        return solver.traced_fit(ranks, kept, key, source, values)
    return finder.truncated(ranks, finder.search(ranks, kept))


def _checked_tolerance(tol: Any, traced: bool) -> float:
    if traced or isinstance(tol, jax.core.Tracer):
        raise TypeError(
            "tol works only outside jit, vmap and grad, since the core's shape depends on the "
            "values. Call tucker with tol once, then pass ranks=fit.tucker.core.shape."
        )
    value = jax.device_get(tol)[()] if isinstance(tol, jax.Array | np.ndarray) else tol
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"tol must be one real number, got {tol!r}. Pass an error such as 0.05.")
    if not 0 < float(value) < 1:
        raise ValueError(
            f"tol must be between 0 and 1, got {value}. It is the relative error ‖X − X̂‖ / ‖X‖: "
            "pass 0.05 for 5%."
        )
    return float(value)
