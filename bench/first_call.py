"""What a new process waits for: its first fit, its later ones, and a loop over ranks.

Set KFJLT_BASELINE to the folder of another checkout to time that in the same run.
"""

import statistics

from tensorly.decomposition import parafac

from bench.checkouts import in_each_checkout
from bench.cp import QUICK
from bench.timing import timed
from bench.workloads import WORKLOADS, pines

FITS = """
X, seconds = arrays["X"], []
for seed, rank in enumerate(setting):
    key, start = jax.random.key(seed), time.perf_counter()
    jax.block_until_ready(kf.cp_als(key, X, rank))
    seconds.append(time.perf_counter() - start)
print(json.dumps(seconds))
"""
RANKS, LATER_CALLS, PROCESSES = range(1, 9), 7, 3


def in_new_processes(X, ranks):
    """For each checkout, the seconds of a fit at each of the `ranks` in turn."""
    return in_each_checkout(FITS, list(ranks), X=X)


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
