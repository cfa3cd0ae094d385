"""`Sparse`, a tensor as the list of its entries."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from kfjlt_jax import printing
from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax._numerics import scaled
from kfjlt_jax.inputs.arrays import as_array
from kfjlt_jax.inputs.checks import as_shape, check_fits
from kfjlt_jax.inputs.repeats import merged
from kfjlt_jax.inputs.sparse import as_indices, listed

_SHOWN = 4  # entries


@exportable
@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Sparse:
    """A tensor of this `shape` that holds `values` `(nnz,)` at `indices` `(nnz, d)`. A pytree.

    Indices count from 0 and may come in any order. Entries at one index add up.

    >>> Sparse([[0, 1], [1, 0], [0, 1]], [1.0, 2.0, 3.0], (2, 2)).to_dense().tolist()
    [[0.0, 4.0], [2.0, 0.0]]
    """

    indices: jax.Array
    values: jax.Array
    shape: tuple[int, ...]

    def __init__(self, indices: Any, values: Any, shape: Any) -> None:
        shape = as_shape(shape)
        indices, values = as_indices(indices, shape), as_array(values, "values")
        if values.shape != indices.shape[:1]:
            raise ValueError(
                f"values must have shape ({len(indices)},), one for each row of indices, got "
                f"{values.shape}. Ravel a column, and map over a batch with jax.vmap."
            )
        vars(self).update(indices=indices, values=values, shape=shape)

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[int, ...]]:
        return (self.indices, self.values), self.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], leaves: Any) -> "Sparse":
        """With no checks, since JAX rebuilds pytrees around placeholders."""
        tensor = object.__new__(cls)
        vars(tensor).update(indices=leaves[0], values=leaves[1], shape=shape)
        return tensor

    def __repr__(self) -> str:
        try:
            *batch, count = self.values.shape
        except (AttributeError, TypeError, ValueError):
            return printing.fields(self)
        title = f"{printing.subject('Sparse', batch)} of {printing.size(self.shape)}"
        title += (
            f" with {count:,} stored {'entry' if count == 1 else 'entries'} of {self.values.dtype}"
        )
        indices, values = printing.values(self.indices), printing.values(self.values)
        if batch or indices is None or values is None or indices.shape[:-1] != (count,):
            return title
        first = zip(indices[:_SHOWN].tolist(), values[:_SHOWN].tolist(), strict=True)
        lines = [f"  {tuple(index)}  {value:.6g}" for index, value in first]
        return "\n".join([title, *lines, *["  …"] * (count > _SHOWN)])

    def to_dense(self) -> jax.Array:
        """The tensor as an array."""
        checked = _checked(self.indices, self.values, self.shape)
        fix = "Keep it sparse: cp_als and the sketches take it as it is."
        check_fits(self.shape, checked.values.dtype, "The dense Sparse", fix)
        return formed(checked)


@bounded_jit
def formed(x: Sparse) -> jax.Array:
    """A checked tensor as an array."""

    def form(x: Sparse) -> jax.Array:
        zeros, values = jnp.zeros(x.shape, x.values.dtype), merged(x.indices, x.values)
        return zeros.at[tuple(x.indices.T)].add(values, mode="promise_in_bounds")

    return on_auto_axes(form, x)


def _checked(indices: Any, values: Any, shape: Any) -> Sparse:
    """Every index of the result is inside the shape. One that was not spoils its value."""
    x = Sparse(indices, values, shape)
    if not isinstance(x.indices, jax.core.Tracer):
        return x
    spoil = jnp.where((x.indices < 0).any(1), jnp.nan, 1)
    return Sparse.tree_unflatten(x.shape, (jnp.maximum(x.indices, 0), scaled(x.values, spoil)))


def sparse_entries(x: Any, name: str) -> tuple[Sparse, jax.Array | None] | None:
    """Any sparse container, checked, or None for anything else.

    A traced BCOO's padding cannot be dropped. It becomes zeros, and the flags mark the rest.
    """
    if isinstance(x, Sparse):
        return _checked(x.indices, x.values, x.shape), None
    found = listed(x, name)
    return found and (_checked(found.indices, found.values, found.shape), found.present)


def as_sparse(x: Any, name: str = "x") -> Sparse | None:
    """`sparse_entries`, where a stored zero is as good as none."""
    found = sparse_entries(x, name)
    return found and found[0]
