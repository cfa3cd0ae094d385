"""NumPy constructions that the solver is checked against."""

import functools

import jax
import numpy as np

from bench.workloads import khatri_rao

KEY = jax.random.key(0)
# Most tests share this shape and rank, and so share compiled programs.
SHAPE, RANK = (24, 20, 22), 3


def gaussian(rng, shape, dtype=np.float64):
    x = rng.standard_normal(shape)
    return x + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else x


def dense(weights, factors):
    factors = [np.asarray(f, np.result_type(f.dtype, np.float64)) for f in factors]
    weights = np.ones(factors[0].shape[1]) if weights is None else np.asarray(weights)
    return (khatri_rao(factors) @ weights).reshape([len(f) for f in factors])


def noisy_cp(shape=SHAPE, rank=RANK, noise=0.1, dtype=np.float32, seed=0, nonnegative=False):
    """A tensor with planted factors and noise of the given relative norm, and those factors."""
    rng = np.random.default_rng(seed)
    factors = [gaussian(rng, (n, rank), dtype) for n in shape]
    factors = [np.maximum(f + 0.3, 0) for f in factors] if nonnegative else factors
    clean, extra = dense(None, factors), gaussian(rng, shape, dtype)
    X = clean + extra * noise * np.linalg.norm(clean) / np.linalg.norm(extra)
    return X.astype(dtype), factors


def error(X, cp, mask=True):
    X = np.where(mask, X, 0).astype(np.result_type(X, np.float64))
    return np.linalg.norm((X - dense(*cp)) * mask) / np.linalg.norm(X)


def als(X, factors, sweeps=50, mask=None, l2=0.0, modes=None):
    """Textbook ALS by `lstsq`, one slice at a time under a mask. Gives (weights, factors)."""
    factors = [f / np.linalg.norm(f, axis=0) for f in factors]
    rank = factors[0].shape[1]
    for mode in list(modes or range(X.ndim)) * sweeps:
        design = khatri_rao(factors[:mode] + factors[mode + 1 :])
        data = np.moveaxis(X, mode, 0).reshape(X.shape[mode], -1)
        solve = functools.partial(_ridge, l2=l2, rank=rank)
        if mask is None:
            solved = solve(design, data.T).T
        else:
            seen = np.moveaxis(np.broadcast_to(mask, X.shape), mode, 0).reshape(data.shape)
            solved = np.array([solve(design[s], y[s]) for y, s in zip(data, seen, strict=True)])
        weights = np.linalg.norm(solved, axis=0)
        factors[mode] = solved / weights
    return weights, factors


def _ridge(A, b, l2, rank):
    A, b = (
        np.vstack([A, l2**0.5 * np.eye(rank)]),
        np.concatenate([b, np.zeros((rank, *b.shape[1:]))]),
    )
    return np.linalg.lstsq(A, b)[0]


def best_error(X, planted, mask=None):
    """What exact ALS converges to from the planted factors."""
    return error(X, als(X, planted, 20, mask), True if mask is None else mask)
