"""A tensor in memory, with or without gaps."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.cpu import kept
from kfjlt_jax._jax.placement import is_sharded
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import abs2, scaled
from kfjlt_jax.inputs.arrays import checked_contents, on_device
from kfjlt_jax.inputs.checks import check_tensor_shape
from kfjlt_jax.inputs.labels import aligned
from kfjlt_jax.inputs.masks import observed_entries
from kfjlt_jax.inputs.tables import check_not_a_table
from kfjlt_jax.multilinear import products
from kfjlt_jax.multilinear.chunks import Cut
from kfjlt_jax.multilinear.modes import Shape, without
from kfjlt_jax.multilinear.observed import Observed, scale_total_and_share
from kfjlt_jax.tensors.base import Tensor, bad_norm, bunched, seen_to_be_bad

# The slices of a band that have this share of the fullest one's entries all meet each other.
_FULL = 3 / 4


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Dense(Tensor):
    """The tensor is `values / scale`, which is never formed."""

    sharded: bool = dataclasses.field(metadata=STATIC)

    @property
    def shape(self) -> Shape:
        return self.values.shape

    def seen(self, values: jax.Array, cut: Cut = lambda x: x) -> jax.Array:
        """A `cut` of `values` of this shape, with zeros where nothing was observed."""
        return cut(values)

    def squared_norm(self) -> jax.Array:
        return jnp.sum(abs2(scaled(self.seen(self.values), 1 / self.scale)))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Masked(Dense):
    """`values` may hold anything where `mask` is false. `share` is the mean of the mask."""

    mask: jax.Array
    share: jax.Array

    def seen(self, values: jax.Array, cut: Cut = lambda x: x) -> jax.Array:
        return kept(cut(self.mask), cut(values))

    @property
    def local(self) -> jax.Array:
        """Whether a slice's entries gather in a few slices of another mode, as in a band."""
        return jnp.stack([bunched(counts) for _, counts in self._met()]).any()

    def patch(self) -> jax.Array:
        """If the entries are `local`, a mask of a block amid them that has few gaps. Else true."""
        near, modes = jnp.ones_like(self.mask), range(len(self.shape))
        for mode, counts in self._met():
            near &= jnp.expand_dims((counts > 0) | ~bunched(counts), without(modes, mode))
        seen = near & self.mask
        for mode in modes:
            counts = seen.sum(without(modes, mode), self.share.dtype, keepdims=True)
            near &= counts >= _FULL * counts.max()
        return near | ~self.local | ~(near & self.mask).any()

    def _met(self) -> Iterator[tuple[int, jax.Array]]:
        """The entries of each mode's middle slice, counted by the index in each other mode."""
        modes = range(len(self.shape))
        for mode, other in itertools.permutations(modes, 2):
            middle = lax.index_in_dim(self.mask, self.shape[mode] // 2, mode)
            yield other, middle.sum(without(modes, other), self.share.dtype)


def measured(values: jax.Array, mask: jax.Array | None) -> Dense:
    """What `as_tensor` gave, with its norm, which shows a bad value. Under a trace that is NaN."""
    sharded, where = is_sharded(values), "and there is no mask"
    if mask is None:
        scale, total = products.scale_and_total(values)
        tensor = Dense(values, scale, total, sharded)
    else:
        mask = _in_full(values, mask) if sharded or mask.shape != values.shape else mask
        scale, total, share = scale_total_and_share(sharded, Observed(values, mask))
        tensor, where = Masked(values, scale, total, sharded, mask, share), "at an observed entry"
    if seen_to_be_bad(tensor.total):
        fix = "To treat such entries as missing, pass mask='nan' or mask=np.isfinite(X)."
        raise bad_norm(tensor.seen(values), f" {where}. {fix}")
    return tensor


@Quick
def _in_full(values: jax.Array, mask: jax.Array) -> jax.Array:
    """The mask with the shape of the `values`, and split between devices as they are."""
    return jnp.expand_dims(mask, range(values.ndim - mask.ndim)) & jnp.ones_like(values, bool)


def as_tensor(X: Any, mask: Any) -> tuple[jax.Array, jax.Array | None]:
    """`values_and_mask`, unless `X` is a table."""
    check_not_a_table(X)
    return values_and_mask(X, mask)


def values_and_mask(X: Any, mask: Any) -> tuple[jax.Array, jax.Array | None]:
    """`X` as an array, and a boolean mask that broadcasts to it. A masked array adds its own.

    Entries that the mask hides may hold anything, NaN and infinity included.
    """
    values, hidden = checked_contents(X, "X")
    mask = values == values if isinstance(mask, str) and mask == "nan" else aligned(mask, X)
    check_tensor_shape(values.shape)
    observed = observed_entries(mask, hidden, values.shape)
    values = on_device(values, "X", observed)
    if observed is None or isinstance(observed, jax.Array):
        return values, observed
    return values, jax.device_put(observed)


def check_fitted_to(model: tuple[int, ...], tensor: tuple[int, ...]) -> None:
    if model != tensor:
        raise ValueError(
            f"cp is a model of shape {model}, but X has shape {tensor}. "
            "Pass the tensor that the model was fitted to."
        )
