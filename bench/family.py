"""A seeded family of planted problems that make CP solvers lose components."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from bench.workloads import khatri_rao

# Shape, the share that is observed, and whether the factors are nonnegative. There are few of
# these, since each is compiled.
SETTINGS = [
    ((40, 50, 30), 1.0, False),
    ((140, 130, 120), 1.0, False),
    ((20, 18, 22, 16), 1.0, False),
    ((300, 8, 60), 1.0, False),
    ((40, 50, 30), 0.5, False),
    ((40, 50, 30), 1.0, True),
    ((140, 130, 120), 1.0, True),
    ((42, 40, 38, 36), 1.0, False),
]
KINDS = ["weak", "noisy", "collinear", "local", "offset", "spike"]
# A fit has solved a problem if its factor match is within this of the planted optimum's.
SLACK = 0.01


class Problem(NamedTuple):
    kind: str
    X: np.ndarray
    factors: list[np.ndarray]
    mask: np.ndarray | None
    nonnegative: bool

    @property
    def rank(self):
        return self.factors[0].shape[1]


def dense(factors):
    return (factors[0] @ khatri_rao(factors[1:]).T).reshape([len(f) for f in factors])


def _unit(factor):
    return factor / (np.linalg.norm(factor, axis=0) + 1e-300)


def problem(seed, settings=SETTINGS, kinds=KINDS):
    """Each has one `kind` of difficulty in earnest, and a little of the others."""
    rng = np.random.default_rng(seed)
    shape, observed, nonnegative = settings[seed % len(settings)]
    kind, rank = kinds[seed // len(settings) % len(kinds)], int(rng.integers(3, 9))
    cosine = rng.uniform(0.7, 0.92) if kind == "collinear" else rng.uniform(0, 0.5)
    weights = np.geomspace(1, rng.uniform(*(0.02, 0.1) if kind == "weak" else (0.3, 1)), rank)
    factors = []
    for n in shape:
        own, shared = rng.standard_normal((n, rank)), rng.standard_normal((n, 1))
        factor = (1 - cosine) ** 0.5 * own + cosine**0.5 * shared
        if nonnegative:
            factor = np.maximum(own, 0) + 2 * cosine**2 * np.abs(shared)
        if kind == "local":  # half of the components sit on a few slices
            outside = (np.arange(n)[:, None] - rng.integers(n, size=rank)) % n >= max(3, n // 12)
            factor = np.where(outside & (np.arange(rank) % 2 == 0), 0, factor + 0.1)
        if kind in ("offset", "spike"):
            factor[:, 0] = 1 if kind == "offset" else np.arange(n) == rng.integers(n)
        factors.append(_unit(factor))
    mask = rng.random(shape) < observed if observed < 1 else None
    if mask is not None and kind == "spike":
        mask[tuple(f[:, 0].argmax() for f in factors)] = True
    if kind in ("offset", "spike"):
        weights[0] = 10 ** rng.uniform(0, 2.5)
    factors[0] = factors[0] * weights
    # The weakest component stands so many times above the strongest term of the noise.
    margin = rng.uniform(2, 4) if kind in ("noisy", "weak") else 10 ** rng.uniform(0.9, 2)
    deviation = weights.min() * observed**0.5 / (margin * sum(n**0.5 for n in shape))
    X = dense(factors) + deviation * rng.standard_normal(shape, np.float32)
    return Problem(kind, np.float32(X if mask is None else X * mask), factors, mask, nonnegative)


def match(factors, others):
    """The mean, under the best pairing of components, of the product of |cosines|."""
    pairs = zip(factors, others, strict=True)
    scores = np.prod([abs(_unit(np.float64(f)).T @ _unit(np.float64(g))) for f, g in pairs], axis=0)
    scores = np.nan_to_num(scores)
    return scores[linear_sum_assignment(-scores)].mean()


def from_planted(problem, sweeps=30):
    """The factors of plain ALS, started at the planted ones. Gaps are filled from the model."""
    X, factors = np.float64(problem.X), [f.copy() for f in problem.factors]
    unfoldings = [np.moveaxis(X, k, 0).reshape(n, -1) for k, n in enumerate(X.shape)]
    for mode in list(range(X.ndim)) * sweeps:
        design, own = khatri_rao(factors[:mode] + factors[mode + 1 :]), factors[mode]
        data = unfoldings[mode]
        if problem.mask is not None:
            data = np.where(
                np.moveaxis(problem.mask, mode, 0).reshape(data.shape), data, own @ design.T
            )
        gram, rhs = design.T @ design, data @ design
        if not problem.nonnegative:
            factors[mode] = np.linalg.solve(gram, rhs.T).T
            continue
        for r in list(range(problem.rank)) * 5:
            own[:, r] = np.maximum(own[:, r] + (rhs[:, r] - own @ gram[r]) / gram[r, r], 1e-12)
    return factors


def wanted_match(problem):
    """The match that counts as solved, or None if ALS from the planted factors loses them too."""
    reached = match(from_planted(problem), problem.factors)
    return reached - SLACK if reached > 0.9 else None
