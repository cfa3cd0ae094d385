"""Where a default fit's time goes, beside each part's limit, and how a sweep's time grows."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax

import kfjlt_jax as kf
from bench.cp import QUICK
from bench.timing import measure
from bench.workloads import WORKLOADS
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.reduction.refine import refine
from kfjlt_jax.cp.reduction.shapes import choose_core

KEY, REPEATS = jax.random.key(0), 20


def seconds(function, *args):
    return measure(functools.partial(jax.jit(function), *args), runs=3)["seconds"]


def sweep_seconds(state):
    def sweeps(state):
        def step(iterate, _):
            return kf.cp_als_sweep(
                type(state)(iterate, state._problem, None, state._plan)
            )._iterate, None

        return lax.scan(step, state._iterate, length=REPEATS)[0]

    return seconds(sweeps, state) / REPEATS


def gather_seconds(state):
    problem, sizes, (_, factors) = state._problem, state._plan.sizes, state._iterate.model

    def gathers(problem, seed):
        def step(_, stream):
            drawn = enumerate(draws.row_bits(seed, stream, sizes))
            sample = functools.partial(problem.sampler.sample, problem.tensor)
            return [sample(bits, factors, k).fibres for k, bits in drawn if bits is not None], None

        return lax.scan(step, step(None, 0)[0], jnp.arange(1, REPEATS))[0]

    return seconds(gathers, problem, state._iterate.seed) / REPEATS


def probe_seconds(state):
    def probes(problem, model):
        def step(t):
            return problem.estimated_residual(model._replace(weights=model.weights * t))

        return lax.map(step, jnp.arange(float(REPEATS)))

    return seconds(probes, state._problem, state._iterate.model) / REPEATS


def core_seconds(X, state, count):
    """Making the core and sweeping on it, from where `count` sketched sweeps left the model."""
    for _ in range(count):
        state = kf.cp_als_sweep(state)
    plan, iterate = state._plan, state._iterate
    plan = dataclasses.replace(plan, core_width=choose_core(X.shape, plan.rank))
    iterate = iterate._replace(watch=iterate.watch._replace(settled=jnp.array(True)))
    return seconds(functools.partial(refine, plan), state._problem, iterate)


def breakdown(workload):
    X, rank = jnp.asarray(workload.load()), workload.rank
    state, fit = (
        kf.cp_als_init(KEY, X, rank, sketch="kfjlt"),
        kf.cp_als(KEY, X, rank, sketch="kfjlt"),
    )
    count, total = int(fit.n_sweeps), seconds(lambda X: kf.cp_als(KEY, X, rank, sketch="kfjlt"), X)
    mixing = seconds(lambda X: kf.cp_als_init(KEY, X, rank, sketch="kfjlt")._problem.sampler, X)
    sweep, gather, probe = sweep_seconds(state), gather_seconds(state), probe_seconds(state)
    core = core_seconds(X, state, count)
    return {
        "total": total,
        "mixing": mixing,
        "gathering": count * gather,
        "solving": count * (sweep - gather - probe),
        "estimates": count * probe,
        "core": core,
        "exact, rest": total - mixing - count * sweep - core,
        "one pass": seconds(jnp.sum, X),
        "one copy": seconds(jnp.negative, X),
    }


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
