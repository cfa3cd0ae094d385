"""Masked and nonnegative fits, batches of fits, exact sweeps and gradients."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import kfjlt_jax as kf
from bench import peers
from bench.cp import PEER_LIMIT, time_ours, time_peer
from bench.timing import measure
from bench.workloads import half_observed, planted, small_tensors, true_error, video

KEY = jax.random.key(0)


def row(ours, other, against, **details):
    return {"seconds": ours, "other_seconds": other, "against": against, **details}


def beside_peer(X, rank, solver, mask=None, **options):
    """The peer is stopped once it is within 1% of our error."""
    ours = time_ours(X, rank, 3, mask, **options)
    peer = time_peer(solver, X, rank, 1.01 * ours["error"], 3, PEER_LIMIT / 2, mask)
    details = {"error": ours["error"], "other_error": peer["error"]}
    return row(ours["seconds"], peer["seconds"], "TensorLy", **details)


def masked(n):
    X, mask = half_observed(n, 10)
    return beside_peer(X, 10, functools.partial(peers.tensorly_masked, mask=mask), mask)


def nonnegative(X, rank):
    return beside_peer(X, rank, peers.tensorly_nonnegative, nonnegative=True)


def batch(count):
    """Many small fits in one call, beside a loop that stops each within 1% of our error."""
    X = small_tensors(count)
    fit = jax.jit(jax.vmap(lambda key, X: kf.cp_als(key, X, 5)))
    call = functools.partial(fit, jax.random.split(KEY, count), jnp.asarray(X))
    seconds, cp = measure(call, runs=3)["seconds"], jax.device_get(call().cp)
    errors = [true_error(x, cp.weights[i], [f[i] for f in cp.factors]) for i, x in enumerate(X)]
    ends = [
        peers.tensorly_als(x, 5, 0, 1.01 * e, 1.0)[1][-1] for x, e in zip(X, errors, strict=True)
    ]
    other, other_errors = np.transpose(ends)
    details = {"error": np.mean(errors), "other_error": other_errors.mean()}
    return row(seconds, other.sum(), "a loop over TensorLy", **details)


def exact_sweep(X, sweeps=10):
    data, options = jnp.asarray(X), {"sketch": "exact", "init": "random", "tol": 0}
    ours = measure(lambda: kf.cp_als(KEY, data, 10, max_sweeps=sweeps, **options), runs=3)
    curve = peers.tensorly_als(X, 10, 0, 0, sweeps / 5)[1]
    return row(ours["seconds"] / sweeps, curve[-1][0] / len(curve), "TensorLy")


def gradient(X, **options):
    def loss(X):
        return jnp.sum(kf.cp_als(KEY, X, 10, **options).cp.weights ** 2)

    data, both = jnp.asarray(X), jax.jit(jax.value_and_grad(loss))
    fit, slope = (measure(functools.partial(f, data), runs=3) for f in (jax.jit(loss), both))
    if not np.isfinite(both(data)[1]).all():
        raise RuntimeError(f"The gradient with {options} is not finite.")
    return row(
        slope["seconds"], fit["seconds"], "the fit", compile_seconds=slope["compile_seconds"]
    )


def run(quick):
    if quick:
        return {"batch of 2": batch(2)}
    cube = planted((400,) * 3, 10, 0.5, 0.1)
    return {
        "masked 300³, half missing": masked(300),
        "nonnegative 400³": nonnegative(planted((400,) * 3, 10, 0.5, 0.1, nonnegative=True), 10),
        "nonnegative bikes, rank 25": nonnegative(video("bikes.mp4"), 25),
        "batch of 256": batch(256),
        "one exact sweep of cube": exact_sweep(cube),
        "gradient, no options": gradient(cube),
        "gradient, unrolled": gradient(cube, gradient="unrolled"),
        "gradient, unrolled, 20 sweeps": gradient(cube, max_sweeps=20, tol=0),
        "gradient, implicit": gradient(cube, gradient="implicit"),
    }


def report(results):
    print()
    for name, r in results.items():
        ratio = r["other_seconds"] / r["seconds"]
        verdict = (
            f"{1 / ratio:.1f}× the cost of"
            if r["against"] == "the fit"
            else f"{ratio:.1f}× faster than"
        )
        errors = f"; errors {r['error']:.4f} and {r['other_error']:.4f}" if "error" in r else ""
        other = f"{r['against']} ({r['other_seconds']:.3f} s)"
        print(f"{name:34}{r['seconds']:7.3f} s, {verdict} {other}{errors}")
