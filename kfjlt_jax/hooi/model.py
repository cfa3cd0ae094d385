"""A Tucker model as the solver holds it: wider than its ranks, its strongest directions first."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax import lapack
from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.keys import for_each_key
from kfjlt_jax._numerics import (
    abs2,
    binary_scale,
    gram_of,
    matmul,
    plus_diagonal,
    row_squares,
    scaled,
)
from kfjlt_jax.kronecker import mode_products
from kfjlt_jax.multilinear.coordinates import Bases, Identity, Slice, all_but, identities
from kfjlt_jax.multilinear.modes import Shape, replaced, without
from kfjlt_jax.multilinear.subspace import orthonormal, principal, turned

# At most. They make the rows orthonormal to rounding even where the tensor has too few directions.
_CHOLESKY_ROUNDS = 5
# In roundings of the squared norm: the least squared error that is found by subtracting. That is
# off by up to twenty of them.
PYTHAGORAS = 10_000
_SIGNS = 8191  # a prime, so that their period fits no shape


class Model(NamedTuple):
    """The tensor's coordinates, divided by its scale, in one orthonormal basis for each mode."""

    core: jax.Array
    bases: tuple[Any, ...]  # rows `(p_k, n_k)`, or an `Identity`

    @property
    def matrices(self) -> Bases:
        return all_but(self.bases)

    @property
    def kept(self) -> list[int]:
        """The modes that keep their own indices."""
        return [mode for mode in range(len(self.bases)) if mode not in self.matrices]

    def with_matrices(self, matrices: Bases) -> "Model":
        return Model(self.core, tuple(matrices.get(*own) for own in enumerate(self.bases)))

    def part(self, mode: int, cut: Slice) -> "Model":
        """The model of the slices that `cut(array, axis)` takes along a mode."""
        if mode in self.matrices:
            return self.with_basis(mode, cut(self.bases[mode], 1))
        core = cut(self.core, mode)
        return Model(core, replaced(self.bases, mode, Identity(core.shape[mode])))

    def is_whole(self, mode: int) -> bool:
        rows, length = self.bases[mode].shape
        return rows == length

    def cut(self, modes: Iterable[int]) -> list[int]:
        """Those of the `modes` that are not whole."""
        return [mode for mode in modes if not self.is_whole(mode)]

    def with_basis(self, mode: int, basis: jax.Array) -> "Model":
        return Model(self.core, replaced(self.bases, mode, basis))

    def rotated(self, mode: int, turn: jax.Array) -> "Model":
        """The same tensor, with a mode's basis multiplied by the unitary `turn`."""
        core = folded(matmul(turn.conj(), unfolded(self.core, mode)), mode, self.core.shape)
        return Model(core, replaced(self.bases, mode, matmul(turn, self.bases[mode])))

    def formed(self) -> jax.Array:
        return mode_products(self.core, {k: basis.T for k, basis in self.matrices.items()})

    def leading(self, ranks: Shape) -> "Model":
        cut = self.with_matrices({k: basis[: ranks[k]] for k, basis in self.matrices.items()})
        return Model(leading_block(self.core, ranks), cut.bases)


def as_its_own(core: jax.Array, modes: Iterable[int]) -> Model:
    """`core` as a model of itself, in which these `modes` can be turned."""
    eyes = {k: jnp.eye(core.shape[k], dtype=core.dtype) for k in modes}
    return Model(core, identities(core.shape)).with_matrices(eyes)


def unfolded(tensor: jax.Array, mode: int) -> jax.Array:
    return jnp.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def folded(matrix: jax.Array, mode: int, shape: Shape) -> jax.Array:
    return jnp.moveaxis(matrix.reshape(-1, *without(shape, mode)), 0, mode)


def squares(x: jax.Array) -> jax.Array:
    return jnp.sum(abs2(x))


def lost_by_pythagoras(core: jax.Array, total: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The squared error of a projection, and whether too few of its digits are left."""
    energies = abs2(core)
    large = energies > total / 256  # in one sum with these, the smallest would be rounded away
    lost = (total - jnp.where(large, energies, 0).sum()) - jnp.where(large, 0, energies).sum()
    return lost, lost < PYTHAGORAS * float(jnp.finfo(total.dtype).eps) * total


def leading_block(core: jax.Array, ranks: Shape) -> jax.Array:
    return core[tuple(map(slice, ranks))]


def inside(widths: Shape, ranks: Shape) -> jax.Array:
    """Which entries of a tensor of these `widths` are in its leading block of these `ranks`."""
    axes = jnp.indices(widths, np.int32, sparse=True)
    return functools.reduce(jnp.logical_and, (i < r for i, r in zip(axes, ranks, strict=True)))


def left_out(core: jax.Array, ranks: Shape) -> jax.Array:
    """The squared norm outside the leading block."""
    return squares(jnp.where(inside(core.shape, ranks), 0, core))


def slice_energies(core: jax.Array, mode: int) -> jax.Array:
    """The squared norm of each slice."""
    return abs2(core).sum(without(range(core.ndim), mode))


def near_one(x: jax.Array) -> jax.Array:
    """`x` at a scale at which it can be squared."""
    return scaled(x, 1 / binary_scale(jnp.max(jnp.abs(x))))


def unit_rows(rows: jax.Array) -> jax.Array:
    """`rows` at norm 1, but for those that are zero."""
    rows, tiny = near_one(rows), float(jnp.finfo(rows.dtype).tiny)
    return scaled(rows, lax.rsqrt(row_squares(rows) + tiny)[:, None])


def stepped(basis: jax.Array, pulled: jax.Array) -> jax.Array:
    """The basis that follows this one. Its last rows are those that a power step has `pulled`."""
    kept = len(basis) - len(pulled)
    rows = jnp.concatenate([basis[:kept], turned(basis[kept:], near_one(pulled))])
    return _settled(rows)


def _settled(rows: jax.Array) -> jax.Array:
    """`orthonormal`, by no more rounds than these `rows` need.

    A round leaves 8p roundings of what it changes, so one that changes under 1 / 8p is the last.
    """

    def improve(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        old, _, rounds = state
        new = orthonormal(old, 1)
        return new, abs2(new - old).sum(1).max() > (8 * len(rows)) ** -2, rounds + 1

    start: tuple[jax.Array, ...] = rows, jnp.bool_(True), jnp.int32(0)
    return lax.while_loop(lambda s: s[1] & (s[2] < _CHOLESKY_ROUNDS), improve, start)[0]


class Draws(NamedTuple):
    """All the chance in a fit."""

    model: Model  # its rows have about unit norm, and a mode that stays whole has the identity
    signs: jax.Array


@functools.partial(Quick, static=4)
def drawn(shape: Shape, widths: Shape, kept: Shape, dtype: np.dtype, key: jax.Array) -> Draws:
    cut = {k: (p, n) for k, (p, n) in enumerate(zip(widths, shape, strict=True)) if p < n}
    sizes = [_SIGNS, *map(math.prod, cut.values())]

    def draw(key: jax.Array) -> jax.Array:  # the same numbers in either precision
        return jax.random.uniform(key, (sum(sizes),), np.float32, -1, 1)

    numbers = for_each_key(draw, key).astype(dtype)
    signs, *parts = jnp.split(numbers, np.cumsum(sizes)[:-1])
    rows = {k: part.reshape(cut[k]) for k, part in zip(cut, parts, strict=True)}
    matrices = {
        k: rows[k] * (3 / n) ** 0.5 if k in cut else jnp.eye(n, dtype=dtype)
        for k, n in enumerate(shape)
        if k not in kept
    }
    model = Model(jnp.resize(signs, widths), identities(shape)).with_matrices(matrices)
    return Draws(model, jnp.copysign(1, signs.real))


@Quick
def started_from(init: Bases, model: Model) -> Model:
    """A drawn `model` whose bases are led by the spans of the rows of `init`."""

    def led(rows: jax.Array, basis: jax.Array) -> jax.Array:
        """Householder's QR gives a basis even from rows that repeat or vanish."""
        return lapack.qr(jnp.concatenate([rows, basis[len(rows) :]]).T)[0].T

    return model.with_matrices({k: led(rows, model.bases[k]) for k, rows in init.items()})


def principal_turn(core: jax.Array, mode: int) -> jax.Array:
    """What makes a mode's slices orthogonal. Only if they differ much in norm does it take care."""
    matrix, eps = unfolded(core, mode), float(jnp.finfo(core.dtype).eps)
    energies = row_squares(matrix)
    return principal(matrix, energies.min() < eps**0.5 * energies.max())[1]


def peaks(rows: jax.Array, of: jax.Array) -> jax.Array:
    """Each of the `rows`, at the place where that row `of` a basis is largest: `(p, 1)`."""
    return jnp.take_along_axis(rows, jnp.argmax(abs2(of), axis=1, keepdims=True), axis=1)


def canonical(model: Model) -> Model:
    """The same tensor as its HOSVD, with the largest entry of each basis row real and positive."""
    for mode, basis in model.matrices.items():
        turn = principal_turn(model.core, mode)
        rows = matmul(turn, basis)
        # Many turns leave rows a little off orthonormal, and the error by Pythagoras is off by as
        # much of the whole norm. A Newton–Schulz step mends both.
        turn -= matmul(plus_diagonal(gram_of(rows).conj(), -1.0), turn) / 2
        largest = peaks(rows, rows)
        phase = scaled(largest, 1 / jnp.abs(largest))
        model = model.rotated(mode, turn * phase.conj())
    return model
