"""A sparse tensor, and its exact least-squares problems. Entries that are not stored are zeros."""

import dataclasses
import functools
import math
import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._jax.turns import Turn
from kfjlt_jax._numerics import abs2, gram_of, matmul, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, SparseTarget
from kfjlt_jax.lookup import model_entries
from kfjlt_jax.multilinear.blocks import Blocks, Term, each_part, slice_sums
from kfjlt_jax.multilinear.modes import Factors, Shape, padded, unstack, without
from kfjlt_jax.multilinear.neighbours import neighbour_sums

# In roundings of a squared norm, what is lost where two of them are subtracted.
_ROUNDINGS = 2


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Entries(SparseTarget):
    """The entries `(part, entry)`, with one part for each device, and each mode's layout of them.

    `values` are already divided by `scale`. `seen` is zero where a place holds no entry: in
    padding, and where a repeated index was added to its first.
    """

    indices: jax.Array
    values: jax.Array
    seen: jax.Array
    layouts: tuple[Blocks, ...]
    arranged: tuple[jax.Array, ...]  # `values · seen`, in each layout
    scale: jax.Array
    total: jax.Array
    shape: Shape = dataclasses.field(metadata=STATIC)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def observed(self) -> jax.Array | float:
        return min(float(math.prod(self.shape)), float(jnp.finfo(self.dtype).max))

    @property
    def resolution(self) -> jax.Array:
        return 8 * _ROUNDINGS * float(jnp.finfo(self.dtype).eps) * self.total

    def coverage(self, factors: jax.Array) -> jax.Array | float:
        return 1.0

    def scratch(self, factors: Any) -> None:
        return None

    def sums(self, term: Term, arranged: jax.Array, factors: Any, mode: int) -> jax.Array:
        """`slice_sums` for one mode, with the conjugates of the other modes' rows."""
        others = [rows.conj().T for rows in without(unstack(factors, self.shape), mode)]
        return slice_sums(term, self.layouts[mode], arranged, others, self.shape[mode])

    def _mttkrp(self, factors: Any, mode: int) -> jax.Array:
        return self.sums(lambda v, rows: v[:, None] * rows, self.arranged[mode], factors, mode).T

    def mttkrp(self, factors: Any, turn: Turn, scratch: Any) -> tuple[jax.Array, Any]:
        return turn.switch(lambda k: padded(self._mttkrp(factors, k), factors[k].shape[1])), scratch

    def mttkrps(self, factors: Any) -> Factors:
        return tuple(self._mttkrp(factors, mode) for mode in range(len(self.shape)))

    def mttkrps_change(self, tangent: Self, factors: jax.Array) -> Factors:
        def of_values(arranged: tuple[jax.Array, ...]) -> Factors:
            return dataclasses.replace(self, arranged=arranged).mttkrps(factors)

        return jax.jvp(of_values, (self.arranged,), (tangent.arranged,))[1]

    def equations(
        self, factors: Any, turn: Turn, seed: jax.Array, scratch: Any
    ) -> tuple[Equations, Any]:
        gram = turn.switch(lambda k: _gram(without(unstack(factors, self.shape), k)))
        return Equations(gram, self.mttkrp(factors, turn, scratch)[0]), scratch

    def fitted(self, model: Model) -> jax.Array:
        """The model at the entries, times `seen`."""
        columns = [rows.T for rows in unstack(model.factors, self.shape)]
        at = functools.partial(model_entries, model.weights.astype(self.dtype), columns)
        return scaled(each_part(at, self.indices), self.seen)

    def residual(self, model: Model) -> jax.Array:
        """The error at the zeros is the model's norm less its part at the entries, and cancels.

        What rounding could explain of it is left out, so an exact model is still seen to improve.
        """
        fitted, eps = self.fitted(model), float(jnp.finfo(self.dtype).eps)
        at_zeros = model_squares(model, self.shape) - jnp.sum(abs2(fitted))
        rounding = _ROUNDINGS * eps * (self.total + jnp.sum(model.weights**2))
        return jnp.sum(abs2(self.values - fitted)) + jnp.maximum(at_zeros - rounding, 0)

    def deflated(self, model: Model) -> "tuple[Entries, Model]":
        return self, model

    def fibres(self, factors: jax.Array, seed: jax.Array) -> Factors:
        """Random sums of each mode's fibres. Unit rows would underflow in a vast tensor."""
        tests = draws.rows(seed, draws.Stream.FIBRES, 2 * factors.shape[1], self.shape, self.dtype)
        return self.mttkrps(tuple(f * f.shape[1] ** 0.5 for f in unstack(tests, self.shape)))

    def leads(self, model: Model, seed: jax.Array, count: int, signed: bool) -> jax.Array:
        """Entries of the residual: large ones, ones with large neighbours, and drawn ones.

        A random term has next to no overlap with a component on a few indices. Yet no single entry
        leads to one that is spread thinly, so every fourth term is random, and positive.
        """
        gaps, modes = self.values - self.fitted(model), range(len(self.shape))
        sizes = abs2(gaps) if signed else jnp.maximum(gaps, 0) ** 2

        def support(indices: jax.Array, sizes: jax.Array) -> jax.Array:
            sums = (neighbour_sums(indices, sizes, k) for k in modes)
            logs = sum(jnp.log(jnp.maximum(own, 0)) for own in [sizes, *sums])
            return jnp.exp(logs / (len(modes) + 1))

        chance = (draws.bits(seed, draws.Stream.RIVALS, sizes.shape) >> 8).astype(sizes.dtype) + 1
        keys = sizes, each_part(support, self.indices, sizes), sizes / chance
        picked = jnp.concatenate([self._best(own, count // 4) for own in keys])
        single = jax.nn.one_hot(picked.T, max(self.shape), dtype=sizes.dtype)
        drawn = draws.rows(seed, draws.Stream.RIVALS, count - len(picked), self.shape, self.dtype)
        return jnp.concatenate([single, jnp.abs(drawn)], axis=1).astype(self.dtype)

    def _best(self, keys: jax.Array, count: int) -> jax.Array:
        """The indices of the entry with the largest key, in each of `count` stretches."""
        rounds = -(-keys.shape[1] // count)
        # In place of `argmax`, which is slow and would pull all of the keys' work into its loop.
        keys = lax.optimization_barrier(padded(keys, rounds * count)).reshape(-1, count, rounds)
        largest, places = keys.max(2), np.arange(count, dtype=np.int32)[None] * rounds
        within = lax.broadcasted_iota(np.int32, keys.shape, 2)
        places += jnp.where(keys == largest[..., None], within, 0).max(2)
        by_part = jnp.take_along_axis(self.indices, places[..., None], 1, mode="clip")
        return jnp.take_along_axis(by_part, largest.argmax(0)[None, :, None], 0)[0]

    def rough_leads(self, model: Model, seed: jax.Array, count: int) -> jax.Array:
        return self.leads(model, seed, count, signed=True)


def _gram(factors: Factors) -> jax.Array:
    return functools.reduce(operator.mul, map(gram_of, factors))


def model_squares(model: Model, shape: Shape) -> jax.Array:
    """The model's squared norm."""
    return matmul(matmul(_gram(unstack(model.factors, shape)).real, model.weights), model.weights)
