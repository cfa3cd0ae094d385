"""How often `tucker` ends over 1% above converged HOOI, where directions at the rank nearly tie."""

import itertools

import jax.numpy as jnp
import numpy as np
from tensorly.decomposition import tucker as tensorly_tucker
from tensorly.tenalg import multi_mode_dot

from bench.tucker import ours, true_error
from bench.workloads import planted, spikes

SHAPES, RANKS, KEYS, SWEEPS = [(46, 49, 53), (21, 22, 23, 26)], [2, 5, 7], 30, 100
SEED = 11  # the solver was developed on other draws


def equal_components(shape, rank):
    for count, cosine in itertools.product([rank + 1, rank + 3, 2 * rank + 4], [0.05, 0.4, 0.7]):
        yield planted(shape, count, cosine, 0.05, SEED)


def flat_spectrum(shape, rank):
    rng = np.random.default_rng(SEED)
    for width in (rank + 2, 2 * rank + 2):
        bases = [np.linalg.qr(rng.standard_normal((n, width)))[0] for n in shape]
        yield np.float32(multi_mode_dot(rng.standard_normal([width] * len(shape)), bases))


def lone_entries(shape, _rank):
    for decay in (0.9, 0.97):
        yield spikes(shape, decay, SEED)[0]


def excesses(X, ranks, keys):
    """Our errors and TensorLy's with no options, in units of its own after many more sweeps."""
    data, default = jnp.asarray(X), tensorly_tucker(X, ranks)
    theirs = true_error(X, *default)
    reference = true_error(X, *tensorly_tucker(X, ranks, init=default, n_iter_max=SWEEPS, tol=0))
    errors = [true_error(X, *ours(data, ranks, seed).tucker) for seed in range(keys)]
    return {"ours": np.divide(errors, reference).tolist(), "TensorLy": [theirs / reference]}


def run(quick):
    if quick:
        return {"toy": [excesses(planted((20, 20, 20), 3, 0.4, 0.05), (2, 2, 2), 2)]}
    return {
        family.__name__: [
            excesses(X, (rank,) * len(shape), KEYS)
            for shape, rank in itertools.product(SHAPES, RANKS)
            for X in family(shape, rank)
        ]
        for family in (equal_components, flat_spectrum, lone_entries)
    }


def report(results):
    for (name, cases), who in itertools.product(results.items(), ["ours", "TensorLy"]):
        ratios = np.concatenate([case[who] for case in cases])
        print(
            f"{name}, {len(cases)} tensors, {who}: {(ratios > 1.01).sum()} of {ratios.size} fits "
            f"over 1%, the worst {ratios.max():.4f}"
        )
