"""The peers' CP solvers, each run until it reaches a target error, stops, or runs out of time.

Each returns its model and a curve of (seconds, error). Set-up is not counted, and neither is any
check of the error that the peer would not have made itself.
"""

import time

import numpy as np
import pyttb
from tensorly.decomposition import non_negative_parafac_hals, parafac, randomised_parafac
from tensorly.random import random_cp

from bench.timing import timed
from bench.workloads import true_error


def tensorly_als(X, rank, seed, target, limit, *, dtype=np.float32, **options):
    X, curve, started = X.astype(dtype, copy=False), [], []

    def watch(_, error):
        if not started:  # the first call comes after the set-up
            started.append(time.perf_counter())
            return False
        curve.append((time.perf_counter() - started[0], float(error)))
        return bool(error <= target or curve[-1][0] > limit)

    options |= {"init": "random", "random_state": seed, "n_iter_max": 2000, "callback": watch}
    return parafac(X, rank, return_errors=True, **options)[0], curve


def _in_rounds(advance, model, error, target, limit):
    """For solvers with no usable callback: a few sweeps at a time, from the last model."""
    curve, clock = [], 0.0
    while not curve or (curve[-1][1] > target and clock < limit):
        seconds, model = advance(model)
        clock += seconds
        curve.append((clock, error(model)))
    return model, curve


def _tensorly_rounds(solver, X, rank, seed, target, limit, sweeps, **options):
    def run(model, sweeps):
        return timed(lambda: solver(X, rank, init=model, n_iter_max=sweeps, tol=0, **options))

    start = random_cp(X.shape, rank, random_state=seed, normalise_factors=False, dtype=X.dtype)
    set_up = min(run(start, 0)[0] for _ in range(2))

    def advance(model):
        seconds, model = run(model, sweeps)
        return max(seconds - set_up, 0.0), model

    return _in_rounds(advance, start, lambda model: true_error(X, *model), target, limit)


def tensorly_randomised(X, rank, seed, target, limit):
    # Its error is too high by about rank / rows, so reaching 1% takes this many rows.
    options = {
        "n_samples": 250 * rank,
        "max_stagnation": 0,
        "random_state": np.random.RandomState(seed),
    }
    return _tensorly_rounds(randomised_parafac, X, rank, seed, target, limit, 4, **options)


def tensorly_nonnegative(X, rank, seed, target, limit):
    return _tensorly_rounds(non_negative_parafac_hals, X, rank, seed, target, limit, 2)


def pyttb_als(X, rank, seed, target, limit):
    tensor, rng = (
        pyttb.tensor(np.asfortranarray(X, np.float64), copy=False),
        np.random.default_rng(seed),
    )
    set_up = timed(tensor.norm)[0]

    def advance(state):
        seconds, (model, _, report) = timed(
            lambda: pyttb.cp_als(tensor, rank, stoptol=0, maxiters=3, init=state[0], printitn=0)
        )
        return max(seconds - set_up, 0.0), (model, 1 - report["fit"])

    start = pyttb.ktensor([rng.random((n, rank)) for n in X.shape])
    (model, _), curve = _in_rounds(advance, (start, 1), lambda s: float(s[1]), target, limit)
    return (model.weights, model.factor_matrices), curve


def tensorly_masked(X, rank, seed, target, limit, *, mask):
    """It measures its error against the filled-in tensor, so the true one is checked outside."""
    curve, clock, seen = [], [0.0, None], mask.astype(X.dtype)

    def watch(model, _):
        if clock[1] is not None:
            clock[0] += time.perf_counter() - clock[1]
            curve.append((clock[0], true_error(X, *model, mask)))
        clock[1] = time.perf_counter()
        return bool(curve and (curve[-1][1] <= target or clock[0] > limit))

    options = {"init": "random", "random_state": seed, "n_iter_max": 2000, "callback": watch}
    return parafac(X, rank, mask=seen, return_errors=True, **options)[0], curve
