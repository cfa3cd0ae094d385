"""What a new process waits for: its first fit, its later ones, and those under a trace.

Set KFJLT_BASELINE to the folder of another checkout to time that in the same run.
"""

import statistics

from tensorly.decomposition import parafac

from bench.checkouts import in_each_checkout
from bench.cp import QUICK
from bench.timing import timed
from bench.workloads import WORKLOADS, pines, small_tensors

FITS = """
X, seconds = arrays["X"], []
for seed, rank in enumerate(setting):
    key, start = jax.random.key(seed), time.perf_counter()
    jax.block_until_ready(kf.cp_als(key, X, rank))
    seconds.append(time.perf_counter() - start)
print(json.dumps(seconds))
"""
TRACED = """
(how, rank), X, seconds = setting, arrays["X"], []
def fit(X, key):
    return kf.cp_als(key, X, rank)
def energy(X, key):
    return (fit(X, key).cp.to_dense() ** 2).sum()
call = jax.jit({"jit": fit, "vmap": jax.vmap(fit), "grad": jax.grad(energy)}[how])
for seed in range(8):
    key = jax.random.split(jax.random.key(seed), len(X) if how == "vmap" else ())
    start = time.perf_counter()
    jax.block_until_ready(call(X, key))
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


def summary(name, runs):
    return {
        f"{name}, {label}": {
            who: statistics.median(s for run in runs for s in run[who][calls]) for who in runs[0]
        }
        for label, calls in {"first call": slice(1), "later": slice(1, None)}.items()
    }


def run(quick):
    results = {}
    for name, workload in (QUICK if quick else WORKLOADS).items():
        X, ranks = workload.load(), [workload.rank] * (1 + LATER_CALLS)
        runs = [in_new_processes(X, ranks) for _ in range(1 if quick else PROCESSES)]
        results |= summary(name, runs)
    small = small_tensors(256)
    traced = {"30³ under jit": (small[0], "jit", 5)}
    if not quick:
        results["pines, ranks 1 to 8"] = loop_over_ranks(pines())
        traced["256 of 30³ under vmap"] = small, "vmap", 5
        traced |= {f"pines under {how}": (pines(), how, 20) for how in ("jit", "grad")}
    for name, (X, *setting) in traced.items():
        results |= summary(name, [in_each_checkout(TRACED, setting, X=X)])
    return results


def report(results):
    print("\nSeconds in a new process")
    for name, row in results.items():
        others = (
            f"{who} {s:.3f} (ours is {row['ours'] / s:.2f}×)" for who, s in list(row.items())[1:]
        )
        print(f"{name:36}{row['ours']:7.3f}  " + "  ".join(others))
