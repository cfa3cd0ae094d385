"""A sparse tensor: its repeated entries merged, and the rest laid out for each mode."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.placement import on_auto_axes, placement_of, typed_spec
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import abs2, binary_scale, safe_norm, scaled
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.repeats import added_to_first
from kfjlt_jax.multilinear.blocks import Blocks, lay_out
from kfjlt_jax.multilinear.modes import Shape
from kfjlt_jax.multilinear.sorting import first_of_equals, in_parts, known, slice_orders
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.tensors.base import Tensor, bad_norm, seen_to_be_bad


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Entries(Tensor):
    """The entries `(part, entry)`, with one part for each device, and each mode's layout of them.

    `values` are already divided by `scale`. `seen` is zero where a place holds no entry: in
    padding, and where a repeated index was added to its first.
    """

    indices: jax.Array
    seen: jax.Array
    layouts: tuple[Blocks, ...]
    shape: Shape = dataclasses.field(metadata=STATIC)


def measured(x: Sparse, present: jax.Array | None = None, stored: bool = False) -> Entries:
    """`x` with its norm, which shows a bad value. Under a trace that is NaN.

    Only the entries that are `present` count, if that is given. If the `stored` ones are all that
    was observed, no index may repeat.
    """
    parts, first, orders = sorted_entries(x, present, stored)
    tensor = _laid_out(stored, parts, x, present, first, orders)
    if seen_to_be_bad(tensor.total):
        raise bad_norm(
            x.values,
            ". Give kf.cp_als mask='nan' if NaN marks a gap among the zeros, or leave such entries "
            "out and give it mask='stored' if every entry that is not stored is missing.",
        )
    return tensor


def sorted_entries(x: Sparse, present: jax.Array | None, stored: bool) -> tuple[int, Any, Any]:
    """The number of parts, the first entry at each one's index, and their order in each mode."""
    indices = known(x.indices)
    first = first_of_equals(indices)
    if stored and isinstance(first, np.ndarray) and present is None:
        row = np.flatnonzero(first != np.arange(len(first)))[0]
        raise ValueError(
            f"The index {indices[row].tolist()} is stored more than once, in rows {first[row]} and "
            f"{row}, and with mask='stored' each entry is one observation. Average the repeated "
            "values, or keep one of them."
        )
    place = placement_of(x.values) or placement_of(x.indices)
    parts = place.shards(0) if place else 1
    orders, first = jax.tree.map(jax.device_put, (slice_orders(indices, parts), first))
    return parts, first, orders


@functools.partial(Quick, static=2)
def _laid_out(stored: bool, parts: int, *arrays: Any) -> Entries:
    # XLA would spend minutes on folding constant indices.
    x, present, first, orders = lax.optimization_barrier(arrays)
    shape, spec = x.shape, typed_spec(x.values)[:1]
    lay = functools.partial(in_layouts, stored, parts)

    def sizes(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        norm = safe_norm(lax.stop_gradient(values))
        scale = binary_scale(norm)
        return scale, jnp.where(jnp.isfinite(norm), abs2(scaled(values, 1 / scale)).sum(), jnp.nan)

    values, *places = on_auto_axes(lay, x, present, first, orders, out_spec=spec)
    scale, total = on_auto_axes(sizes, values)
    values = on_auto_axes(lambda x, unit: scaled(x, 1 / unit), values, scale, out_spec=spec)
    return Entries(values, scale, total, *places, shape=shape)  # type: ignore[misc]


def in_layouts(stored: bool, parts: int, x: Sparse, present: Any, first: Any, orders: Any) -> Any:
    """Values, indices and 0/1 flags in parts, and each mode's layout of them.

    Each repeated entry is added to the `first`.
    """
    values, real = x.values, real_dtype(x.values.dtype)
    seen = jnp.ones_like(values, real) if present is None else present.astype(real)
    if first is not None:
        values, seen = added_to_first(values, first), jnp.zeros_like(seen).at[first].add(seen)
        if stored:
            values = scaled(values, jnp.where(seen > 1, jnp.nan, 1))
    values, indices, seen = (in_parts(a, parts) for a in (values, x.indices, jnp.minimum(seen, 1)))
    layouts = tuple(lay_out(indices, orders[k], k, n) for k, n in enumerate(x.shape))
    return values, indices, seen, layouts
