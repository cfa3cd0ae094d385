"""A sparse tensor. No unfolding is formed, since one of a long mode would dwarf the entries."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._numerics import matmul, scaled
from kfjlt_jax.hooi.model import Model, squares
from kfjlt_jax.hooi.sources.dense import Dense
from kfjlt_jax.hooi.widths import widened
from kfjlt_jax.multilinear.blocks import each_part
from kfjlt_jax.multilinear.modes import Factors, Shape, without
from kfjlt_jax.multilinear.products import contract
from kfjlt_jax.structured import kron_rows

_CHUNK = 2**18  # entries of the Kronecker rows that exist at once
# Every entry costs the core's size, so spare directions may double it, or bring it up to this.
_CHEAP_CORE = 2**12
_FORMABLE = 2**22  # entries of a tensor that is formed to find a tiny error


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Entries:
    """A `Source`. The entries come in a part for each device, and no two at one index count."""

    indices: jax.Array  # (part, entry, d)
    values: jax.Array  # (part, entry)
    scale: jax.Array
    total: jax.Array
    shape: Shape = dataclasses.field(metadata={"static": True})

    @property
    def is_formable(self) -> bool:
        return math.prod(self.shape) <= _FORMABLE

    def widths(self, ranks: Shape) -> Shape:
        most = max(2 * math.prod(ranks), _CHEAP_CORE)
        return widened(self.shape, ranks, lambda widths: math.prod(widths) <= most)

    def route(self, widths: Shape) -> list[int]:
        return sorted(range(len(widths)), key=self.shape.__getitem__)

    def sketched(self, bases: Factors) -> Factors:
        """The first sweep is the sketch: it reads the Kronecker product of the random bases."""
        return bases

    def holding(self, mode: int, basis: jax.Array) -> "Entries":
        return self

    def unfolding(self, bases: Factors, mode: int) -> "_Unformed":
        return _Unformed(self, without(bases, mode), mode)

    def residual(self, model: Model) -> jax.Array:
        if not self.is_formable:
            return jnp.maximum(self.total - squares(model.core), 0)
        places = tuple(jnp.moveaxis(self.indices, -1, 0))
        formed = jnp.zeros(self.shape, self.values.dtype).at[places].add(self.values)
        return Dense(formed, self.scale, self.total).residual(model)

    def residual_in_double(self, model: Model) -> np.floating:
        """‖X‖² − 2⟨X, X̂⟩ + ‖X̂‖² on the host, which has float64 whatever the device."""
        (core, bases), indices, values = jax.device_get((model, self.indices, self.values))
        double = np.promote_types(values.dtype, float)
        core, tables = core.astype(double), [basis.T.astype(double) for basis in bases]
        indices = indices.reshape(values.size, -1)
        values = values.ravel().astype(double) / jax.device_get(self.scale)
        inner, size = 0.0, max(_CHUNK * len(core) // core.size, 1)
        for first in range(0, len(values), size):
            own = slice(first, first + size)
            rows = [table[i] for table, i in zip(tables, indices[own].T, strict=True)]
            entries = rows[0] @ core.reshape(len(core), -1)
            for row in rows[1:]:
                entries = np.einsum("er,erx->ex", row, entries.reshape(*row.shape, -1))
            inner += np.vdot(entries, values[own]).real
        stretched = core  # the bases are orthonormal only to their own precision
        for table in tables:
            stretched = np.tensordot(stretched, table.conj().T @ table, (0, 1))
        lost = np.vdot(values, values).real - 2 * inner + np.vdot(core, stretched).real
        return np.maximum(lost, 0)


class _Unformed(NamedTuple):
    """An `Unfolding` in which each entry adds a Kronecker row of the `others` to its slice."""

    tensor: Entries
    others: Factors
    mode: int

    def pull(self, tests: jax.Array) -> jax.Array:
        def add(
            total: jax.Array, slices: jax.Array, values: jax.Array, rows: jax.Array
        ) -> jax.Array:
            terms = contract(rows, tests.conj(), (1,), (1,)) * values[:, None]
            return total.at[slices].add(terms, mode="promise_in_bounds")

        return self._summed(add, (self.tensor.shape[self.mode], len(tests))).T

    def coordinates(self, basis: jax.Array) -> jax.Array:
        columns = basis.conj().T

        def add(
            total: jax.Array, slices: jax.Array, values: jax.Array, rows: jax.Array
        ) -> jax.Array:
            return total + matmul((_rows(columns, slices) * values[:, None]).T, rows)

        return self._summed(add, (len(basis), math.prod(map(len, self.others))))

    def _summed(self, add: Callable[..., jax.Array], shape: Shape) -> jax.Array:
        """`total = add(total, slices, values, rows)` for each chunk of the entries."""
        count, tables = self.tensor.values.shape[1], [basis.conj().T for basis in self.others]
        steps = -(-count // max(_CHUNK // math.prod(map(len, self.others)), 256))
        size = -(-count // steps)

        @jax.checkpoint  # a derivative would otherwise store a row for every entry
        def step(total: jax.Array, chunk: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            indices, values = list(chunk[0].T), scaled(chunk[1], 1 / self.tensor.scale)
            rows = kron_rows(list(map(_rows, tables, without(indices, self.mode))))
            return add(total, indices[self.mode], values, rows), None

        def in_chunks(x: jax.Array) -> jax.Array:
            ends = [(0, steps * size - count), *[(0, 0)] * (x.ndim - 1)]
            return jnp.pad(x, ends).reshape(steps, size, *x.shape[1:])

        def of_part(indices: jax.Array, values: jax.Array) -> jax.Array:
            chunks = in_chunks(indices), in_chunks(values)
            return lax.scan(step, jnp.zeros(shape, values.dtype), chunks)[0]

        return each_part(of_part, self.tensor.indices, self.tensor.values).sum(0)


def _rows(table: jax.Array, indices: jax.Array) -> jax.Array:
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
