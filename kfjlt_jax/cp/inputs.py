"""Checks the tensor, the mask and the start, and puts them in the solver's form."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._arrays import as_array, real_dtype, unwrap
from kfjlt_jax._checks import check_choice, check_fits
from kfjlt_jax.cp import contract
from kfjlt_jax.cp.compression.compressed import Compressed, estimated_norm, fitted_rows
from kfjlt_jax.cp.dense import Dense
from kfjlt_jax.cp.result import Fit
from kfjlt_jax.cp.strategy import Traits
from kfjlt_jax.sketches.placement import on_auto_axes, placement_of
from kfjlt_jax.structured import CP, KhatriRao, Kron, checked_cp


def known_false(condition: Any) -> bool:
    """Whether `condition` is false and, not being traced, can be seen to be."""
    return not isinstance(condition, jax.core.Tracer) and not bool(condition)


def is_sharded(x: jax.Array) -> bool:
    """Whether `x` may be split over devices. Under `jit` only its mesh is known."""
    place = placement_of(x)
    return place is not None and (place.spec is None or any(place.spec))


def check_tensor_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"X must have at least two modes, got shape {shape}. Reshape it, or use kf.fold."
        )
    if 0 in shape:
        raise ValueError(f"X has an empty mode: its shape is {shape}. Pass a tensor with entries.")


def as_tensor(X: Any, mask: Any) -> tuple[jax.Array, jax.Array | None]:
    """`X` as an array, and a boolean mask that broadcasts to it. A masked array adds its own."""
    if isinstance(X, CP | Kron | KhatriRao):
        raise TypeError(f"X must be a dense tensor, got a {type(X).__name__}. Pass X.to_dense().")
    X, hidden = unwrap(X, "X"), None
    if isinstance(X, np.ma.MaskedArray):
        X, hidden = X.filled(0), np.ma.getmaskarray(X) if np.ma.is_masked(X) else None
    values = as_array(X, "X")
    check_tensor_shape(values.shape)
    observed = None if mask is None else _as_mask(mask, values.shape)
    if hidden is not None:
        observed = jnp.asarray(~hidden) if observed is None else observed & ~hidden
    if observed is not None and known_false(observed.any()):
        raise ValueError("The mask hides every entry. It must be True where X was observed.")
    return values, observed


def _as_mask(mask: Any, shape: tuple[int, ...]) -> jax.Array:
    mask = unwrap(mask, "mask")
    boolean = getattr(mask, "dtype", None) == np.bool_
    mask = (
        jnp.asarray(mask if isinstance(mask, jax.Array) else np.asarray(mask))
        if boolean
        else (as_array(mask, "mask"))
    )
    sizes = zip(mask.shape[::-1], shape[::-1], strict=False)
    if mask.ndim > len(shape) or any(given not in (1, needed) for given, needed in sizes):
        raise ValueError(
            f"mask must broadcast to the shape of X, {shape}, got {mask.shape}. "
            "Give it an axis of length 1 for each mode along which it repeats."
        )
    if not boolean and known_false(((mask == 0) | (mask == 1)).all()):
        raise ValueError(
            "mask must be boolean or hold only 0 and 1: weights are not supported. "
            "Pass a condition, such as ~np.isnan(X)."
        )
    return mask if boolean else mask != 0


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
