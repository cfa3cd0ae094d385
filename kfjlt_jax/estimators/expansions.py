"""Feature maps for (γ·x·y + c)^d = Σₖ wₖ²·⟨u^⊗k, v^⊗k⟩, with u = √γ·x and wₖ² = C(d, k)·c^(d−k).

Each fills an array of zeros `(rows, m)` from a dense or CSR matrix, a few rows at a time and in
double precision. Each holds only NumPy and SciPy arrays, so a pickle depends on no JAX setting.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from jax import lax

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.memory import default_device, on_cpu
from kfjlt_jax.estimators.seeding import key_from
from kfjlt_jax.sketches.fourier import Draw
from kfjlt_jax.sketches.nodes import Nodes, draw_nodes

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
    """The exact map: every monomial of degree d in z = (√γ·x, √c), where they fit in m columns.

    `factors` `(d, count)` says which entries of z each multiplies. Its weight is the root of the
    number of times that it occurs in z^⊗d.
    """

    gamma: float
    coef0: float
    factors: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, features: int, degree: int, gamma: float, coef0: float) -> Self:
        choices = itertools.combinations_with_replacement(range(features + bool(coef0)), degree)
        factors = np.array(list(choices)).T
        # The choices are sorted, so places within runs multiply to the exponents' factorials.
        place, weights = np.ones((2, factors.shape[1]))
        for k in range(1, degree):
            place = np.where(factors[k] == factors[k - 1], place + 1, 1)
            weights *= np.sqrt((k + 1) / place)
        return cls(gamma, coef0, factors, weights)

    def fill(self, out: np.ndarray, X: Any) -> None:
        size = max(1, _CHUNK // len(self.weights))
        for start in range(0, len(out), size):
            u = _scaled(X[start : start + size], self.gamma)
            z = np.hstack([u, np.full((len(u), 1), self.coef0**0.5)])
            terms = math.prod((z[:, i] for i in self.factors), start=self.weights)
            out[start : start + size, : len(self.weights)] = terms


@dataclasses.dataclass(frozen=True, eq=False)
class SketchedPowers:
    """Horner's rule, h ← Φ(h ⊗ u) + wₖ·u for k from d − 1 to 1, where each Φ is a two-mode KFJLT.

    These are the nodes of `kfjlt_tree`, in a row. Their signs leave the powers uncorrelated, so all
    share the same columns. Sketching (u, √c)^⊗d whole would put the noise of every node on the
    constant and the linear term, which often hold most of the kernel.

    h is as long as `signs` `(m, 1)` or `(m, 2)`, and its signed sums along that second axis are the
    output. Where u does not fit, each use of it is a CountSketch of its own, in `hashes`. The
    constant takes the last column, whose entry is added to the first.
    """

    gamma: float
    weights: np.ndarray
    hashes: scipy.sparse.csr_array | None
    nodes: Nodes | None
    signs: np.ndarray

    @classmethod
    def of(cls, features: int, degree: int, gamma: float, coef0: float, m: int, rng: Any) -> Self:
        k = np.arange(degree + 1)
        weights = np.sqrt(scipy.special.binom(degree, k)) * coef0 ** ((degree - k) / 2)
        # Hashing a wide u straight to m would leave degree 2 only as accurate as TensorSketch.
        spread = 2 if features > 2 * m else 1
        free, hashes, nodes = m - bool(coef0), None, None
        if features > free:
            buckets = spread * max(free, 1)
            hashes = gamma**0.5 * _count_sketches(rng, features, degree, buckets, spread * m)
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
        if self.weights[0]:
            last, out[:, -1] = out[:, -1].copy(), self.weights[0]
            out[:, 0] += last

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


@jax.jit
def _sum_of_powers(
    nodes: Nodes | None, weights: jax.Array, signs: jax.Array, uses: jax.Array
) -> jax.Array:
    # At the length of its output, each side of a node keeps its norm.
    uses = jnp.pad(jnp.moveaxis(uses, 1, 0), [(0, 0), (0, 0), (0, signs.size - uses.shape[2])])

    total = uses[0]
    if nodes is not None:

        def step(h: jax.Array, job: tuple[jax.Array, Draw]) -> tuple[jax.Array, None]:
            k, draw = job
            u = uses[k if len(uses) > 1 else 0]
            return nodes.apply((h, u), draw) + weights[k] * u, None

        jobs = jnp.arange(len(nodes), 0, -1), nodes.stacked(0, len(nodes))
        total, _ = lax.scan(step, total, jobs)
    parts = jnp.unstack(total.reshape(-1, *signs.shape) * signs[None], axis=2)
    return functools.reduce(jnp.add, parts)
