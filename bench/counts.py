"""Poisson fits of real counts beside pyttb's `cp_apr` and GenTen's `gcp_sgd`: deviance by time.

Each solver has a process of its own, as in `bench.sparse`, and is run afresh for each point.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from bench import tables
from bench.sparse import GENTEN_THREADS, sptensor

RANK = 10
# For each point, the seconds after which pyttb is stopped, and the epochs for GenTen.
CASES = {
    "flights": (tables.flights, [(6, 10), (60, 120)]),
    "baskets": (tables.baskets, [(30, 3), (150, 16)]),
}


def deviance(indices, values, weights, factors):
    """In float64 and without the library."""
    weights, factors = np.float64(weights), [np.float64(f) for f in factors]
    rates = np.prod([f[i] for f, i in zip(factors, indices.T, strict=True)], axis=0) @ weights
    total = np.prod([f.sum(0) for f in factors], axis=0) @ weights
    return 2 * (np.sum(values * np.log(values / np.maximum(rates, 1e-30)) - values) + total)


def ours(entries, _limits):
    """Short fits, and one with no options. Compiling is apart."""
    import jax

    import kfjlt_jax as kf
    from bench.timing import timed

    X, key = kf.Sparse(*entries), jax.random.key(0)
    for options in ({"max_sweeps": 4}, {"max_sweeps": 12}, {}):

        def call(options=options):
            return kf.cp_als(key, X, RANK, loss="poisson", **options).cp

        first, (seconds, cp) = timed(call)[0], timed(call)
        yield {"seconds": seconds, "first call": first}, cp


def tensor_toolbox(entries, limits):
    """It looks at the clock only between its outer iterations."""
    import pyttb

    X = sptensor(*entries)
    for limit, _ in limits:
        np.random.seed(0)
        start = time.perf_counter()
        model = pyttb.cp_apr(X, RANK, stoptime=limit, printitn=0)[0]
        yield {"seconds": time.perf_counter() - start}, (model.weights, model.factor_matrices)


def genten(entries, limits):
    """By its own clock, which leaves out its set-up."""
    import pygenten

    X = sptensor(*entries)
    # Its default number of samples grows as the epochs are cut, so that of a whole run is given.
    samples = max(1000, 3 * len(entries[1]) // 1000)
    options = {f"num_samples_{kind}_grad": samples for kind in ("zeros", "nonzeros")}
    for _, epochs in limits:
        options |= {"type": "poisson", "maxiters": int(epochs), "seed": 1, "printitn": 0}
        model, _, history = pygenten.gcp_sgd(X, rank=RANK, **options)
        yield {"seconds": history.lastEntry().cum_time}, (model.weights, model.factor_matrices)


SOLVERS = {"ours": ours, "pyttb": tensor_toolbox, "GenTen": genten}


def compare(entries, limits, solvers):
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "entries.npz"), *entries, limits)
        for name in solvers:
            output = subprocess.check_output(
                [sys.executable, "-m", "bench.counts", name, path],
                cwd=Path(__file__).parents[1],
                env=os.environ | (GENTEN_THREADS if name == "GenTen" else {}),
            )
            found[name] = json.loads(output.splitlines()[-1])
    return found


def run(quick):
    if quick:
        return {"toy": compare(tables.skewed(2000, (40, 30, 20)), [(0.1, 1)], ["pyttb"])}
    return {name: compare(load(), limits, SOLVERS) for name, (load, limits) in CASES.items()}


def report(results):
    print(f"\nPoisson fits of rank {RANK}")
    for name, row in results.items():
        for solver, points in row.items():
            for point in points:
                print(f"{name:8}{solver:8}" + "".join(f"  {k} {v:.5g}" for k, v in point.items()))


def plot(results, folder):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, len(results), figsize=(4 * len(results), 3), squeeze=False)
    for axes, (name, row) in zip(panels[0], results.items(), strict=True):
        for solver, points in row.items():
            curve = ([point[k] for point in points] for k in ("seconds", "deviance"))
            axes.semilogx(*curve, "o-", label=solver)
        axes.set(title=name, xlabel="seconds", ylabel="deviance")
    panels[0, 0].legend(frameon=False)
    figure.tight_layout()
    figure.savefig(folder / "deviance-against-time.png", dpi=110)


if __name__ == "__main__":
    indices, values, shape, limits = np.load(sys.argv[2]).values()
    points = SOLVERS[sys.argv[1]]((indices, values, tuple(map(int, shape))), limits.tolist())
    found = [own | {"deviance": deviance(indices, np.float64(values), *cp)} for own, cp in points]
    print(json.dumps(found), flush=True)
    os._exit(0)
