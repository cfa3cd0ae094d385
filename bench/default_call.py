"""TensorLy's `parafac` with no options. Its SVD start dominates, so no ratio is taken from it."""

from tensorly.decomposition import parafac

from bench.cp import QUICK
from bench.timing import timed
from bench.workloads import WORKLOADS, true_error


def call(workload):
    X = workload.load()
    seconds, model = timed(lambda: parafac(X, workload.rank))
    return {"seconds": seconds, "error_ratio": true_error(X, *model) / workload.reference}


def run(quick):
    return {name: call(workload) for name, workload in (QUICK if quick else WORKLOADS).items()}


def report(results):
    print("\nTensorLy's parafac with no options")
    for name, r in results.items():
        print(f"{name:8}{r['seconds']:8.1f} s, error/ref {r['error_ratio']:.4f}")
