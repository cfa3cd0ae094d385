"""Each example's gradient of distilgpt2, sketched, formed, and projected as in LoGra.

The projection is for matrices, so it gets the linear layers alone, as it does in LoGra.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

import kfjlt_jax as kf
from bench import gpt2
from bench.timing import timed


def two_sided(key, gradient, m):
    """The sum of the matrices, each between two Gaussian ones of √m rows."""
    total, side = 0, math.isqrt(m)
    for number, cp in enumerate(gradient.values()):
        keys = jax.random.split(jax.random.fold_in(key, number))
        a, b = (
            jax.random.normal(k, (side, len(f))) @ f for k, f in zip(keys, cp.factors, strict=True)
        )
        total += (a * cp.weights) @ b.T / side
    return total.ravel()


def inner_products(leaf):
    """Of every two examples, in NumPy."""
    if not isinstance(leaf, kf.CP):
        return np.float64(leaf.reshape(len(leaf), -1) @ leaf.reshape(len(leaf), -1).T)
    weights, (a, b) = leaf
    rows = [own.mT.reshape(weights.size, -1) for own in (a * weights[:, None], b)]
    return (
        np.float64(math.prod(own @ own.T for own in rows)).reshape(*weights.shape * 2).sum((1, 3))
    )


def cosine_error(features, exact):
    norms = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    return np.sqrt(np.mean(((np.float64(features) @ np.float64(features).T - exact) / norms) ** 2))


def calls(m):
    """Each takes a key, the parameters to differentiate by, the others, and a batch."""

    def loss(params, rest, ids):
        return gpt2.loss(params | rest, ids)

    def of_each(sketch, grad, mapping):
        def call(key, params, rest, batch):
            return mapping(lambda ids: sketch(key, params, grad(loss)(params, rest, ids)), batch)

        return call

    def ours(key, params, gradient):
        return kf.pytree_sketch(key, params, m)(gradient)

    def together(f, batch):
        return jax.vmap(f)(batch)

    def of_the_batch(key, params, rest, batch):
        return jax.grad(lambda p: together(lambda ids: loss(p, rest, ids), batch).mean())(params)

    def norm(key, params, gradient):
        return sum(jnp.sum(own**2) for own in gradient.values())

    return {
        "one gradient of the batch": of_the_batch,
        "factored_grad, pytree_sketch": of_each(ours, kf.factored_grad, together),
        "grad of each, pytree_sketch": of_each(ours, jax.grad, jax.lax.map),
        "grad of each, only its norm": of_each(norm, jax.grad, jax.lax.map),
        "factored_grad, two-sided": of_each(
            lambda key, _, gradient: two_sided(key, gradient, m), kf.factored_grad, together
        ),
    }


def compiled(call, *arguments):
    return jax.jit(call).lower(*arguments).compile()


def run(quick):
    everything, batch = jax.device_put(gpt2.toy(2, 4) if quick else gpt2.pretrained(24, 32))
    m, keys = 64 if quick else 4096, jax.random.split(jax.random.key(0), 3)
    gradients = jax.jit(jax.vmap(kf.factored_grad(gpt2.loss), (None, 0)))(everything, batch)
    products = {name: inner_products(own) for name, own in jax.device_get(gradients).items()}
    del gradients
    linear = [name for name, own in everything.items() if name.startswith("h.") and own.ndim == 2]
    rows = []
    for part, names in {"linear layers": linear, "whole model": list(everything)}.items():
        params = {name: everything[name] for name in names}
        rest = {name: own for name, own in everything.items() if name not in params}
        exact = sum(products[name] for name in names)
        cosines = exact / np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
        for name, call in calls(m).items():
            if "two-sided" in name and names is not linear:
                continue
            arguments = params, rest, batch
            compiling, program = timed(functools.partial(compiled, call, keys[0], *arguments))
            runs = [timed(functools.partial(program, key, *arguments)) for key in keys]
            sketched = getattr(runs[0][1], "ndim", 0) == 2
            errors = [cosine_error(y, exact) if sketched else math.nan for _, y in runs]
            row = {"part": part, "call": name, "compile": compiling}
            row["seconds"] = np.median([seconds for seconds, _ in runs])
            row["scratch"] = program.memory_analysis().temp_size_in_bytes / 1e9
            row["error"] = np.sqrt(np.mean(np.square(errors)))
            rows.append(row | {"gaussian": np.sqrt(np.mean(1 + cosines**2) / m)})
            del runs
    return rows


def report(rows):
    print("\nEach example's gradient: seconds, compiling, scratch, and the error in cosines")
    line = "{part:14}{call:30}{seconds:7.2f} s{compile:6.1f} s{scratch:6.2f} GB{error:8.4f}"
    for row in rows:
        print((line + "  (a Gaussian sketch's: {gaussian:.4f})").format(**row))
