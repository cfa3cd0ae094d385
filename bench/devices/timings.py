"""Fits and sketches on the default device, beside plain JAX."""

import functools
import importlib.util
import statistics

import jax
import jax.numpy as jnp
import numpy as np

import kfjlt_jax as kf
from bench import workloads
from bench.devices import plain
from bench.timing import measure, timed
from kfjlt_jax._jax.memory import memory_bytes, on_cpu

KEYS = range(3)
# Plain ALS gets the fewest of these sweeps that bring it within 1% of our error.
SWEEPS, PATIENCE = [round(4 * 1.25**k) for k in range(26)], 1.5


def planted(shape, rank, cosine, noise):
    """As `workloads.planted`, but formed on the device."""
    factors = workloads.planted_factors(np.random.default_rng(0), shape, rank, cosine)

    @jax.jit
    def formed(factors):
        X = kf.CP(None, factors).to_dense()
        return X + noise * jnp.sqrt(jnp.mean(X**2)) * jax.random.normal(jax.random.key(9), shape)

    return formed([np.float32(f) for f in factors])


@jax.jit
def error(X, factors):
    gap = X - kf.CP(None, factors).to_dense()
    return jnp.sqrt(jnp.sum(gap**2) / jnp.sum(X**2))


def weighted(fit):
    return [fit.cp.factors[0] * fit.cp.weights[..., None, :], *fit.cp.factors[1:]]


def ours(solver, X, judge):
    first = timed(lambda: solver(jax.random.key(0), X))[0]
    runs = [timed(functools.partial(solver, jax.random.key(k), X)) for k in 2 * [*KEYS]]
    worst = np.max([judge(X, weighted(fit)) for _, fit in runs])
    return {"first": first, "seconds": statistics.median(t for t, _ in runs), "error": float(worst)}


def theirs(solver, X, judge, target):
    """The median key's time to the `target`. If rounded products miss it, full ones get a try."""

    def until_reached(key):
        for sweeps in SWEEPS:
            seconds, factors = timed(functools.partial(solver, key, X, sweeps))
            found = float(judge(X, factors))
            if not found > target or seconds > PATIENCE:
                break
        return not found <= target, seconds, found, sweeps

    for precision in ("default", "highest"):
        with jax.default_matmul_precision(precision):
            first = timed(lambda: solver(jax.random.key(0), X, 1))[0]
            missed, seconds, found, sweeps = sorted(until_reached(jax.random.key(k)) for k in KEYS)[
                1
            ]
        if not missed or on_cpu():
            break
    note = f"{sweeps} sweeps, {precision} precision" + ", short of our error" * missed
    return {"first": first, "seconds": seconds, "error": found, "note": note}


def dense(name, X, rank, compiled=False):
    solver = functools.partial(kf.cp_als, rank=rank)
    own = ours(solver, X, error)
    yield name, own
    if compiled:
        yield "  under jit", ours(jax.jit(solver), X, error)
        yield '  sketch="exact"', ours(functools.partial(solver, sketch="exact"), X, error)
    peer = jax.jit(lambda key, X, sweeps: plain.als(key, X, rank, sweeps))
    yield "  plain ALS", theirs(peer, X, error, 1.01 * own["error"])


def batch(count):
    def mapped(solver):
        def run(key, X, *more):
            return jax.vmap(lambda key, X: solver(key, X, *more))(jax.random.split(key, count), X)

        return jax.jit(run)

    X = jnp.asarray(workloads.small_tensors(count))
    judge = jax.jit(lambda X, factors: jnp.quantile(jax.vmap(error)(X, factors), 0.9))
    own = ours(mapped(lambda key, X: kf.cp_als(key, X, 5)), X, judge)
    yield f"{count} of 30³ under vmap, rank 5", own
    peer = mapped(lambda key, X, sweeps: plain.als(key, X, 5, sweeps))
    yield "  plain ALS", theirs(peer, X, judge, 1.01 * own["error"])


def sketches(n, count, m):
    key = jax.random.key(0)
    vectors = tuple(jax.random.normal(key, (3, count, n)))
    calls = {
        f"KFJLT of {count} of {n}³ to {m}": lambda key, x: kf.kfjlt(key, (n,) * 3, m)(kf.Kron(x)),
        "  plain JAX": lambda key, x: plain.kfjlt(key, x, m // 2),  # as many real numbers
    }
    for name, call in calls.items():
        found = measure(functools.partial(jax.jit(call), key, vectors), 0.2)
        yield name, {"first": found["compile_seconds"] + found["seconds"]} | found


def rows(quick):
    """The name and figures of each line of the table, as they are measured."""
    if quick:
        yield from dense("20³, rank 3", planted((20,) * 3, 3, 0.5, 0.1), 3)
        return
    yield from sketches(128, 4096, 1024)
    yield from sketches(1024, 16384 if not on_cpu() else 1024, 4096)
    yield from dense("400³, rank 10", planted((400,) * 3, 10, 0.5, 0.1), 10, compiled=True)
    yield from batch(256)
    if importlib.util.find_spec("tensorly"):
        yield from dense("Indian Pines, rank 20", jnp.asarray(workloads.pines()), 20)
    if memory_bytes() > 2**35 and not on_cpu():
        yield from dense("1000³, rank 20", planted((1000,) * 3, 20, 0.5, 0.1), 20)
    yield from dense("200 × 300 × 400, a swamp", planted((200, 300, 400), 5, 0.9, 0.01), 5)
    yield from dense("90⁴, rank 10", planted((90,) * 4, 10, 0.5, 0.1), 10)


def report(quick):
    print(f"\n{'Timings':34}{'first, s':>9}{'later, ms':>11}{'error':>9}")
    for name, row in rows(quick):
        times = f"{row['first']:9.1f}{1000 * row['seconds']:11.2f}"
        shown = f"{row['error']:9.5f}" if "error" in row else ""
        print(f"{name:34}{times}{shown}  {row.get('note', '')}", flush=True)
