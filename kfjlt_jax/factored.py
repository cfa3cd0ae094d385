"""The linear algebra of CP and Tucker tensors, which never forms them.

Either is a small core, with a matrix Uₖ in each mode. A CP tensor's core is its diagonal.
"""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.lapack import triangular_factor
from kfjlt_jax._jax.loop import any_in_batch
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._numerics import (
    abs2,
    binary_scale,
    gram_of,
    matmul,
    safe_norm,
    safe_sqrt,
    scaled,
)
from kfjlt_jax.kronecker import kron_rows, mode_products

Rows = Sequence[jax.Array]  # a matrix `(count, n_k)` for each mode


def _along(values: jax.Array, mode: int, core: jax.Array) -> jax.Array:
    """One value for each column of a mode's factor, shaped to broadcast against the `core`."""
    return (
        values
        if core.ndim == 1
        else jnp.expand_dims(values, np.delete(range(core.ndim), mode).tolist())
    )


def _where_live(core: jax.Array, live: Rows) -> jax.Array:
    """Zero for the entries that meet a zero column, which may be of any size."""
    for mode, own in enumerate(live):
        core = jnp.where(_along(own, mode, core), core, 0)
    return core


@dataclasses.dataclass(frozen=True, eq=False)
class Factored(abc.ABC):
    """`rows[k]` is Uₖᵀ, whose rows have norm 1 or 0. The core's largest entry is about 1."""

    core: jax.Array
    rows: tuple[jax.Array, ...]

    @classmethod
    def of(cls, core: jax.Array, factors: Rows) -> tuple[Self, jax.Array]:
        """The tensor with this core and these `(n_k, r_k)` factors, and the scale that it lost.

        The scales are constants in a derivative, which is then right at a zero column too.
        """
        rows, live = [], []
        for mode, factor in enumerate(factors):
            norms = safe_norm(lax.stop_gradient(factor), axis=0)
            live.append(norms != 0)
            norms = jnp.where(norms == 0, 1, norms)
            core = scaled(core, _along(norms, mode, core))
            rows.append(scaled(factor.T, 1 / norms[:, None]))
        scale = binary_scale(jnp.max(_where_live(jnp.abs(core), live)))
        return cls(scaled(core, 1 / scale), tuple(rows)), scale

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(own.shape[1] for own in self.rows)

    @property
    def dtype(self) -> np.dtype:
        return self.core.dtype

    def mttkrp(self, factors: Rows, mode: int) -> jax.Array:
        """The tensor contracted with each component's conjugate in all modes but one: `(R, n)`."""
        return matmul(self._core_mttkrp(self._seen_by(factors, mode), mode), self.rows[mode])

    def unfolding(self, bases: Sequence[jax.Array | None], mode: int) -> jax.Array:
        """Y `(r, M)`, where Uₖ·Y is a mode's unfolding after projecting on the others' `bases`."""
        return self._core_unfolding(self._seen_by(bases, mode), mode)

    def pull(self, rows: jax.Array, mode: int) -> jax.Array:
        """`rows` `(count, n)` times the Gram matrix of a mode's unfolding: a power step."""
        own = self.rows[mode]
        return matmul(matmul(gram_of(rows, own).conj(), self._slice_gram(mode).T), own)

    def squared_norm(self) -> jax.Array:
        """By Gram matrices, which is right to within `rounding`."""
        return jnp.sum(self._slice_gram(0) * gram_of(self.rows[0]).T).real

    def small_squared_norm(self) -> jax.Array:
        """The same with no derivative, by a way that loses fewer digits if that is as cheap."""
        return self.squared_norm()

    def rounding(self) -> jax.Array:
        """A bound on what rounding does to the squared distance of this tensor from a model."""
        return 4 * len(self.rows) * float(jnp.finfo(self.dtype).eps) * self._gross()

    def norm(self) -> jax.Array:
        """Right also where the components nearly cancel, as those of a difference may."""
        squares = self.squared_norm()
        # Gram matrices lose twice the digits that cancel. Their derivative is sound, so only the
        # value is replaced.
        fixed, value = lax.stop_gradient((self, squares))
        unsure = value < self._gross() / 100
        exact = lax.cond(any_in_batch(unsure), fixed._orthogonalised, lambda: value)
        return safe_sqrt(jnp.where(unsure, exact, value) + (squares - value))

    def _gross(self) -> jax.Array:
        """The squared norm, were the rows orthogonal."""
        sizes = [(own != 0).any(1) for own in self.rows]
        return lax.stop_gradient(jnp.sum(_where_live(abs2(self.core), sizes)))

    def _seen_by(self, others: Sequence[jax.Array | None], mode: int) -> dict[int, jax.Array]:
        pairs = enumerate(zip(others, self.rows, strict=True))
        return {k: own.T if by is None else gram_of(by, own) for k, (by, own) in pairs if k != mode}

    @abc.abstractmethod
    def _core_mttkrp(self, matrices: dict[int, jax.Array], mode: int) -> jax.Array: ...

    @abc.abstractmethod
    def _core_unfolding(self, matrices: dict[int, jax.Array], mode: int) -> jax.Array: ...

    @abc.abstractmethod
    def _slice_gram(self, mode: int) -> jax.Array:
        """S `(r, r)`, where Uₖ·S·Uₖᴴ is the Gram matrix of a mode's unfolding."""

    @abc.abstractmethod
    def _orthogonalised(self) -> jax.Array:
        """The squared norm, through QR factorisations."""


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class FactoredCP(Factored):
    def _core_mttkrp(self, matrices: dict[int, jax.Array], mode: int) -> jax.Array:
        return functools.reduce(jnp.multiply, matrices.values(), self.core[None])

    def _core_unfolding(self, matrices: dict[int, jax.Array], mode: int) -> jax.Array:
        return kron_rows([self.core[:, None], *(own.T for own in matrices.values())])

    def _slice_gram(self, mode: int) -> jax.Array:
        overlaps = self._core_mttkrp(self._seen_by(self.rows, mode), mode)
        return (self.core.conj()[:, None] * overlaps).conj()

    def _orthogonalised(self) -> jax.Array:
        """The Khatri-Rao matrix of all modes but the last is factorised, at R⁴ for each."""
        rank = len(self.core)
        # Inside `shard_map` a scan's state must say from the start which devices it varies over.
        zeros = jnp.zeros_like(sum(own[:, 0] for own in self.rows), shape=(rank, rank))

        def triangle(*blocks: jax.Array) -> jax.Array:
            return triangular_factor(jnp.concatenate(blocks))

        def add_mode(so_far: jax.Array, factor: jax.Array) -> tuple[jax.Array, Any]:
            return lax.scan(lambda r, row: (triangle(r, so_far * row[None]), None), zeros, factor)

        first, *rest = (triangle(own.T, zeros) for own in self.rows)
        if len(rest) > 1:
            first = lax.scan(add_mode, first, jnp.stack(rest[:-1]))[0]
        last = rest[-1] if rest else jnp.ones_like(zeros[:1])
        return jnp.sum(abs2(matmul(first * self.core[None], last.T)))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class FactoredTucker(Factored):
    def small_squared_norm(self) -> jax.Array:
        return self._orthogonalised()

    def _core_mttkrp(self, matrices: dict[int, jax.Array], mode: int) -> jax.Array:
        return matmul(kron_rows(list(matrices.values())), self._core_unfolding({}, mode).T)

    def _core_unfolding(self, matrices: dict[int, jax.Array], mode: int) -> jax.Array:
        product = mode_products(self.core, matrices)
        return jnp.moveaxis(product, mode, 0).reshape(self.core.shape[mode], -1)

    def _slice_gram(self, mode: int) -> jax.Array:
        return gram_of(self._core_unfolding({}, mode), self.unfolding(self.rows, mode)).conj()

    def _orthogonalised(self) -> jax.Array:
        triangles = {k: triangular_factor(own.T) for k, own in enumerate(self.rows)}
        return jnp.sum(abs2(mode_products(self.core, triangles)))
