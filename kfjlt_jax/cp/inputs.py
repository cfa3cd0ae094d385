"""Checks the tensor, the mask and the start, and puts them in the solver's form."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.placement import is_sharded, on_auto_axes
from kfjlt_jax.cp.compression.compressed import Compressed, estimated_norm, fitted_rows
from kfjlt_jax.cp.dense import Dense
from kfjlt_jax.cp.result import Fit
from kfjlt_jax.cp.strategy import Traits
from kfjlt_jax.cp.tensors import as_tensor
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.checks import check_choice, check_fits, known_false
from kfjlt_jax.multilinear import products as contract
from kfjlt_jax.structured import CP, checked_cp


@jax.jit
def _observed(values: jax.Array, mask: jax.Array) -> tuple[jax.Array, jax.Array]:
    full = jnp.where(mask, jnp.ones_like(values, real_dtype(values.dtype)), 0)
    return jnp.where(mask, values, 0), full


_norm = jax.jit(functools.partial(on_auto_axes, contract.norm))


def describe(X: Any, mask: Any) -> tuple[Any, Traits]:
    """The checked data, and what the plan needs to know about it."""
    if isinstance(X, Compressed):
        if mask is not None:
            raise ValueError(
                "mask needs the tensor itself: compressing has mixed the gaps into every row. "
                "Pass the tensor in place of the compressed one."
            )
        return X, Traits(X.shape, X.dtype.kind == "c", compressed_rows=fitted_rows(X))
    values, mask = as_tensor(X, mask)
    traits = Traits(values.shape, jnp.iscomplexobj(values), mask is not None, is_sharded(values))
    return (values, mask), traits


def finite_data(data: Any, traits: Traits) -> Dense | Compressed:
    """The data with its norm, which the solver needs anyway and which shows a bad value."""
    if isinstance(data, Compressed):
        if known_false(jnp.isfinite(estimated_norm(data))):
            raise ValueError(
                "The compressed tensor holds NaN or infinity. Compress finite data, or pass the "
                "tensor itself with mask=."
            )
        return data
    values, mask = data if data[1] is None else _observed(*data)
    norm = _norm(values)
    if known_false(jnp.isfinite(norm)):
        if jnp.isfinite(values).all():
            raise ValueError(f"The norm of X overflows {values.dtype}. Divide X by a constant.")
        where = "at an observed entry" if traits.masked else "and there is no mask"
        raise ValueError(
            f"X holds NaN or infinity {where}. To treat such entries as missing, pass "
            "mask=np.isfinite(X)."
        )
    return Dense(values, mask, norm, traits.sharded)


def check_rank(rank: int, traits: Traits) -> None:
    rows = traits.compressed_rows
    if rows is not None and rows < rank:
        raise ValueError(
            f"The compressed tensor has {rows} rows to fit, fewer than the rank, {rank}. "
            f"Compress it with a larger m, about {200 * rank}."
        )
    grams = max(traits.shape) if traits.masked else 1
    entries = rank * (rank * grams + sum(traits.shape))
    check_fits((entries,), np.float32, f"A fit of rank {rank}", "Lower the rank.")


def as_start(init: Any, traits: Traits, rank: int) -> tuple[str, CP | None]:
    """The kind of start, and the checked model if one was given."""
    if init is None:
        # Gaps add local minima, and on some data either kind of start finds the worse ones.
        return "both" if traits.masked and traits.small else "svd", None
    if isinstance(init, str):
        return check_choice(init, "init", ("random", "svd")), None
    cp = checked_cp(init.cp if isinstance(init, Fit) else init, "init")
    given, needed = [f.shape for f in cp.factors], [(n, rank) for n in traits.shape]
    if given != needed:
        raise ValueError(
            f"The factors of init must have shapes {needed} for this tensor and rank, got "
            f"{given}. Pass one (n_k, rank) matrix for each mode."
        )
    if jnp.iscomplexobj(cp.weights) and not traits.complex:
        raise ValueError("init is complex but X is real. Cast X to complex, or pass a real init.")
    if any(known_false(jnp.isfinite(x).all()) for x in jax.tree.leaves(cp)):
        raise ValueError("init holds NaN or infinity. Pass a finite model, or init='random'.")
    return "given", cp
