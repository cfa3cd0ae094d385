"""Sampled sweeps on a large, skewed sparse tensor: the time to 99% of the exact sweeps' fit."""

import functools

import jax

import kfjlt_jax as kf
from bench import tables
from bench.timing import timed

RANK, KEY = 25, jax.random.key(0)
SWEEPS = {"exact": 20, "leverage": 60}


def curve(X, sketch, sweeps):
    """The seconds of the set-up and of each sweep, and the model after each."""
    start = functools.partial(kf.cp_als_init, KEY, X, RANK, sketch=sketch, init="random")
    jax.block_until_ready(kf.cp_als_sweep(start()))  # to compile
    set_up, state = timed(start)
    times, models = [], []
    for _ in range(sweeps):
        seconds, state = timed(functools.partial(kf.cp_als_sweep, state))
        times.append(seconds)
        models.append(state.cp)
    return set_up, times, models


@jax.jit
def true_fit(X, cp):
    """The tensor must have no repeated index."""
    inner = functools.reduce(jax.numpy.multiply, (f.T @ f for f in cp.factors))
    gain = 2 * (cp.at(X.indices) * X.values).sum() - cp.weights @ inner @ cp.weights
    return 1 - (1 - gain / (X.values**2).sum()) ** 0.5


def run(quick):
    X = kf.Sparse(*(tables.skewed(2000, (40, 30, 20)) if quick else tables.skewed(58_000_000)))
    results = {}
    for sketch, sweeps in ({"exact": 1} if quick else SWEEPS).items():
        set_up, times, models = curve(X, sketch, sweeps)
        fits = [float(true_fit(X, cp)) for cp in models]
        results[sketch] = {"set-up": set_up, "times": times, "fits": fits}
    return {"nonzeros": len(X.values), "runs": results}


def report(results):
    target = 0.99 * results["runs"]["exact"]["fits"][-1]
    print(f"\n{results['nonzeros']} nonzeros, to a fit of {target:.4g}")
    for name, r in results["runs"].items():
        count = next((k for k, fit in enumerate(r["fits"], 1) if fit >= target), None)
        outcome = f"{count} sweeps in {sum(r['times'][:count]):.1f} s" if count else "not reached"
        sweep = sum(r["times"]) / len(r["times"])
        print(
            f"{name:9}set-up {r['set-up']:.1f} s, a sweep {sweep:.2f} s, {outcome}, "
            f"best fit {max(r['fits']):.4g}"
        )
