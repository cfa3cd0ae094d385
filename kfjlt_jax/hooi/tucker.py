"""`tucker`: the public call."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from kfjlt_jax._jax.compiling import staged
from kfjlt_jax._jax.interrupts import interruptible
from kfjlt_jax.hooi import doubts, inputs, solver
from kfjlt_jax.hooi.result import TuckerFit
from kfjlt_jax.hooi.streaming import Streamed
from kfjlt_jax.hooi.tolerance import smallest
from kfjlt_jax.inputs.checks import as_flag, as_key, as_size
from kfjlt_jax.inputs.tables import check_not_a_table
from kfjlt_jax.sparse import as_sparse
from kfjlt_jax.tensors.factored import as_model


def tucker(
    key: jax.Array,
    X: Any,
    ranks: Sequence[int | None] | None = None,
    *,
    init: Any = None,
    mask: Any = None,
    tol: float | None = None,
    max_memory: int | None = None,
    progress: bool = False,
) -> TuckerFit:
    """A Tucker decomposition of `X`, of given `ranks` or to a given error.

    Kronecker-structured sketches find each mode's subspace, and sweeps of HOOI refine it. At ranks
    where a sketch cannot gain, every step is exact.
    With `ranks` the call works under `jit`, `vmap` and `grad`.

    >>> import jax.numpy as jnp
    >>> X = jnp.sin(jnp.arange(120.0)).reshape(4, 5, 6)
    >>> fit = tucker(jax.random.key(0), X, tol=1e-3)
    >>> fit.tucker, bool(fit.rel_error < 1e-3)
    (Tucker(shape=(4, 5, 6), ranks=(2, 2, 2), dtype=float32), True)

    Args:
        key: A PRNG key, which decides the sketches.
        X: A dense or sparse tensor of order 2 or more, or a `CP` or `Tucker`, which is never
            formed. A large NumPy, memmap, HDF5 or Zarr array is read block by block, in a few
            passes.
        ranks: The core's shape. None leaves a mode whole: its factor is None, and the core keeps
            its indices.
        init: A `Tucker` of these ranks, or its fit, to start from. Only the spans of its factors
            count. With `tol`, the search for ranks starts at its own.
        mask: For a dense `X` and given `ranks`: booleans that broadcast to `X`, true where it was
            observed, or `"nan"` if its NaN entries are missing. A masked array adds its own.
        tol: In place of `ranks`, the relative error to reach with as small a core as can be
            found. The core's shape then depends on values, so it cannot be traced.
        max_memory: Bytes to work in while reading blocks, beside the result. By default half the
            size of `X`, and at most 1 GiB. With four times its size, `X` is copied whole.
        progress: Whether to show a progress bar while reading blocks.

    Returns:
        A pytree with `tucker`, whose factors are orthonormal, and the true `rel_error` over the
        observed entries.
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
    init = inputs.as_start(init)
    traced = staged(key, model or sparse or X, init, mask)
    if tol is not None:
        tol = _checked_tolerance(tol, traced)
    if mask is not None:
        _check_takes_mask(model, sparse)

    blocks = gaps = None
    if model:
        source, values = inputs.factored_source(model)
    elif sparse:
        source, values = inputs.sparse_source(sparse)
    elif traced or not (blocks := inputs.as_blocks(X, mask, max_memory, progress)):
        source, values, gaps = inputs.dense_source(X, mask)
    shape, dtype = (blocks or source).shape, (blocks or source).dtype
    given, kept = (None, ()) if tol else inputs.checked_ranks(ranks, shape, dtype)
    bases = inputs.start_bases(init, shape, dtype, given, kept)

    if gaps is not None:
        if given is None:
            raise ValueError(
                "tol cannot choose ranks where entries are missing: the error at the observed ones "
                "does not tell a model that fits their noise. Pass ranks, and compare them on "
                "entries that you hide."
            )
        warned = doubts.warn_if_scarce(gaps, given)
        fit = functools.partial(solver.masked_fit, given, kept, key, source, bases, values, gaps)
        found = fit(None) if traced else interruptible(fit)
        if not (traced or warned):
            doubts.warn_if_inflated(gaps, found)
        return found
    if traced:
        return solver.traced_fit(given, kept, key, source, bases, values)
    finder = Streamed(key, blocks) if blocks else solver.in_memory(key, source, bases)
    if given is None:
        assert tol
        return smallest(finder, tol, bases)
    return finder.truncated(given, finder.search(given, kept, bases))


def _check_takes_mask(model: Any, sparse: Any) -> None:
    if model:
        raise ValueError("mask needs the tensor's entries, and X is in factors. Pass X.to_dense().")
    if sparse:
        raise ValueError(
            "tucker takes a mask only with a dense tensor, and X is sparse. Pass X as a dense "
            "array with its mask, or fit the stored entries with kf.cp_als and mask='stored'."
        )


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
