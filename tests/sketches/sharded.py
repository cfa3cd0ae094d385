"""Sketches sharded arrays on four host devices, and prints what happened as JSON.

`test_sharding` runs it in a process of its own, since the number of devices is fixed at start-up.
"""

import json
import math
import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import kfjlt_jax as kf
from kfjlt_jax._jax.placement import device_count
from tests.sketches.cases import MAKERS, normal

SHAPE, M = (16, 12, 20), 6
# For each sketch: the axis types and modes to shard a tensor on, and the axis types for a batch.
CASES = {
    "kfjlt": ([("Explicit", 0), ("Auto", 1), ("Auto", 2)], ["Auto", "Explicit"]),
    "kfjlt_tree": ([("Explicit", 0), ("Auto", 2)], ["Auto"]),
    "fjlt-hadamard": ([("Auto", 1)], []),
    "trp": ([("Explicit", 2)], []),
    "tensor_sketch": ([("Auto", 2)], ["Auto"]),
    "count_sketch": ([("Explicit", 1)], []),
    "random_projection": ([("Auto", 1)], []),
    "modewise": ([("Auto", 0)], ["Explicit"]),
    "chain": ([("Explicit", 1)], []),
    "leverage_sampling": ([("Auto", 1)], []),
}
COLLECTIVE = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\S*\("


def exchanged(compiled):
    """The entries of the largest array that devices exchange."""
    results = " ".join(re.findall(COLLECTIVE, compiled.as_text()))
    shapes = re.findall(r"\[([\d,]*)\]", results)
    return max((math.prod(map(int, re.findall(r"\d+", s))) for s in shapes), default=0)


def relative_error(actual, expected):
    return float(np.abs(np.asarray(actual) - expected).max() / np.abs(expected).max())


def observe(f, S, x, sharding, expected):
    placed = jax.device_put(x, sharding)
    compiled = jax.jit(f).lower(S, placed).compile()
    error = relative_error(compiled(S, placed), expected)
    return {"error": error, "exchanged": exchanged(compiled)}


def call(S, x):
    y = S(x)
    return y.to_dense() if isinstance(y, kf.Kron) else y


def linear_algebra(mesh):
    """Functions that factorise, on a matrix whose rows or columns are split."""
    S, factors = kf.count_sketch(jax.random.key(0), 8, 4), [normal(8, 2), normal(8, 2, seed=1)]
    A = factors[0] @ factors[1].T
    left, values, _ = np.linalg.svd(A)
    holed = np.where(np.eye(8), np.nan, A)

    def consistency(X):
        return kf.core_consistency(X, (None, factors), mask=jax.numpy.isfinite(X))

    cases = {
        "low_rank": (lambda A: kf.low_rank(S, A)[1], A, P(None, "d"), values[:4]),
        "leverage_scores": (kf.leverage_scores, factors[0], P("d"), (left[:, :2] ** 2).sum(1)),
        "core_consistency": (consistency, holed, P("d"), 100),
    }
    for name, (f, x, spec, expected) in cases.items():
        found = f(jax.device_put(x, NamedSharding(mesh, spec)))
        yield name, {"error": relative_error(found, expected)}
    for spec in (P("d"), P(None, "d")):  # refused or not while tracing, so nothing is compiled
        placed = jax.device_put(A, NamedSharding(mesh, spec))
        assert jax.eval_shape(kf.range_finder, S, placed).shape == (8, 4)
        assert jax.eval_shape(kf.KhatriRao([placed] * 2).to_dense).shape == (64, 8)
        assert jax.eval_shape(lambda A: kf.distortion(S, kf.CP(None, [A])), placed).shape == ()
    assert device_count(placed) == 4


def main():
    meshes = {t.name: jax.make_mesh((4,), ("d",), (t,)) for t in (AxisType.Auto, AxisType.Explicit)}
    x, batch = normal(*SHAPE), kf.Kron([normal(8, 16), normal(8, 12), normal(20)])
    seen = {}
    for name, (tensors, batches) in CASES.items():
        S = MAKERS[name](jax.random.key(0), SHAPE, M)
        dense = np.asarray(S(np.concatenate([x.reshape(1, -1), batch.to_dense()])))
        for kind, mode in tensors:
            sharding = NamedSharding(meshes[kind], P(*[None] * mode, "d"))
            seen[f"tensor {name} {kind} {mode}"] = observe(call, S, x, sharding, dense[0])
        for kind in batches:
            shardings = kf.Kron([NamedSharding(meshes[kind], s) for s in (P("d"), P("d"), P())])
            expected = dense[1:].reshape(8, -1)
            seen[f"batch {name} {kind}"] = observe(call, S, batch, shardings, expected)

    S, A = kf.tensor_sketch(jax.random.key(0), SHAPE, M), normal(x.size, 4)
    matrix, mesh = np.asarray(S.to_dense()), meshes["Explicit"]
    rows, columns = NamedSharding(mesh, P("d")), NamedSharding(mesh, P(None, "d"))
    seen["tensor matmul"] = observe(lambda S, A: S @ A, S, A, rows, matrix @ A)
    seen["batch matmul"] = observe(lambda S, A: S @ A, S, A, columns, matrix @ A)
    y = normal(4, M)
    pulled = (y @ matrix).reshape(4, *SHAPE)
    seen["batch adjoint"] = observe(kf.Sketch.adjoint, S, y, rows, pulled)
    with jax.set_mesh(mesh):
        gradient = jax.grad(lambda S, x: (S(x) * y[0]).sum(), argnums=1)
        seen["tensor gradient"] = observe(gradient, S, x, columns, pulled[0])
    eager = S(jax.device_put(x, NamedSharding(meshes["Auto"], P("d"))))
    seen["eager"] = {"error": relative_error(eager, matrix @ x.ravel())}
    keys = jax.random.split(jax.random.key(0), 4)

    def own_key(keys, y):
        return kf.kfjlt(keys[0], SHAPE, M).adjoint(y)

    manual = jax.shard_map(own_key, mesh=meshes["Auto"], in_specs=P("d"), out_specs=P("d"))
    assert jax.eval_shape(manual, keys, y).shape == pulled.shape
    seen.update(linear_algebra(meshes["Explicit"]))
    print(json.dumps(seen))


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_disable_most_optimizations", True)
    main()
