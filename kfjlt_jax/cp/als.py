"""`cp_als`: the public face of the solver."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax.typing import ArrayLike

from kfjlt_jax.cp.fitting import checked_task, fit
from kfjlt_jax.cp.result import Fit
from kfjlt_jax.inputs.checks import as_key, as_penalty, as_size


def cp_als(
    key: jax.Array,
    X: Any,
    rank: int,
    *,
    sketch: str | Callable[..., Any] = "auto",
    sketch_size: int | None = None,
    resample: bool | None = None,
    max_sweeps: int = 1000,
    tol: float | None = None,
    polish: int | None = None,
    init: Any = None,
    l2: ArrayLike = 0.0,
    mask: Any = None,
    nonnegative: bool | Sequence[int] = False,
    fixed_modes: Sequence[int] = (),
    n_starts: int = 1,
    gradient: str = "auto",
    search: bool | None = None,
    progress: bool = False,
    loss: str | Callable[[jax.Array, jax.Array], jax.Array] = "squared",
    entry_weights: Any = None,
    constraints: Mapping[int, str | Callable[[jax.Array], jax.Array]] | None = None,
    symmetric: Sequence[int] = (),
) -> Fit:
    """Fit a CP model of `rank` components to `X` by sketched alternating least squares.

    A sketched sweep reads m fibres of each mode, so it costs O(m · rank · Σ n_k) whatever the
    size of the tensor. The call works under `jit`, `vmap` and `grad`.

    >>> import jax, jax.numpy as jnp
    >>> X = jnp.einsum("i,j,k->ijk", jnp.arange(3.0), jnp.ones(4), jnp.ones(5))
    >>> fit = cp_als(jax.random.key(0), X, 1)
    >>> round(float(fit.cp.weights[0]), 3), bool(fit.rel_error < 1e-5)
    (10.0, True)

    Args:
        key: A PRNG key, which decides the start and every sketch.
        X: A dense or sparse tensor of order 2 or more, a `CP` or `Tucker`, which is never formed,
            or the result of `compress`.
        rank: The number of components.
        sketch: "kfjlt", "leverage", "exact", or a maker such as `trp`. "auto" is the KFJLT, or
            leverage sampling with a mask or on a mesh, and exact where sketching cannot gain,
            as for a sparse tensor.
        sketch_size: Rows for each problem. By default the solver picks them, and may project a
            large tensor's longest modes on their strongest directions before it mixes.
        resample: Whether each problem draws fresh rows. By default it does, except with
            `gradient="implicit"` or a compressed tensor.
        max_sweeps: The most sweeps to run. Those after the stop cost next to nothing.
        tol: Stop when the error falls by less than this share a sweep, on average. With
            `gradient="implicit"`, when a sweep moves the factors by less. 0 runs every sweep.
        polish: Exact sweeps at the end. By default, as many as still lower the error, most of
            them on a small core if the tensor is large.
        init: "random", "svd", or a `CP`, `(weights, factors)` or `Fit` to start from.
            By default "svd", and for a small or sparse tensor with a mask "random" as well.
        l2: Adds `l2 * ‖weights‖²` to the squared error, the columns being unit vectors.
        mask: True where `X` was observed. It may broadcast. For a sparse tensor, "stored" makes
            the other entries missing and not zero. With "nan", NaN entries are missing.
        nonnegative: True, or the modes whose factors must be nonnegative.
        fixed_modes: Modes kept as `init` gave them.
        n_starts: Starts to try. The best is returned; a given `init` is the first.
        gradient: "optimum" differentiates the optimum at the returned model, "unrolled" the
            sweeps that ran, and "implicit" their fixed point. "auto" is "optimum", unless the fit
            is of fixed or short length.
        search: Whether to look for lost components. By default a fit does, unless its work, a
            mode or the way to its derivative is fixed.
        progress: Whether to show a progress bar.
        loss: "squared", "poisson" for counts, "gamma" for noise in proportion to the data,
            "bernoulli" for yes-or-no data, "huber" for outliers, or an elementwise `f(x, m)`.
        entry_weights: Nonnegative numbers that multiply each entry's loss. They broadcast as a mask
            does. With `mask="stored"`, one for each stored entry.
        constraints: Maps a mode to "nonnegative", "unimodal", "orthogonal", or a function that
            projects a factor `(n, rank)` on a set that is closed under scaling its columns.
        symmetric: Modes that share one factor.
    """
    key, rank, l2 = as_key(key), as_size(rank, "rank"), as_penalty(l2)
    task = checked_task(
        X, rank, mask=mask, loss=loss, entry_weights=entry_weights, nonnegative=nonnegative,
        constraints=constraints, symmetric=symmetric,
    )  # fmt: skip
    return fit(
        key, task, rank, l2, init=init, sketch=sketch, sketch_size=sketch_size, resample=resample,
        max_sweeps=max_sweeps, tol=tol, polish=polish, fixed_modes=fixed_modes, n_starts=n_starts,
        gradient=gradient, search=search, progress=progress,
    )  # fmt: skip
