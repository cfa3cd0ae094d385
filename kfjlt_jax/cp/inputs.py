"""Checks the tensor, the mask and the start, and puts them in the solver's form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.placement import is_sharded
from kfjlt_jax.cp.compression.compressed import Compressed, estimated_norm
from kfjlt_jax.cp.options import Options, Traits, checked_options
from kfjlt_jax.cp.result import Fit
from kfjlt_jax.cp.sparse_inputs import as_entries, with_fibres
from kfjlt_jax.cp.strategy import choose_sketch, start_width
from kfjlt_jax.cp.sweep.spares import SPARES
from kfjlt_jax.cp.targets.base import Whole
from kfjlt_jax.cp.targets.compressed import fitted_rows
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.factored import OfCP, OfTucker
from kfjlt_jax.cp.targets.masked import Masked
from kfjlt_jax.cp.targets.stored import Stored
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.checks import (
    as_key,
    as_penalty,
    as_size,
    check_choice,
    check_fits,
    check_tensor_shape,
)
from kfjlt_jax.inputs.masks import sparse_mask
from kfjlt_jax.sparse import Sparse, sparse_entries
from kfjlt_jax.structured import CP, checked_cp
from kfjlt_jax.tensors import dense, factored
from kfjlt_jax.tensors.base import bad_norm, seen_to_be_bad

# As measured, a fit holds so many copies of its start's directions, and then of its model.
# With a mask it holds twice as many.
_START_COPIES, _MODEL_COPIES = 8, 17


class Arrays(NamedTuple):
    """What the compiled solver takes."""

    key: jax.Array
    data: Whole | Compressed
    init: CP | None
    l2: jax.Array


def checked_call(
    key: Any, X: Any, rank: Any, init: Any, l2: Any, mask: Any, **given: Any
) -> tuple[Traits, Options, Arrays]:
    """The arguments of a fit, checked. The cheap checks come first."""
    key, rank, l2 = as_key(key), as_size(rank, "rank"), as_penalty(l2)
    data, traits = describe(X, mask)
    if traits.gaps:
        raise ValueError(
            "A sparse tensor with mask='nan' has no stepwise fit. Resume cp_als with init=."
        )
    return traits, *checked_fit(key, data, traits, rank, init, l2, **given)


def checked_fit(
    key: jax.Array, data: Any, traits: Traits, rank: int, init: Any, l2: jax.Array, **given: Any
) -> tuple[Options, Arrays]:
    """The checks that need the data, as `describe` gives it."""
    start, init = as_start(init, traits, rank)
    check_rank(rank, traits, start)
    options = checked_options(traits, rank, start=start, **given)
    data = sparse_data(data, traits, options) if traits.sparse else finite_data(data, traits)
    init = jax.tree.map(lambda x: x.astype(data.dtype), init)
    l2 = l2.astype(real_dtype(data.dtype))
    l2 = l2 * data.weight if isinstance(data, Stored) else l2  # as its squared error is
    return options, Arrays(key, data, init, l2)


def describe(X: Any, mask: Any) -> tuple[Any, Traits]:
    """The checked data, and what the plan needs to know about it."""
    if isinstance(X, Compressed):
        if mask is not None:
            raise ValueError(
                "mask needs the tensor itself: compressing has mixed the gaps into every row. "
                "Pass the tensor in place of the compressed one."
            )
        return X, Traits(X.shape, X.dtype.kind == "c", compressed_rows=fitted_rows(X))
    if model := factored.as_model(X):
        if mask is not None:
            raise ValueError(
                "mask needs the tensor's entries, and X is in factors. Pass X.to_dense(), or the "
                "observed entries X.at(indices) as a kf.Sparse with mask='stored'."
            )
        return model, Traits(model.shape, jnp.iscomplexobj(model[0]), factored=True)
    if found := sparse_entries(X, "X"):
        x, kind = found[0], sparse_mask(mask)
        check_tensor_shape(x.shape)
        kinds = jnp.iscomplexobj(x.values), kind == "stored", is_sharded(x.values)
        return found, Traits(x.shape, *kinds, nonzeros=len(x.values), gaps=kind == "nan")
    if isinstance(mask, str) and mask != "nan":
        raise TypeError(
            f"mask must be an array for a dense tensor, got {mask!r}. Pass True where X was "
            "observed, 'nan', or the observed entries as a kf.Sparse with mask='stored'."
        )
    values, mask = dense.as_tensor(X, mask)
    traits = Traits(values.shape, jnp.iscomplexobj(values), mask is not None, is_sharded(values))
    return (values, mask), traits


def sparse_data(found: tuple[Sparse, Any], traits: Traits, options: Options) -> Whole:
    x, present = found
    data = as_entries(x, present, stored=traits.masked)
    if seen_to_be_bad(data.total):  # of the entries with their weights
        raise bad_norm(x.values, "")
    return with_fibres(data, x) if choose_sketch(traits, options).sampled else data


def finite_data(data: Any, traits: Traits) -> Whole | Compressed:
    """The data with its norm, which the solver needs anyway and which shows a bad value."""
    if traits.factored:
        return factored.measured(data).viewed_as(OfCP if isinstance(data, CP) else OfTucker)
    if isinstance(data, Compressed):
        if seen_to_be_bad(estimated_norm(data)):
            raise ValueError(
                "The compressed tensor holds NaN or infinity. Compress finite data, or pass the "
                "tensor itself with mask=."
            )
        return data
    return dense.measured(*data).viewed_as(Masked if traits.masked else Dense)


def check_rank(rank: int, traits: Traits, start: str) -> None:
    rows = traits.compressed_rows
    if rows is not None and rows < rank:
        raise ValueError(
            f"The compressed tensor has {rows} rows to fit, fewer than the rank, {rank}. "
            f"Compress it with a larger m, about {200 * rank}."
        )
    grams = max(traits.shape) if traits.masked else 1
    directions = start_width(traits, rank) if start in ("svd", "both") else 0
    rows = max(_START_COPIES * directions, _MODEL_COPIES * (rank + SPARES))
    entries = (rank + SPARES) ** 2 * grams + rows * sum(traits.shape) * (2 if traits.masked else 1)
    check_fits(
        (entries,),
        np.float32,
        f"A fit of rank {rank}",
        "Lower the rank, or shorten the longest mode.",
    )


def as_start(init: Any, traits: Traits, rank: int) -> tuple[str, CP | None]:
    """The kind of start, and the checked model if one was given."""
    if init is None:
        # Gaps add local minima, and on some data either kind of start finds the worse ones.
        return "both" if traits.masked and (traits.small or traits.sparse) else "svd", None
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
    if any(map(seen_to_be_bad, jax.tree.leaves(cp))):
        raise ValueError("init holds NaN or infinity. Pass a finite model, or init='random'.")
    return "given", cp
