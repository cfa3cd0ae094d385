"""Where a default fit's time goes, beside each part's limit, and how a sweep's time grows."""

import functools
import inspect

import jax
import jax.numpy as jnp
from jax import lax

import kfjlt_jax as kf
from bench.cp import QUICK
from bench.timing import measure
from bench.workloads import WORKLOADS
from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax.cp import solver
from kfjlt_jax.cp.inputs import checked_call
from kfjlt_jax.cp.recipes import make_plan

KEY, REPEATS = jax.random.key(0), 20
DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(kf.cp_als).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
    and name not in ("loss", "entry_weights", "constraints", "symmetric")
}


def run_and_time(function, *args):
    call = functools.partial(Quick(function), *args)
    return measure(call, runs=3)["seconds"], call()


def seconds(function, *args):
    return run_and_time(function, *args)[0]


def sweep_seconds(state):
    def sweeps(state):
        return lax.scan(lambda state, _: (kf.cp_als_sweep(state), None), state, length=REPEATS)[
            0
        ].cp

    return seconds(sweeps, state) / REPEATS


def without_data(prepared, arrays):
    return solver.swapped(prepared, arrays.data, None)


def breakdown(workload):
    X = jnp.asarray(workload.load())
    traits, options, arrays = checked_call(KEY, X, workload.rank, **DEFAULTS | {"sketch": "kfjlt"})
    plan, found = make_plan(traits, options), {}
    set_up = functools.partial(solver.set_up, plan, workload.rank)
    found["set-up"] = seconds(lambda arrays: without_data(set_up(arrays), arrays), arrays)
    state, tensor = Quick(set_up)(arrays)
    for stage in plan.stages:
        name = getattr(stage, "__name__", type(stage).__name__)
        time, state = run_and_time(stage, state, tensor)
        found[name] = found.get(name, 0) + time
    return found | {"one pass": seconds(jnp.sum, X), "one copy": seconds(jnp.negative, X)}


def growth():
    """A sweep's milliseconds as one size grows. The rows are fixed, so that only it changes."""

    def sweep(shape=(40, 40, 40), rank=4, rows=128):
        X = jax.random.normal(KEY, shape)
        return 1e3 * sweep_seconds(kf.cp_als_init(KEY, X, rank, sketch="kfjlt", sketch_size=rows))

    base = sweep()
    return {
        "mode length 40 to 400 (1000× the entries)": (base, sweep((400,) * 3)),
        "rank 4 to 40": (base, sweep(rank=40)),
        "rows 128 to 1280": (base, sweep(rows=1280)),
        "order 2 to 20, modes of 2": (sweep((2, 2), 2), sweep((2,) * 20, 2)),
    }


def run(quick):
    square = jnp.ones((64, 64) if quick else (2000, 2000))
    return {
        "gflops": 2 * len(square) ** 3 / seconds(jnp.matmul, square, square) / 1e9,
        "seconds": {name: breakdown(w) for name, w in (QUICK if quick else WORKLOADS).items()},
        "growth": {} if quick else growth(),
    }


def report(results):
    print(f"\nMilliseconds in each phase. Matrix products run at {results['gflops']:.0f} GFLOP/s.")
    print(" " * 8 + "".join(f"{phase:>14}" for phase in next(iter(results["seconds"].values()))))
    for name, phases in results["seconds"].items():
        print(f"{name:8}" + "".join(f"{1e3 * value:14.0f}" for value in phases.values()))
    for name, (before, after) in results["growth"].items():
        print(f"One sweep, {name}: {before:.2f} ms to {after:.2f} ms")
