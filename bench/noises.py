"""Planted tensors whose noise calls for another loss, and how well each loss finds the factors."""

import statistics

import jax
import numpy as np

import kfjlt_jax as kf
from bench.timing import timed
from bench.workloads import khatri_rao

SHAPE, RANK, KEYS = (60, 50, 40), 4, 10
KINDS = ["poisson", "gamma", "bernoulli", "huber", "entry_weights"]


def planted(kind, seed=0, shape=SHAPE, rank=RANK):
    """The tensor, the options that suit it, and its true model."""
    rng, options = np.random.default_rng(seed), {"loss": kind}
    positive = kind in ("poisson", "gamma")
    factors = [
        rng.gamma(0.5, 2, (n, rank)) if positive else rng.normal(size=(n, rank)) for n in shape
    ]
    weights = np.geomspace(30, 0.5, rank) if kind == "poisson" else np.ones(rank)
    clean = (khatri_rao(factors) @ weights).reshape(shape)
    if kind == "poisson":
        X = rng.poisson(clean)
    elif kind == "gamma":
        X = clean * rng.gamma(2, 0.5, shape)
    elif kind == "bernoulli":
        X = rng.logistic(size=shape) < clean
    elif kind == "huber":
        X = clean + rng.normal(size=shape) * np.where(rng.random(shape) < 0.05, 100, 0.1)
    else:
        levels = 10 ** rng.uniform(-1, 2, shape)
        X, options = clean + levels * rng.normal(size=shape), {kind: np.float32(levels**-2)}
    return np.float32(X), options, kf.CP(np.float32(weights), list(map(np.float32, factors)))


def _row(kind, keys, shape):
    runs = []
    for seed in range(keys):
        (X, options, truth), key = planted(kind, seed, shape), jax.random.key(seed)
        seconds, fit = timed(lambda X=X, key=key, own=options: kf.cp_als(key, X, RANK, **own))
        fits = fit, kf.cp_als(key, X, RANK)
        runs.append([seconds, *(float(kf.factor_match_score(own.cp, truth)) for own in fits)])
    seconds, ours, squared = np.transpose(runs)
    return {
        "least squares, median": statistics.median(squared),
        "median": statistics.median(ours),
        "worst": min(ours),
        "seconds": statistics.median(seconds[1:]),
        "first call": seconds[0],
    }


def run(quick):
    if quick:
        return {"gamma": _row("gamma", 2, (8, 7, 6))}
    return {kind: _row(kind, KEYS, SHAPE) for kind in KINDS}


def report(results):
    columns = list(next(iter(results.values())))
    print(f"\n| Factor match | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for kind, row in results.items():
        print(f"| {kind} | {' | '.join(f'{value:.3f}' for value in row.values())} |")
