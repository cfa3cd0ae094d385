"""NumPy constructions that `tucker` is checked against."""

import functools

import jax
import numpy as np
from tensorly.tenalg import multi_mode_dot

from tests.cp.reference import gaussian

KEY = jax.random.key(0)
# Most tests share this shape and these ranks, and so share compiled programs. Every mode is cut.
SHAPE, RANKS = (30, 26, 34), (4, 3, 5)


def double(x):
    return np.asarray(x, np.result_type(x.dtype, np.float64))


def dense(core, factors):
    return multi_mode_dot(double(core), [double(f) for f in factors])


def gap(found, expected):
    return np.linalg.norm(double(found) - double(expected)) / np.linalg.norm(double(expected))


def error(X, model):
    return gap(dense(*model), X)


def planted(shape=SHAPE, ranks=RANKS, noise=0.1, dtype=np.float32, seed=0, decay=1.0):
    """A tensor of these ranks, whose slices `decay`, plus noise of the given relative norm."""
    rng = np.random.default_rng(seed)
    bases = [np.linalg.qr(gaussian(rng, own, dtype))[0] for own in zip(shape, ranks, strict=True)]
    clean = dense(gaussian(rng, ranks, dtype), [b * decay ** np.arange(b.shape[1]) for b in bases])
    extra = gaussian(rng, shape, dtype)
    return (clean + extra * noise * np.linalg.norm(clean) / np.linalg.norm(extra)).astype(dtype)


def unfolded(X, mode):
    return np.moveaxis(X, mode, 0).reshape(X.shape[mode], -1)


def hooi(X, ranks, sweeps=30):
    """The core and factors after so many sweeps of HOOI from the HOSVD, in double precision."""

    def leading(tensor, mode):
        matrix = unfolded(tensor, mode)
        return np.linalg.eigh(matrix @ matrix.conj().T)[1][:, ::-1][:, : ranks[mode]]

    X = double(X)
    factors = [leading(X, mode) for mode in range(X.ndim)]
    project = functools.partial(multi_mode_dot, X, factors, transpose=True)
    for _ in range(sweeps):
        for mode in range(X.ndim):
            factors[mode] = leading(project(skip=mode), mode)
    return project(), factors


def check(X, fit, ranks=RANKS, sweeps=30):
    """The fit is within 1% of HOOI's, with orthonormal factors and the true error."""
    assert fit.tucker.core.shape == ranks
    true = error(X, fit.tucker)
    assert true <= 1.01 * error(X, hooi(X, ranks, sweeps))
    np.testing.assert_allclose(fit.rel_error, true, rtol=2e-3)
    for factor in map(double, fit.tucker.factors):
        tolerance = 20 * np.finfo(fit.rel_error.dtype).eps
        np.testing.assert_allclose(
            factor.conj().T @ factor, np.eye(factor.shape[1]), atol=tolerance
        )
