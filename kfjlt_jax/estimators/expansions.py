"""The feature maps of `sketches.polynomial`, drawn from scikit-learn's generator.

Each fills an array of zeros `(rows, m)` from a dense or CSR matrix, a few rows at a time and in
double precision. Each holds only NumPy and SciPy arrays, so a pickle depends on no JAX setting.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.memory import default_device, on_cpu
from kfjlt_jax.estimators.seeding import key_from
from kfjlt_jax.sketches.nodes import Nodes, draw_nodes
from kfjlt_jax.sketches.polynomial import Layout, sum_of_powers

# Entries of the output that are made at once: with their spectra they stay in cache.
_CHUNK = 2**15
# On a GPU each chunk is a round trip, so a long output goes in these.
_SENT = 2**21
# The most entries of a wide dense input that are copied at once.
_COPIED = 2**22


@contextlib.contextmanager
def _in_double() -> Iterator[None]:
    """A TPU has no FFT in double precision, so its host does the work."""
    device = default_device()
    device = jax.local_devices(backend="cpu")[0] if device.platform == "tpu" else device
    with jax.enable_x64(True), jax.default_device(device):
        yield


def _scaled(X: Any, gamma: float) -> np.ndarray:
    return np.multiply(X.toarray() if scipy.sparse.issparse(X) else X, gamma**0.5, dtype=float)


@dataclasses.dataclass(frozen=True, eq=False)
class Monomials:
    """The exact map, as `Layout.monomials` gives it."""

    gamma: float
    coef0: float
    factors: np.ndarray
    weights: np.ndarray

    def fill(self, out: np.ndarray, X: Any) -> None:
        size = max(1, _CHUNK // len(self.weights))
        for start in range(0, len(out), size):
            u = _scaled(X[start : start + size], self.gamma)
            z = np.hstack([u, np.full((len(u), 1), self.coef0**0.5)])
            terms = math.prod((z[:, i] for i in self.factors), start=self.weights)
            out[start : start + size, : len(self.weights)] = terms


@dataclasses.dataclass(frozen=True, eq=False)
class SketchedPowers:
    """What `sum_of_powers` takes. Where u does not fit, `hashes` has a CountSketch for each use."""

    gamma: float
    weights: np.ndarray
    hashes: scipy.sparse.csr_array | None
    nodes: Nodes | None
    signs: np.ndarray

    @classmethod
    def of(cls, layout: Layout, gamma: float, coef0: float, rng: Any) -> Self:
        (features, degree, _, m), spread = layout, layout.spread
        weights, hashes, nodes = np.array(layout.weights(coef0)), None, None
        if layout.buckets:
            hashes = gamma**0.5 * _count_sketches(rng, features, degree, layout.buckets, spread * m)
        if degree > 1:
            with _in_double():
                nodes = jax.device_get(_draw(degree, spread * m, key_from(rng)))
        return cls(gamma, weights, hashes, nodes, rng.choice([-1.0, 1.0], (m, spread)))

    def fill(self, out: np.ndarray, X: Any) -> None:
        with _in_double():
            sent = _SENT if not on_cpu() and len(out) * self.signs.size > _SENT // 4 else _CHUNK
            size = max(1, sent // self.signs.size)
            if not scipy.sparse.issparse(X):
                size = min(size, max(1, _COPIED // X.shape[1]))
            drawn = jax.device_put((self.nodes, self.weights, self.signs))

            def begin(start: int) -> tuple[int, jax.Array]:
                # Every chunk has the same shape, so one program serves any number of rows.
                u = self._uses(X[start : start + size])
                u = u if len(u) == size else np.pad(u, [(0, size - len(u)), (0, 0), (0, 0)])
                return start, _sum_of_powers(*drawn, jax.device_put(u))

            def store(start: int, y: jax.Array) -> None:
                out[start : start + size] = jax.device_get(y)[: len(out) - start]

            # The device works on one chunk while the host stores the last and prepares the next.
            running = begin(0)
            for following in map(begin, range(size, len(out), size)):
                store(*running)
                running = following
            store(*running)

    def _uses(self, X: Any) -> np.ndarray:
        """u as `(rows, 1, n)`, or its CountSketches `(rows, d, width)`."""
        if self.hashes is None:
            return _scaled(X, self.gamma)[:, None]
        hashed = X @ self.hashes
        hashed = hashed.toarray() if scipy.sparse.issparse(hashed) else hashed
        return hashed.reshape(len(hashed), -1, self.signs.size)


def _count_sketches(rng: Any, n: int, count: int, buckets: int, m: int) -> scipy.sparse.csr_array:
    """Matrices `(n, m)` side by side. Equally full buckets make the fewest collisions."""
    columns = np.stack([k * m + rng.permutation(n) % buckets for k in range(count)], axis=1)
    # SciPy would widen 32-bit indices anew for each chunk of a matrix that has 64-bit ones.
    indices = columns.ravel().astype(np.int64), count * np.arange(n + 1, dtype=np.int64)
    return scipy.sparse.csr_array((rng.choice([-1.0, 1.0], n * count), *indices), (n, count * m))


def _drawn(degree: int, width: int, key: jax.Array) -> Nodes:
    return draw_nodes(key, (width,) * degree, width, "real_dft", np.float64)


_draw = Quick(_drawn, static=2, optimised=False)
_sum_of_powers = bounded_jit(sum_of_powers)
