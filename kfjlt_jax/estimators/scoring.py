"""Least-squares scores of samples on fixed components, each sample by itself.

This runs in NumPy: the problems are small, and a new number of samples then compiles nothing.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import optimize, sparse

from kfjlt_jax.sparse import Sparse


def scores(rows: Any, components: np.ndarray, l2: float, nonnegative: bool) -> np.ndarray:
    """For `rows` `(n, p)`, in which NaN is missing, and `components` `(R, p)`.

    A row with nothing observed gets NaN.
    """
    ridge = l2 * np.eye(len(components))
    rhs = np.asarray(rows @ components.T)
    gaps = np.isnan(rhs).any(axis=1)
    found = np.full_like(rhs, np.nan)
    found[~gaps] = _solved(components @ components.T + ridge, rhs[~gaps], nonnegative)
    for i in np.flatnonzero(gaps):
        row = rows[[i]].toarray()[0] if sparse.issparse(rows) else rows[i]
        if (seen := ~np.isnan(row)).any():
            own = components[:, seen]
            found[i] = _solved(own @ own.T + ridge, (own @ row[seen])[None], nonnegative)
    return found


def sparse_scores(
    x: Sparse, factors: Sequence[np.ndarray], l2: float, nonnegative: bool
) -> np.ndarray:
    """`scores` from each later mode's factor `(n_k, R)`, by an MTTKRP in O(nnz·d·R)."""
    (owners, *indices), values = jax.device_get(x.indices).T, jax.device_get(x.values)
    gram = np.prod([factor.T @ factor for factor in factors], axis=0)
    rhs = np.empty((x.shape[0], len(gram)))
    for r in range(len(gram)):
        terms = math.prod(factor[i, r] for factor, i in zip(factors, indices, strict=True))
        rhs[:, r] = np.bincount(owners, terms * values, len(rhs))
    return _solved(gram + l2 * np.eye(len(gram)), rhs, nonnegative)


def _solved(gram: np.ndarray, rhs: np.ndarray, nonnegative: bool) -> np.ndarray:
    """Each row's solution of these normal equations. Unbounded, it is the one of least norm."""
    values, vectors = np.linalg.eigh(gram)
    # The components are known to single precision, so closer ones than that are the same.
    kept = values > (len(gram) * np.finfo(np.float32).eps) ** 2 * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    targets = rhs @ vectors / roots
    if not (nonnegative and targets.size):
        return targets / roots @ vectors.T
    design = (vectors * roots).T
    return np.array([optimize.nnls(design, target)[0] for target in targets])
