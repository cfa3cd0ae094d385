"""A sparse tensor, and its exact least-squares problems. Entries that are not stored are zeros."""

import dataclasses
import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._numerics import abs2, safe_divide, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, Noise, khatri_rao_gram, model_squares
from kfjlt_jax.cp.targets.seeds import power_seeds
from kfjlt_jax.lookup import model_entries
from kfjlt_jax.multilinear.blocks import Term, each_part, slice_sums
from kfjlt_jax.multilinear.modes import Factors, padded, unstack, without
from kfjlt_jax.multilinear.neighbours import neighbour_sums
from kfjlt_jax.tensors import sparse

# In roundings of a squared norm, what is lost where two of them are subtracted.
_ROUNDINGS = 2
# So many terms are tried as seeds, each after so many sweeps of the power method.
_SEEDS, _POWER_SWEEPS = 8, 3


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Entries(sparse.Entries):
    """A `Whole`."""

    arranged: tuple[jax.Array, ...]  # `values · seen`, in each layout

    @property
    def noise(self) -> Noise:
        """Noise on a few entries is far from white, and nothing is known of it."""
        return Noise(0.0, 0.0, 8 * _ROUNDINGS * float(jnp.finfo(self.dtype).eps))

    def coverage(self, factors: Factors) -> jax.Array | float:
        return 1.0

    def sums(self, term: Term, arranged: jax.Array, factors: Factors, mode: int) -> jax.Array:
        """`slice_sums` for one mode, with the conjugates of the other modes' rows."""
        others = [rows.conj().T for rows in without(factors, mode)]
        return slice_sums(term, self.layouts[mode], arranged, others, self.shape[mode])

    def mttkrp(self, factors: Factors, mode: int) -> jax.Array:
        return self.sums(lambda v, rows: v[:, None] * rows, self.arranged[mode], factors, mode).T

    def mttkrps(self, factors: Factors) -> Factors:
        return tuple(self.mttkrp(factors, mode) for mode in range(len(self.shape)))

    def mttkrps_change(self, tangent: Self, factors: Factors) -> Factors:
        def of_values(arranged: tuple[jax.Array, ...]) -> Factors:
            return dataclasses.replace(self, arranged=arranged).mttkrps(factors)

        return jax.jvp(of_values, (self.arranged,), (tangent.arranged,))[1]

    def equations(self, factors: Factors, mode: int, seed: jax.Array) -> Equations:
        return Equations(khatri_rao_gram(factors, mode), self.mttkrp(factors, mode))

    def fitted(self, model: Model) -> jax.Array:
        """The model at the entries, times `seen`."""
        columns = [rows.T for rows in model.factors]
        at = functools.partial(model_entries, model.weights.astype(self.dtype), columns)
        return scaled(each_part(at, self.indices), self.seen)

    def residual(self, model: Model) -> jax.Array:
        """The error at the zeros is the model's norm less its part at the entries, and cancels.

        What rounding could explain of it is left out, so an exact model is still seen to improve.
        """
        fitted, eps = self.fitted(model), float(jnp.finfo(self.dtype).eps)
        at_zeros = model_squares(model) - jnp.sum(abs2(fitted))
        rounding = _ROUNDINGS * eps * (self.total + jnp.sum(model.weights**2))
        return jnp.sum(abs2(self.values - fitted)) + jnp.maximum(at_zeros - rounding, 0)

    def deflated(self, model: Model) -> "tuple[Entries, Model]":
        return self, model

    def fibres(self, factors: Factors, seed: jax.Array) -> Factors:
        """Random sums of each mode's fibres. Unit rows would underflow in a vast tensor."""
        tests = draws.factors(
            seed, draws.Stream.FIBRES, 2 * len(factors[0]), self.shape, self.dtype
        )
        return self.mttkrps(tuple(f * f.shape[1] ** 0.5 for f in tests))

    def seeds(self, model: Model, seed: jax.Array, signed: bool) -> tuple[jax.Array, Factors]:
        """A single entry says little of its component, so the power method spreads it."""
        gap, rest = self.deflated(model)
        terms = unstack(self._entries(model, seed, _SEEDS, signed), self.shape)
        sizes, terms = power_seeds(gap.mttkrp, rest, terms, signed, _POWER_SWEEPS)
        return safe_divide(sizes**2, self.coverage(terms) * jnp.ones_like(sizes)), terms

    def _entries(self, model: Model, seed: jax.Array, count: int, signed: bool) -> jax.Array:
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

        chance = (draws.bits(seed, draws.Stream.SEEDS, sizes.shape) >> 8).astype(sizes.dtype) + 1
        keys = sizes, each_part(support, self.indices, sizes), sizes / chance
        picked = jnp.concatenate([self._best(own, count // 4) for own in keys])
        single = jax.nn.one_hot(picked.T, max(self.shape), dtype=sizes.dtype)
        drawn = draws.rows(seed, draws.Stream.SEEDS, count - len(picked), self.shape, self.dtype)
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
