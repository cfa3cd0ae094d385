"""A sparse tensor. The unfolding of a long mode would dwarf the entries, so it is not formed."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._jax.steps import fold_in_steps
from kfjlt_jax._numerics import matmul, scaled
from kfjlt_jax.hooi.model import Model, folded, squares, unfolded
from kfjlt_jax.hooi.sources.base import OVERSAMPLING, STEPS_ON_TENSOR, Formed, Unfolding, strongest
from kfjlt_jax.hooi.sources.dense import Dense
from kfjlt_jax.hooi.widths import unfolding_size, widths_by_core
from kfjlt_jax.kronecker import kron_rows
from kfjlt_jax.multilinear.blocks import each_part
from kfjlt_jax.multilinear.coordinates import Identity, all_but
from kfjlt_jax.multilinear.modes import Factors, Shape, replaced, without
from kfjlt_jax.multilinear.sorting import hashes
from kfjlt_jax.multilinear.subspace import along
from kfjlt_jax.tensors import sparse

_CHUNK = 2**18  # entries of the Kronecker rows that exist at once
_FORMABLE = 2**22  # entries of an unfolding that is formed, or of a tensor to find a tiny error


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Entries(sparse.Entries):
    """A `Source`."""

    @property
    def is_formable(self) -> bool:
        return math.prod(self.shape) <= _FORMABLE

    def widths(self, ranks: Shape) -> Shape:
        return widths_by_core(self.shape, ranks)

    def route(self, widths: Shape) -> Shape:
        return tuple(sorted(range(len(widths)), key=self.shape.__getitem__))

    def start(self, mode: int, guess: jax.Array, signs: jax.Array) -> jax.Array:
        sketch = _Hashed(self, mode, 2 * OVERSAMPLING * len(guess), signs)
        return strongest(STEPS_ON_TENSOR, sketch, guess)

    def holding(self, bases: Factors, mode: int) -> "Entries":
        return self

    def unfolding(self, bases: Factors, mode: int) -> Unfolding:
        if kept := [k for k, own in enumerate(bases) if isinstance(own, Identity)]:
            return _OfCore(self, bases, mode, max(kept, key=self.shape.__getitem__))
        unformed = _Unformed(self, without(bases, mode), mode)
        size = unfolding_size(self.shape, tuple(map(len, bases)), mode)
        return unformed.formed() if size <= _FORMABLE else unformed

    def residual(self, model: Model) -> jax.Array:
        if not self.is_formable:
            return jnp.maximum(self.total - squares(model.core), 0)
        places = tuple(jnp.moveaxis(self.indices, -1, 0))
        formed = jnp.zeros(self.shape, self.values.dtype).at[places].add(self.values)
        return Dense(formed, jnp.ones_like(self.scale), self.total, False).residual(model)

    def residual_in_double(self, model: Model) -> np.floating:
        """‖X‖² − 2⟨X, X̂⟩ + ‖X̂‖² on the host, which has float64 whatever the device."""
        (core, bases), indices, values = jax.device_get((model, self.indices, self.values))
        double = np.promote_types(values.dtype, float)
        # An entry reads only its own slice of the modes that have no basis, so those go first.
        kept, tables = model.kept, [basis.T.astype(double) for basis in all_but(bases).values()]
        modes = [*kept, *model.matrices]
        core = core.astype(double).transpose(modes)
        indices = indices.reshape(values.size, -1)[:, modes]
        values = values.ravel().astype(double)
        inner, size = 0.0, max(_CHUNK // math.prod(core.shape[max(len(kept), 1) :]), 1)
        for first in range(0, len(values), size):
            own = slice(first, first + size)
            places, others = np.split(indices[own].T, [len(kept)])
            rows = [table[i] for table, i in zip(tables, others, strict=True)]
            entries = core[*places] if kept else rows.pop(0) @ core.reshape(len(core), -1)
            for row in rows:
                entries = np.einsum("er,erx->ex", row, entries.reshape(*row.shape, -1))
            inner += np.vdot(entries, values[own]).real
        stretched = core  # the bases are orthonormal only to their own precision
        for table in tables:
            stretched = np.tensordot(stretched, table.conj().T @ table, (len(kept), 1))
        lost = np.vdot(values, values).real - 2 * inner + np.vdot(core, stretched).real
        return np.maximum(lost, 0)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Unformed:
    """An `Unfolding` in which each block of entries adds a row to its slice."""

    tensor: Entries
    others: Factors
    mode: int = dataclasses.field(metadata=STATIC)

    @property
    def _width(self) -> int:
        return math.prod(map(len, self.others))

    def _summed(self, add: Callable[..., jax.Array], shape: Shape) -> jax.Array:
        """`total = add(total, slices, rows)`. A block's row is one small matrix product."""
        blocks, half = self.tensor.layouts[self.mode], len(self.others) // 2
        tables = [basis.conj().T for basis in self.others]

        def by_block(x: jax.Array) -> jax.Array:
            return jnp.moveaxis(x, -1, 2).reshape(len(x), -1, *x.shape[2:-1])

        def add_rows(
            total: jax.Array, slices: jax.Array, indices: jax.Array, values: jax.Array
        ) -> jax.Array:
            rows = [_rows(table, indices[:, k]) for k, table in enumerate(tables)]
            left, right = kron_rows([values[..., None], *rows[:half]]), kron_rows(rows[half:])
            return add(total, slices, matmul(left.mT, right).reshape(len(slices), -1))

        values = blocks.arranged(self.tensor.values)
        arrays = map(by_block, (blocks.slices, blocks.others, values))
        return _by_chunks(add_rows, shape, self._width, *arrays)

    def formed(self) -> Formed:
        matrix = self._summed(_added, (self.tensor.shape[self.mode], self._width))
        return Formed(matrix, jnp.ones_like(self.tensor.scale))

    def pull(self, tests: jax.Array) -> jax.Array:
        def add(total: jax.Array, slices: jax.Array, rows: jax.Array) -> jax.Array:
            return _added(total, slices, along(rows, tests))

        return self._summed(add, (self.tensor.shape[self.mode], len(tests))).T

    def coordinates(self, basis: jax.Array) -> jax.Array:
        def add(total: jax.Array, slices: jax.Array, rows: jax.Array) -> jax.Array:
            return total + matmul(_rows(basis.conj().T, slices).T, rows)

        return self._summed(add, (len(basis), self._width))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _OfCore:
    """An `Unfolding` where a mode is `kept`. The entries of each of its slices sum to a slice of
    the core, and a pull is the transpose of that sum."""

    tensor: Entries
    bases: Factors
    mode: int = dataclasses.field(metadata=STATIC)
    kept: int = dataclasses.field(metadata=STATIC)

    def coordinates(self, basis: jax.Array) -> jax.Array:
        bases, dtype = replaced(self.bases, self.mode, basis), self.tensor.dtype
        others = tuple(
            jnp.eye(len(own), dtype=dtype) if isinstance(own, Identity) else own
            for own in without(bases, self.kept)
        )
        slices = _Unformed(self.tensor, others, self.kept).formed().matrix
        return unfolded(folded(slices, self.kept, tuple(map(len, bases))), self.mode)

    def pull(self, tests: jax.Array) -> jax.Array:
        transposed = jax.vjp(lambda rows: self.coordinates(rows.conj()), self.bases[self.mode])[1]
        return transposed(tests.conj())[0]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Hashed:
    """Two TensorSketches of a mode's fibres, side by side, as an `Unfolding`: see `folding`."""

    tensor: Entries
    mode: int = dataclasses.field(metadata=STATIC)
    size: int = dataclasses.field(metadata=STATIC)  # of each
    signs: jax.Array

    def _hashed(self, indices: jax.Array, copy: int) -> tuple[jax.Array, jax.Array]:
        """Each entry's bucket and sign: a sum and a product over the other modes."""
        salt = hashes((self.signs[None, :16] > 0).astype(np.uint32))
        modes = without(range(indices.shape[1]), self.mode)
        columns = (indices[:, k].astype(np.uint32) for k in modes)
        words = jnp.stack([
            hashes(jnp.stack([own, 0 * own + salt + 2 * k + copy, 0 * own], 1))
            for k, own in enumerate(columns)
        ])  # fmt: skip
        buckets = (words % self.size).sum(0) % self.size + copy * self.size
        return buckets, self.signs[words // self.size % len(self.signs)].prod(0)

    def _product(self, rows: jax.Array, into_buckets: bool) -> jax.Array:
        def add(total: jax.Array, indices: jax.Array, values: jax.Array) -> jax.Array:
            for copy in range(2):
                slices, (buckets, signs) = indices[:, self.mode], self._hashed(indices, copy)
                read, written = (slices, buckets) if into_buckets else (buckets, slices)
                own = scaled(values, signs)[:, None]
                total = _added(total, written, _rows(rows.conj().T, read) * own)
            return total

        shape = 2 * self.size if into_buckets else self.tensor.shape[self.mode], len(rows)
        return _by_chunks(add, shape, len(rows), self.tensor.indices, self.tensor.values).T

    def pull(self, tests: jax.Array) -> jax.Array:
        return self._product(tests, into_buckets=False)

    def coordinates(self, basis: jax.Array) -> jax.Array:
        return self._product(basis, into_buckets=True)


def _by_chunks(
    add: Callable[..., jax.Array], shape: Shape, width: int, *arrays: jax.Array
) -> jax.Array:
    """`total = add(total, *chunk)` over `arrays` `(part, item, ...)`, of which the last holds the
    values. Each item needs about `width` entries of memory."""
    # A derivative would otherwise store a row for every item.
    step = jax.checkpoint(lambda total, chunk: add(total, *chunk))

    def of_part(*own: jax.Array) -> jax.Array:
        zeros = jnp.zeros(shape, own[-1].dtype)
        return fold_in_steps(step, zeros, own, width, max(_CHUNK, 64 * width))

    return each_part(of_part, *arrays).sum(0)


def _added(total: jax.Array, indices: jax.Array, rows: jax.Array) -> jax.Array:
    return total.at[indices].add(rows, mode="promise_in_bounds")


def _rows(table: jax.Array, indices: jax.Array) -> jax.Array:
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
