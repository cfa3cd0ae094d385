"""A tensor less a CP model, reduced without forming the difference."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.cpu import kept
from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._numerics import abs2, contract, matmul, scaled
from kfjlt_jax.kronecker import kron_rows
from kfjlt_jax.multilinear.chunks import (
    Cut,
    chunked_pass,
    cut_axis,
    fold_chunks,
    lazy_end,
    side_sums,
    unfolded,
)
from kfjlt_jax.multilinear.coordinates import Bases, Slice, slab_coordinates
from kfjlt_jax.multilinear.modes import Factors, Shape, replaced, without
from kfjlt_jax.multilinear.products import contract_end, halves, outer_rows


def formed_model(factors: Factors, beside: jax.Array) -> jax.Array:
    """The sum of the rows' outer products, split between devices as the tensor `beside` it is."""
    longest = max(range(beside.ndim), key=beside.shape.__getitem__)
    left, right = replicated((outer_rows(without(factors, longest)), factors[longest]), beside)
    return jnp.moveaxis(contract(left, right, (0,), (0,)), -1, longest)


class Difference(NamedTuple):
    """`tensor` / `scale` − the sum of the `factors`' outer products, or 0 where `mask` is false."""

    tensor: jax.Array
    scale: jax.Array
    factors: Factors
    mask: jax.Array | None = None

    def formed(self) -> jax.Array:
        return self._less(formed_model(self.factors, self.tensor), lambda x: x)

    def chunks(self) -> Callable[[Cut], jax.Array]:
        """From a `Cut` of the balanced unfolding to that part of the difference."""
        left, right = (kron_rows([self.factors[k] for k in half]) for half in halves(self.shape))
        shape, wide = unfolded(self.shape), cut_axis(self.shape)

        def chunk(cut: Cut) -> jax.Array:
            model = matmul(left.T, cut(right)) if wide else matmul(cut(left.T), right)
            return self._less(model, lambda x: cut(x.reshape(shape)))

        return chunk

    @property
    def shape(self) -> Shape:
        return self.tensor.shape

    def slab(self, cut: Slice, mode: int) -> jax.Array:
        """The part of the difference at the `cut` indices of a `mode`."""
        tensor, mask = jax.tree.map(lambda x: cut(x, mode), (self.tensor, self.mask))
        factors = replaced(self.factors, mode, cut(self.factors[mode], 1))
        part = Difference(tensor, self.scale, factors, mask)
        return part.chunks()(lambda x: x).reshape(tensor.shape)

    def _less(self, model: jax.Array, cut: Cut) -> jax.Array:
        gap = scaled(cut(self.tensor), 1 / self.scale) - model
        return gap if self.mask is None else kept(cut(self.mask), gap)


def _formed_squares(difference: Difference) -> jax.Array:
    return jnp.sum(abs2(difference.formed()))


def _chunked_squares(difference: Difference) -> jax.Array:
    chunk, zero = difference.chunks(), jnp.zeros_like(difference.scale)
    return fold_chunks(difference.shape, lambda sum, cut, _: sum + abs2(chunk(cut)).sum(), zero)


_squares = chunked_pass(_chunked_squares, _formed_squares)


def squared_norm(difference: Difference, sharded: bool) -> jax.Array:
    """The squared error of the model, free of cancellation."""
    return (_formed_squares if sharded else _squares)(difference)


def projected(difference: Difference, bases: Bases) -> jax.Array:
    """The `coordinates` of the difference, on one device."""
    return slab_coordinates(difference.tensor, bases, difference.slab)


class Unfolding:
    """The balanced unfolding of a `Difference`, as a linear map on rows."""

    def __init__(self, difference: Difference, sharded: bool) -> None:
        self._difference, self._sharded = difference, sharded
        self.shape, self.dtype = difference.shape, difference.tensor.dtype
        rows, columns = unfolded(difference.shape)
        self.halves = halves(difference.shape)[:: 1 if rows <= columns else -1]  # the short first

    def from_short(self, rows: jax.Array) -> jax.Array:
        """The conjugates of `rows` on the short side, times the matrix."""
        if self._sharded:  # one at a time, since the devices exchange each long product
            return lax.map(lambda row: self._times(row[None].conj(), *self.halves)[0], rows)
        return self._times(rows.conj(), *self.halves)

    def from_long(self, rows: jax.Array) -> jax.Array:
        return self._times(rows.conj(), *self.halves[::-1])

    def _times(self, rows: jax.Array, own: range, other: range) -> jax.Array:
        tensor, scale, factors, mask = self._difference
        if mask is not None:
            return lazy_end(rows, self._difference, own.start == 0, self._sharded)
        near, far = (kron_rows([factors[k] for k in half]) for half in (own, other))
        data = scaled(contract_end(rows, tensor, own.start == 0, self._sharded), 1 / scale)
        return data - matmul(contract(rows, near, (1,), (1,)), far)

    def peaks(self, signed: bool) -> jax.Array:
        """For each index of the short side its largest entry, in size if `signed`."""
        size = jnp.abs if signed else functools.partial(jnp.maximum, 0)
        difference, chunk = self._difference, self._difference.chunks()
        if self._sharded:
            largest = size(difference.formed()).max(tuple(self.halves[1]))
            return replicated(largest, difference.tensor).ravel()
        sides = side_sums(difference.shape, lambda cut: size(chunk(cut)), difference.scale, True)
        return sides[self.halves[0].start > 0]
