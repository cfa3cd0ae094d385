"""Time to within 1% of exact ALS's error, beside TensorLy and pyttb."""

import functools
import statistics
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import kfjlt_jax as kf
from bench import peers
from bench.timing import timed
from bench.workloads import WORKLOADS, Workload, planted, true_error

SEEDS, PEER_LIMIT = 3, 15.0
OURS = {
    "default": {},
    "leverage": {"sketch": "leverage"},
    "polish=0": {"polish": 0},
    "exact": {"sketch": "exact"},
}
EXACT_PEERS = {
    "TensorLy": peers.tensorly_als,
    "TensorLy, line search": functools.partial(peers.tensorly_als, linesearch=True),
    "pyttb": peers.pyttb_als,
}
QUICK = {"toy": Workload(lambda: planted((20, 20, 20), 2, 0.5, 0.1), 2, 0.0995)}


def time_ours(X, rank, seeds, mask=None, **options):
    """Whole calls, on data that is already on the device. Errors are checked in float64."""
    data, seen = jnp.asarray(X), None if mask is None else jnp.asarray(mask)

    def call(seed):
        return timed(lambda: kf.cp_als(jax.random.key(seed), data, rank, mask=seen, **options))

    first = call(0)[0]
    times, fits = zip(*map(call, range(seeds)), strict=True)
    errors = [true_error(X, *fit.cp, mask) for fit in fits]
    return {
        "seconds": statistics.median(times),
        "compile_seconds": max(first - times[0], 0.0),
        "error": statistics.median(errors),
        "worst_error": max(errors),
        "sweeps": statistics.median(int(fit.n_sweeps) for fit in fits),
        "sketch": fits[0].sketch,
    }


def time_peer(solver, X, rank, target, seeds, limit, mask=None):
    """The median over seeds. A peer that spends all of `limit` is not run again."""
    runs = []
    for seed in range(seeds):
        model, curve = solver(X, rank, seed, target, limit)
        runs.append({"seconds": curve[-1][0], "error": true_error(X, *model, mask), "curve": curve})
        if curve[-1][0] > limit and seed == 0:
            break
    # A peer's own float32 error is too coarse to decide the last tenth of a percent.
    runs = [run | {"reached": run["error"] <= 1.001 * target} for run in runs]
    return sorted(runs, key=lambda run: (not run["reached"], run["seconds"]))[(len(runs) - 1) // 2]


def sweep_curve(X, rank):
    """The estimated error against time of the sketched sweeps alone, run until they stall."""
    data = jnp.asarray(X)
    for _ in range(2):  # the first round compiles
        clock, state = timed(lambda: kf.cp_als_init(jax.random.key(0), data, rank))
        curve = []
        while not state.converged and state.n_sweeps < 1000:
            seconds, state = timed(functools.partial(kf.cp_als_sweep, state))
            curve.append((clock := clock + seconds, float(state.rel_error)))
    return curve


def compare(workload, seeds):
    X, rank, target = workload.load(), workload.rank, 1.01 * workload.reference
    ours = {name: time_ours(X, rank, 2 * seeds - 1, **options) for name, options in OURS.items()}
    ours["default"]["curve"] = sweep_curve(X, rank)
    solvers, found, limit = dict(EXACT_PEERS), {}, PEER_LIMIT
    if workload.reference < 0.03:  # in float32 TensorLy's error cancels, and it stops too soon
        solvers["TensorLy, line search, float64"] = functools.partial(
            peers.tensorly_als, linesearch=True, dtype=np.float64
        )
    for name, solver in solvers.items():
        found[name] = time_peer(solver, X, rank, target, seeds, limit)
        if found[name]["reached"]:  # a much slower peer cannot change the comparison
            limit = min(limit, 1.5 * found[name]["seconds"])
    reached = [name for name, run in found.items() if run["reached"]]
    fastest = min(reached, key=lambda name: found[name]["seconds"], default=None)
    found["TensorLy, randomised"] = time_peer(
        peers.tensorly_randomised, X, rank, target, seeds, limit
    )
    for run in ours.values():
        run["speedup"] = found[fastest]["seconds"] / run["seconds"] if fastest else None
    return {"reference": workload.reference, "ours": ours, "peers": found, "fastest_peer": fastest}


def run(quick):
    workloads = QUICK if quick else WORKLOADS
    return {name: compare(workload, 1 if quick else SEEDS) for name, workload in workloads.items()}


def report(results):
    for name, result in results.items():
        reference = result["reference"]
        print(f"\n{name}: reference error {reference}, fastest exact peer {result['fastest_peer']}")
        print(f"{'':32}{'seconds':>8}{'error/ref':>10}{'worst':>8}{'speedup':>9}{'compile s':>10}")
        for label, r in result["ours"].items():
            errors = f"{r['error'] / reference:10.4f}{r['worst_error'] / reference:8.4f}"
            speedup = f"{r['speedup']:8.1f}×" if r["speedup"] else f"{'-':>9}"
            title = f"ours, {label}"
            print(f"{title:32}{r['seconds']:8.2f}{errors}{speedup}{r['compile_seconds']:10.1f}")
        for label, r in result["peers"].items():
            note = "" if r["reached"] else "  stopped short of the target"
            print(f"{label:32}{r['seconds']:8.2f}{r['error'] / reference:10.4f}{note}")


def plot(results, directory):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(3 * len(results), 9), 4), layout="constrained")
    panels = figure.subplots(1, len(results), sharex=True, sharey=True, squeeze=False)[0]
    legend = {}
    labels = list(dict.fromkeys(label for r in results.values() for label in r["peers"]))
    for panel, (name, result) in zip(panels, results.items(), strict=True):
        scale = np.array([1, result["reference"]])
        for label, peer in result["peers"].items():
            panel.plot(*(peer["curve"] / scale).T, color=f"C{labels.index(label)}", label=label)
        curve = result["ours"]["default"]["curve"] / scale
        panel.plot(*curve.T, color="black", label="ours, sketched sweeps alone")
        for marker, (label, r) in zip("o^vs", result["ours"].items(), strict=True):
            end = np.array([r["seconds"], r["error"]]) / scale
            panel.plot(*end, marker, color="black", label=f"ours, {label}")
        panel.axhline(1.01, color="grey", linestyle=":")
        panel.set(title=name, xscale="log", xlabel="seconds", ylim=(0.97, 1.3))
        panel.tick_params(which="minor", labelbottom=False)
        legend |= dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    panels[0].set_ylabel("error / reference")
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=5)
    figure.savefig(Path(directory) / "error_against_time.png", dpi=100)
