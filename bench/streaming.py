"""`compress`: the rows that it needs, and its time and memory on more than 2³¹ entries."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import kfjlt_jax as kf
from bench.cp import QUICK
from bench.timing import timed
from bench.workloads import WORKLOADS, true_error

KEY, RANK, NOISE = jax.random.key(0), 5, 0.1


def rows_needed(workload, multiples):
    X, results = workload.load(), []
    for multiple in multiples:
        m = multiple * workload.rank
        fit = kf.cp_als(KEY, kf.compress(KEY, X, m), workload.rank)
        error = true_error(X, *fit.cp)
        results.append({
            "rows_per_component": multiple,
            "share_of_tensor": m * sum(X.shape) / X.size,
            "error_ratio": error / workload.reference,
            "estimate_ratio": float(fit.rel_error) / error,
        })  # fmt: skip
    return results


def planted_factors(shape):
    rng = np.random.default_rng(0)
    return [rng.standard_normal((n, RANK), np.float32) for n in shape]


def write(path, shape):
    """A noisy rank-5 tensor as an .npy file, one slice at a time."""
    (first, second, third), rng = planted_factors(shape), np.random.default_rng(1)
    with open(path, "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for row in first:
            noise = (rng.random(shape[1:], np.float32) - 0.5) * np.float32(
                NOISE * (12 * RANK) ** 0.5
            )
            ((second * row) @ third.T + noise).tofile(file)


def decompose(path):
    """Runs in a process of its own, so that the peak memory is its alone."""
    X = np.load(path, mmap_mode="r")
    seconds, compressed = timed(lambda: kf.compress(KEY, X, 200 * RANK))
    fit = kf.cp_als(KEY, compressed, RANK)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return {
        "entries": X.size,
        "seconds": seconds,
        "peak_gigabytes": peak / 1e9,
        "estimated_error": float(fit.rel_error),
        "match": float(kf.factor_match_score(fit.cp, (None, planted_factors(X.shape)))),
    }


def from_disk(shape):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "tensor.npy", shape)
        # Through a shell that forks: a process started directly inherits this one's peak.
        command = ["sh", "-c", '"$0" -m bench.streaming "$1"; exit $?', sys.executable, str(path)]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def run(quick):
    workloads = QUICK if quick else {name: WORKLOADS[name] for name in ("cube", "bikes", "pines")}
    multiples = [200] if quick else [100, 200, 400]
    return {
        "rows": {name: rows_needed(workload, multiples) for name, workload in workloads.items()},
        "disk": [] if quick else [from_disk((n, 1280, 1280)) for n in (132, 1320)],
    }


def report(results):
    print("\ncompress   m / rank  size / tensor  error / ref  estimate / error")
    for name, rows in results["rows"].items():
        for multiple, share, error, estimate in map(dict.values, rows):
            print(f"{name:10}{multiple:9}{share:15.3f}{error:13.4f}{estimate:18.3f}")
    for r in results["disk"]:
        print(
            f"{r['entries']:.3g} entries from disk: {r['seconds']:.1f} s, "
            f"peak {r['peak_gigabytes']:.2f} GB, estimated error {r['estimated_error']:.4f}, "
            f"match with the planted factors {r['match']:.5f}"
        )


if __name__ == "__main__":
    print(json.dumps(decompose(sys.argv[1])))
