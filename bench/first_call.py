"""What a new process waits for: its first fit, its later ones, and a loop over ranks.

Set KFJLT_BASELINE to the folder of another checkout to time that in the same run.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from tensorly.decomposition import parafac

from bench.cp import QUICK
from bench.timing import timed
from bench.workloads import WORKLOADS, pines

# It runs in the checkout's folder, and so imports that checkout's package.
CHILD = """
import json, sys, time
import jax, numpy as np
import kfjlt_jax as kf
X, seconds = jax.numpy.asarray(np.load(sys.argv[1])).block_until_ready(), []
for seed, rank in enumerate(json.loads(sys.argv[2])):
    key, start = jax.random.key(seed), time.perf_counter()
    jax.block_until_ready(kf.cp_als(key, X, rank))
    seconds.append(time.perf_counter() - start)
print(json.dumps(seconds))
"""
RANKS, LATER_CALLS, PROCESSES = range(1, 9), 7, 3


def in_new_processes(X, ranks):
    """For each checkout, the seconds of a fit at each of the `ranks` in turn."""
    checkouts = {"ours": Path(__file__).parents[1], "baseline": os.environ.get("KFJLT_BASELINE")}
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "tensor.npy"), X)
        command = [sys.executable, "-c", CHILD, path, json.dumps(list(ranks))]
        return {
            name: json.loads(subprocess.check_output(command, cwd=checkout, env=environment))
            for name, checkout in checkouts.items()
            if checkout
        }


def loop_over_ranks(X):
    found = {name: sum(seconds) for name, seconds in in_new_processes(X, RANKS).items()}
    return found | {"TensorLy": timed(lambda: [parafac(X, rank) for rank in RANKS] and None)[0]}


def run(quick):
    results = {}
    for name, workload in (QUICK if quick else WORKLOADS).items():
        X, ranks = workload.load(), [workload.rank] * (1 + LATER_CALLS)
        runs = [in_new_processes(X, ranks) for _ in range(1 if quick else PROCESSES)]
        for label, calls in {"first call": slice(1), "later": slice(1, None)}.items():
            results[f"{name}, {label}"] = {
                who: statistics.median(s for run in runs for s in run[who][calls])
                for who in runs[0]
            }
    return results if quick else results | {"pines, ranks 1 to 8": loop_over_ranks(pines())}


def report(results):
    print("\nSeconds in a new process")
    for name, row in results.items():
        others = (
            f"{who} {s:.2f} (ours is {row['ours'] / s:.2f}×)" for who, s in list(row.items())[1:]
        )
        print(f"{name:24}{row['ours']:7.2f}  " + "  ".join(others))
