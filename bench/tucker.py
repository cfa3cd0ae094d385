"""`tucker` beside TensorLy and pyttb: time to within 1% of converged HOOI's error, and memory."""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pyttb
from tensorly.decomposition import tucker as tensorly_tucker
from tensorly.tenalg import multi_mode_dot

import kfjlt_jax as kf
from bench import streaming, tables
from bench.timing import measure, timed
from bench.workloads import WORKLOADS, planted

KEYS, MOST_SWEEPS = 7, 12
RANKS = {
    "pines": (WORKLOADS["pines"].load, (30, 30, 10)),
    "bikes": (WORKLOADS["bikes"].load, (30, 30, 30)),
}
TOLERANCES = {"pines": (0.1, 0.05, 0.03)}
QUICK = {"toy": (lambda: planted((30, 30, 30), 2, 0.5, 0.1), (2, 2, 2))}
HOLDERS = {
    "JAX": lambda path: jnp.asarray(np.load(path)),
    "NumPy": np.load,
    "memmap": lambda path: np.load(path, mmap_mode="r"),
}


def true_error(X, core, factors):
    """In float64 and without the library, a few slices at a time."""
    core, (first, *rest) = np.asarray(core, float), [np.asarray(f, float) for f in factors]
    residual = total = 0.0
    for start in range(0, len(X), 32):
        data = X[start : start + 32].astype(float)
        gap = data - multi_mode_dot(core, [first[start : start + 32], *rest])
        residual, total = residual + np.vdot(gap, gap), total + np.vdot(data, data)
    return float(np.sqrt(residual / total))


def peer(X, call):
    """A peer's time and error, and the most that NumPy allocates for it, in tensors."""
    tracemalloc.start()
    model = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = statistics.median(timed(call)[0] for _ in range(3))
    return {"seconds": seconds, "error": true_error(X, *model), "memory": peak / X.nbytes}


def tensorly_stopped(X, ranks, target):
    """From a random start, its fastest, and told beforehand how many sweeps reach the `target`."""
    for sweeps in range(1, MOST_SWEEPS + 1):

        def call(sweeps=sweeps):
            return tensorly_tucker(X, ranks, init="random", n_iter_max=sweeps, random_state=0)

        if true_error(X, *call()) <= target:
            break
    return peer(X, call) | {"sweeps": sweeps}


def pyttb_hosvd(tensor, tol=1e-4, **options):
    model = pyttb.hosvd(tensor, tol, verbosity=0, **options)
    return model.core.data, model.factor_matrices


def resident(name):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def child(path, holder, ranks):
    """A new process's first call, and by how much a second raises its resident memory."""
    X = jax.block_until_ready(HOLDERS[holder](path))
    first = timed(lambda: kf.tucker(jax.random.key(0), X, ranks))[0]
    if sys.platform != "linux":
        return {"first": first, "memory": np.nan}
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = resident("VmRSS")
    seconds, fit = timed(lambda: kf.tucker(jax.random.key(1), X, ranks))
    memory = (resident("VmHWM") - before) / X.nbytes
    return {"first": first, "memory": memory, "seconds": seconds, "error": float(fit.rel_error)}


def in_new_process(*arguments, **environment):
    command = [sys.executable, "-m", "bench.tucker", json.dumps(arguments)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | environment
    return json.loads(subprocess.check_output(command, env=environment))


def extra_memory(path, holder, ranks):
    # Otherwise the allocator would serve the second call from what the first one freed.
    return in_new_process(str(path), holder, ranks, MALLOC_MMAP_THRESHOLD_="65536")


def ours(X, path, holder, ranks, keys):
    data = HOLDERS[holder](path)
    runs = [timed(lambda k=k: kf.tucker(jax.random.key(k), data, ranks)) for k in range(keys + 1)]
    return {
        "seconds": statistics.median(seconds for seconds, _ in runs[1:]),
        "error": true_error(X, *max((fit for _, fit in runs), key=lambda f: f.rel_error).tucker),
        "memory": extra_memory(path, holder, ranks)["memory"],
    }


def compare(X, ranks, path, quick):
    seconds, default = timed(lambda: tensorly_tucker(X, ranks))
    converged = tensorly_tucker(X, ranks, init=default, n_iter_max=MOST_SWEEPS, tol=0)
    reference, tensor = true_error(X, *converged), pyttb.tensor(X.astype(float))
    np.save(path, X)
    holders = ["JAX"] if quick else HOLDERS
    rows = {f"ours, {h}": ours(X, path, h, ranks, 1 if quick else KEYS) for h in holders} | {
        "TensorLy, stopped": tensorly_stopped(X, ranks, 1.01 * reference),
        "TensorLy, no options": {"seconds": seconds, "error": true_error(X, *default)},
        "pyttb hosvd": peer(X, lambda: pyttb_hosvd(tensor, ranks=list(ranks))),
    }
    first = in_new_process(str(path), "JAX", ranks)["first"]
    return {"reference": reference, "first_call": first, "rows": rows}


def to_tolerance(X, tol):
    data, tensor = jnp.asarray(X), pyttb.tensor(X.astype(float))
    times = measure(lambda: kf.tucker(jax.random.key(0), data, tol=tol), runs=3)
    model = kf.tucker(jax.random.key(0), data, tol=tol).tucker
    seconds, (core, _) = timed(lambda: pyttb_hosvd(tensor, tol))
    shapes = {"ranks": model.core.shape, "pyttb_ranks": core.shape, "pyttb_seconds": seconds}
    return {"error": true_error(X, *model), "size": model.core.size / core.size} | shapes | times


def from_disk(path, shape):
    streaming.write(path, shape)
    found = extra_memory(path, "memmap", (streaming.RANK,) * 3)
    return found | {"gigabytes": path.stat().st_size / 1e9}


def sparse(table, ranks):
    X = kf.Sparse(*tables.TABLES[table]())
    return {"ranks": ranks} | measure(lambda: kf.tucker(jax.random.key(0), X, ranks), runs=1)


def run(quick):
    results = {"ranks": {}, "tol": {}, "disk": [], "sparse": {}}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tensor.npy")
        for name, (load, ranks) in (QUICK if quick else RANKS).items():
            results["ranks"][name] = compare(X := load(), ranks, path, quick)
            for tol in (0.2,) if quick else TOLERANCES.get(name, ()):
                results["tol"][f"{name}, {tol}"] = to_tolerance(X, tol)
        if not quick:
            results["disk"] = [from_disk(path, (330, 1280, 1280))]
            results["sparse"] = {"flights": sparse("flights", (10, 8, 20, 8))}
    return results


def report(results):
    for name, result in results["ranks"].items():
        reference, rows = result["reference"], result["rows"]
        print(
            f"\n{name}: HOOI's error {reference:.5f}, our first call {result['first_call']:.1f} s"
        )
        print(f"{'':22}{'seconds':>9}{'/ ours':>8}{'error/ref':>11}{'memory/tensor':>15}")
        for label, r in rows.items():
            times = f"{r['seconds']:9.3f}{r['seconds'] / rows['ours, JAX']['seconds']:8.1f}"
            print(f"{label:22}{times}{r['error'] / reference:11.4f}{r.get('memory', np.nan):15.2f}")
    for name, r in results["tol"].items():
        print(
            f"{name}: error {r['error']:.4f} at {r['ranks']}, {r['size']:.2f} of pyttb's "
            f"{r['pyttb_ranks']}; {r['seconds']:.2f} s, compiling {r['compile_seconds']:.0f} s, "
            f"pyttb {r['pyttb_seconds']:.2f} s"
        )
    for r in results["disk"]:
        print(f"A memmap of {r['gigabytes']:.1f} GB: {r}")
    for name, r in results["sparse"].items():
        print(
            f"{name} at {r['ranks']}: {r['seconds']:.1f} s, compiling {r['compile_seconds']:.0f} s"
        )


if __name__ == "__main__":
    print(json.dumps(child(*json.loads(sys.argv[1]))))
