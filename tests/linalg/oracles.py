"""Independent references for the tests of linear algebra and sizing."""

import dataclasses
import functools
import math

import jax
import numpy as np

from kfjlt_jax.sketches.base import Sketch


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Explicit(Sketch):
    """A sketch that is a given matrix. With nothing to draw, it compiles in a moment."""

    matrix: np.ndarray
    shape: tuple = dataclasses.field(metadata={"static": True})

    in_shape = property(lambda self: self.shape)
    out_shape = property(lambda self: self.matrix.shape[:1])

    def to_dense(self):
        return self.matrix

    def _dense(self, x):
        with jax.numpy_dtype_promotion("standard"):
            rows = x.reshape(*x.shape[: -len(self.shape)], -1)
            return jax.numpy.matmul(rows, self.matrix.T, precision="highest")

    def _kron(self, x):
        dense = x.to_dense()
        return self._dense(dense.reshape(*dense.shape[:-1], *self.shape))


def explicit(shape, m, seed=0, dtype=np.float64):
    return Explicit(normal(1000 + seed, m, math.prod(shape), dtype=dtype) / math.sqrt(m), shape)


def normal(seed, *shape, dtype=np.float64):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def with_spectrum(seed, rows, columns, values, dtype=np.float64):
    """A random matrix with these nonzero singular values."""
    u = np.linalg.qr(normal(seed, rows, len(values), dtype=dtype))[0]
    v = np.linalg.qr(normal(seed + 1, columns, len(values), dtype=dtype))[0]
    return u * np.asarray(values) @ v.conj().T


def khatri_rao(factors):
    columns = zip(*(np.asarray(f).T for f in factors), strict=True)
    return np.stack([functools.reduce(np.kron, vectors) for vectors in columns], axis=1)


def direction_like(point, seed=99):
    leaves, tree = jax.tree.flatten(point)
    steps = [normal(seed + i, *np.shape(x), dtype=np.result_type(x)) for i, x in enumerate(leaves)]
    return tree.unflatten(steps)


def assert_slope(value_and_grad, point, direction=None):
    """The gradient is finite, and matches a central difference along `direction`.

    A step of 1e-6 in float64 leaves errors near 1e-10, from rounding.
    """
    direction = direction_like(point) if direction is None else direction
    gradient = jax.tree.leaves(value_and_grad(point)[1])
    assert all(np.isfinite(g).all() for g in gradient)
    ahead, behind = (
        value_and_grad(jax.tree.map(lambda x, d, h=h: x + h * d, point, direction))[0]
        for h in (1e-6, -1e-6)
    )
    slope = sum(
        np.sum(np.asarray(g) * d).real
        for g, d in zip(gradient, jax.tree.leaves(direction), strict=True)
    )
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-7)


def same_rank_directions(A):
    """Directions along which A + t·direction keeps its rank: the range moves, or the rows do."""
    rows, columns = A.shape
    return normal(3, rows, rows, dtype=A.dtype) @ A, A @ normal(4, columns, columns, dtype=A.dtype)


def probe(x):
    """A real, nonlinear function that depends on every entry of `x`."""
    mixed = x * normal(7, *x.shape, dtype=x.dtype)
    return jax.numpy.sin(mixed.real).sum()
