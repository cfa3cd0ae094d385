"""How often a masked fit of a large tensor ends in a local minimum, and whether it says so."""

import functools

import jax
import numpy as np

import kfjlt_jax as kf
from bench import family

SHAPE, SEEDS = (130, 128, 127), range(200, 216)


def scattered(kind, shape, seed):
    return family.problem(seed, [(shape, 0.5, False)], [kind])


def band(width, shape, seed, positive=False):
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((n, 4)) for n in shape]
    factors = [abs(f) for f in factors] if positive else factors
    X = np.float32(family.dense(factors) + 0.1 * rng.standard_normal(shape))
    i, j, _ = np.indices(shape)
    return family.Problem("band", X, factors, abs(i - j) < width, False)


CASES = {
    "half, components on a few slices": functools.partial(scattered, "local"),
    "half, a spike": functools.partial(scattered, "spike"),
    **{f"|i - j| < {width}": functools.partial(band, width) for width in (32, 16, 8, 4)},
    "|i - j| < 8, positive factors": functools.partial(band, 8, positive=True),
}


def outcome(problem, seed):
    X, mask = problem.X, problem.mask
    fit = kf.cp_als(jax.random.key(seed), X, problem.rank, mask=mask)
    planted = np.linalg.norm((family.dense(problem.factors) - X)[mask]) / np.linalg.norm(X[mask])
    missed = bool(fit.rel_error > 1.01 * planted)
    return {
        "error 1% above the planted model's": missed,
        "of which say CONVERGED": missed and bool(fit.status == kf.Status.CONVERGED),
        "factor match under 0.98": bool(family.match(fit.cp.factors, problem.factors) < 0.98),
    }


def run(quick):
    if quick:
        return {"toy": [outcome(band(8, (12, 12, 12), 0), 0)]}
    return {name: [outcome(make(SHAPE, s), s) for s in SEEDS] for name, make in CASES.items()}


def report(results):
    print("\nMasked fits")
    for name, rows in results.items():
        counts = (f"{what}: {sum(row[what] for row in rows)}" for what in rows[0])
        print(f"{name:34}of {len(rows)};", "; ".join(counts))
