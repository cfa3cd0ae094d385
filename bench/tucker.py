"""`tucker` beside TensorLy and pyttb: time to within 1% of converged HOOI's error, and memory."""

import functools
import json
import os
import re
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pyttb
from tensorly.decomposition import tucker as tensorly_tucker
from tensorly.tenalg import multi_mode_dot

import kfjlt_jax as kf
from bench import general, streaming, tables
from bench.timing import in_turns, measure, timed
from bench.workloads import WORKLOADS, pines, planted

ROUNDS, MOST_SWEEPS = 5, 12
RANKS = {"pines": (pines, (30, 30, 10)), "bikes": (WORKLOADS["bikes"].load, (30, 30, 30))}
OTHERS = {
    "pines": (pines, [(5, 5, 5), (60, 60, 20)]),
    "bikes": (WORKLOADS["bikes"].load, [(10, 10, 10)]),
    "bunny video": (general.TENSORS["bunny video"][0], [(20, 40, 40)]),
    "carphone video": (general.TENSORS["carphone video"][0], [(20, 20, 20)]),
    "volume": (general.volume, [(20, 20, 20)]),
    "cube": (WORKLOADS["cube"].load, [(10, 10, 10)]),
    "order4": (WORKLOADS["order4"].load, [(10, 10, 10, 10)]),
    "equal components": (lambda: planted((50, 50, 50, 50), 10, 0.5, 0.1), [(8, 8, 8, 8)]),
}
TOLERANCES = {"pines": (0.1, 0.05, 0.03)}
QUICK = {"toy": (lambda: planted((30, 30, 30), 2, 0.5, 0.1), (2, 2, 2))}
HOLDERS = {
    "JAX": lambda path: jnp.asarray(np.load(path)),
    "NumPy": np.load,
    "memmap": lambda path: np.load(path, mmap_mode="r"),
    "HDF5": lambda path: h5py.File(Path(path).with_suffix(".h5"))["X"],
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
    """A peer's error, and the most that NumPy allocates for it, in tensors."""
    tracemalloc.start()
    model = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"error": true_error(X, *model), "memory": peak / X.nbytes}


def tensorly_stopped(X, ranks, target):
    """From a random start, its fastest, and told beforehand how many sweeps reach the `target`."""
    fit = functools.partial(tensorly_tucker, X, ranks, init="random", random_state=0)
    enough = (k for k in range(1, MOST_SWEEPS) if true_error(X, *fit(n_iter_max=k)) <= target)
    return functools.partial(fit, n_iter_max=next(enough, MOST_SWEEPS))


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


def ours(data, ranks, seed):
    return kf.tucker(jax.random.key(seed), data, ranks)


def race(X, ranks, holders, start, rounds):
    """Each contestant's time and error, beside that of HOOI converged from the `start`."""
    converged = tensorly_tucker(X, ranks, init=start, n_iter_max=MOST_SWEEPS, tol=0, random_state=0)
    reference, tensor = true_error(X, *converged), pyttb.tensor(X.astype(float))
    peers = {
        "TensorLy, stopped": tensorly_stopped(X, ranks, 1.01 * reference),
        "pyttb hosvd": lambda: pyttb_hosvd(tensor, ranks=list(ranks)),
    }
    fits = {f"ours, {holder}": [] for holder in holders}

    def kept(own, data, seed):
        own.append(ours(data, ranks, seed))
        return own[-1]

    calls, rows = {}, {}
    for (name, own), data in zip(fits.items(), holders.values(), strict=True):
        calls[name] = functools.partial(kept, own, data)
        calls[name](0)  # compiles
    for name, call in peers.items():
        calls[name] = lambda _, call=call: call()
    times = in_turns(calls, rounds)
    for name, own in fits.items():
        worst = max(own, key=lambda fit: fit.rel_error)
        rows[name] = {"error": true_error(X, *worst.tucker), "seconds": times[name]}
    for name, call in peers.items():
        rows[name] = peer(X, call) | {"seconds": times[name]}
    return {"reference": reference, "rows": rows}


def compare(X, ranks, path, quick):
    np.save(path, X)
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file["X"] = X
    holders = {h: HOLDERS[h](path) for h in (["JAX"] if quick else HOLDERS)}
    seconds, default = timed(lambda: tensorly_tucker(X, ranks))
    result = race(X, ranks, holders, default, 1 if quick else ROUNDS)
    for holder in holders:
        result["rows"][f"ours, {holder}"]["memory"] = extra_memory(path, holder, ranks)["memory"]
    result["rows"]["TensorLy, no options"] = {"seconds": seconds, "error": true_error(X, *default)}
    return result | {"first_call": in_new_process(str(path), "JAX", ranks)["first"]}


def others():
    for name, (load, all_ranks) in OTHERS.items():
        holders = {"JAX": jnp.asarray(X := load()), "NumPy": X}
        for ranks in all_ranks:
            yield f"{name} at {ranks}", race(X, ranks, holders, "random", 2)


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
    results = {"ranks": {}, "others": {}, "tol": {}, "disk": [], "sparse": {}}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tensor.npy")
        for name, (load, ranks) in (QUICK if quick else RANKS).items():
            results["ranks"][name] = compare(X := load(), ranks, path, quick)
            for tol in (0.2,) if quick else TOLERANCES.get(name, ()):
                results["tol"][f"{name}, {tol}"] = to_tolerance(X, tol)
        if not quick:
            results["others"] = dict(others())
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
    for name, result in results["others"].items():
        rows, reference = result["rows"].items(), result["reference"]
        cells = (f"{who} {r['seconds']:.3f} s, {r['error'] / reference:.4f}" for who, r in rows)
        print(f"{name}: {'; '.join(cells)}")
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
