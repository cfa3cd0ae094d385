"""Sparse fits beside GenTen and pyttb, with their memory, and their growth with the nonzeros.

Each run has a process of its own: GenTen needs its own thread settings, and can abort at exit.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from bench import tables

RANK, SWEEPS, KEYS = 25, 30, 3
GENTEN_THREADS = {
    "OMP_NUM_THREADS": str(os.cpu_count()),
    "OMP_PROC_BIND": "spread",
    "OMP_PLACES": "threads",
    "OPENBLAS_NUM_THREADS": "1",
}


def _peak_gigabytes():
    """Unlike `getrusage`, this does not count the parent's memory."""
    line = next(x for x in Path("/proc/self/status").read_text().split("\n") if "VmHWM" in x)
    return int(line.split()[1]) * 1024 / 1e9


def ours(indices, values, shape):
    import jax

    import kfjlt_jax as kf
    from bench.timing import measure, timed

    def call(seed, **options):
        return kf.cp_als(jax.random.key(seed), X, RANK, **options)

    X = kf.Sparse(indices, values, shape)
    first, peak = timed(lambda: call(0))[0], _peak_gigabytes()
    runs = [min((timed(lambda s=s: call(s)) for _ in range(2)), key=_first) for s in range(KEYS)]
    short, long = (
        measure(lambda n=n: call(0, tol=0, init="random", max_sweeps=n), runs=3)["seconds"]
        for n in (2, 16)
    )
    return {
        "sweep": (long - short) / 14,
        "seconds": statistics.median(map(_first, runs)),
        "fit": min(1 - float(fit.rel_error) for _, fit in runs),
        "first": first,
        "gigabytes": peak,
    }


def _first(pair):
    return pair[0]


def sptensor(indices, values, shape):
    import pyttb

    return pyttb.sptensor(np.int64(indices), np.float64(values)[:, None], shape)


def genten(*entries):
    """Its own clock, which leaves out its set-up."""
    import pygenten

    options = {"maxiters": SWEEPS, "seed": 1, "printitn": 0, "tol": 1e-30}
    last = pygenten.cp_als(sptensor(*entries), rank=RANK, **options)[2].lastEntry()
    found = {"sweep": last.cum_time / SWEEPS, "seconds": last.cum_time, "fit": last.fit}
    return found | {"gigabytes": _peak_gigabytes()}


def tensor_toolbox(*entries):
    import pyttb

    X, start = sptensor(*entries), time.perf_counter()
    pyttb.cp_als(X, RANK, maxiters=1, printitn=0)
    return {"sweep": time.perf_counter() - start}


SOLVERS = {"ours": ours, "GenTen": genten, "pyttb": tensor_toolbox}


def compare(entries, solvers):
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "entries.npz"), *entries)
        for name in solvers:
            output = subprocess.check_output(
                [sys.executable, "-m", "bench.sparse", name, path],
                cwd=Path(__file__).parents[1],
                env=os.environ | (GENTEN_THREADS if name == "GenTen" else {}),
            )
            found[name] = json.loads(output.splitlines()[-1])
    return {"nonzeros": len(entries[1]), **found}


def run(quick):
    if quick:
        return {"toy": compare(tables.skewed(2000, (40, 30, 20)), ["pyttb"])}
    results = {name: compare(load(), SOLVERS) for name, load in tables.TABLES.items()}
    sizes = (500_000, 5_000_000)
    return results | {f"skewed, {n}": compare(tables.skewed(n), ["ours"]) for n in sizes}


def report(results):
    print(f"\nSparse fits of rank {RANK}")
    for name, row in results.items():
        print(f"{name}, {row['nonzeros']} nonzeros")
        for solver in filter(row.get, SOLVERS):
            print(f"  {solver:8}" + "".join(f"  {k} {v:.4g}" for k, v in row[solver].items()))
    pairs = [(row["GenTen"], row["ours"]) for row in results.values() if "GenTen" in row]
    for measured in ("sweep", "seconds") if pairs else ():
        ratio = statistics.geometric_mean(a[measured] / b[measured] for a, b in pairs)
        print(f"Geometric mean of GenTen's {measured} over ours: {ratio:.1f}")


if __name__ == "__main__":
    indices, values, shape = np.load(sys.argv[2]).values()
    print(json.dumps(SOLVERS[sys.argv[1]](indices, values, tuple(map(int, shape)))), flush=True)
    os._exit(0)
