"""The dependent steps of the program that is lowered for CUDA. Nothing here runs on a GPU.

A step is a turn of a loop or a call of a library's factorisation, solve or sort. Each is at least
one kernel launch that waits for the one before. A branch counts as its longest arm.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import kfjlt_jax as kf

KEY = jax.random.key(0)
LIBRARY_CALLS = {f"stablehlo.{name}" for name in ("cholesky", "triangular_solve", "sort", "fft")}
SWEEPS = {
    "exact": {"sketch": "exact"},
    "kfjlt": {"sketch": "kfjlt"},
    "leverage": {"sketch": "leverage"},
    "half missing": {"sketch": "leverage", "mask": True},
    "nonnegative": {"sketch": "exact", "nonnegative": True},
}


def turns(loop):
    """The length of a counted loop: the constant in its condition."""
    inside = [op.operation for op in loop.regions[0].blocks[0]]
    limit = inside[-1].operands[0].owner.operands[1].owner
    return int(np.asarray(limit.attributes["value"]))


def steps(function, *args, platform="cuda"):
    module = jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).compiler_ir()
    functions = {f.attributes["sym_name"].value: f for f in module.body if len(f.regions)}

    def of_region(region):
        return sum(of_operation(op.operation) for block in region for op in block)

    @functools.cache
    def of_function(name):
        return of_region(functions[name].regions[0])

    def of_operation(op):
        if op.name == "func.call":
            return of_function(op.attributes["callee"].value)
        if op.name == "stablehlo.while":
            return turns(op) * (1 + of_region(op.regions[1]))
        if op.name == "stablehlo.custom_call":
            return int(op.attributes["call_target_name"].value.endswith("_ffi"))
        return (op.name in LIBRARY_CALLS) + max(map(of_region, op.regions), default=0)

    return of_function("main")


def counts(shape, rank, platform="cuda", mask=False, **options):
    """The steps of the set-up with the start, and of one sweep."""
    X = jax.ShapeDtypeStruct(shape, jnp.float32)

    def start(X):
        return kf.cp_als_init(KEY, X, rank, mask=X > 0 if mask else None, **options)

    state = jax.eval_shape(start, X)
    count = functools.partial(steps, platform=platform)
    return count(start, X), count(kf.cp_als_sweep, state)


def run(quick):
    shape, ranks = ((20, 20, 20), [2]) if quick else ((400, 400, 400), [10, 50, 100])
    sweeps = {"exact": SWEEPS["exact"]} if quick else SWEEPS
    return {
        f"{name}, rank {rank}": {p: counts(shape, rank, p, **options) for p in ("cuda", "cpu")}
        for name, options in sweeps.items()
        for rank in ranks
    }


def report(results):
    print(f"\n{'Dependent steps':28}{'CUDA start':>12}{'sweep':>8}{'CPU start':>12}{'sweep':>8}")
    for name, r in results.items():
        print(f"{name:28}" + "".join(f"{start:12}{sweep:8}" for start, sweep in r.values()))
