"""Iwen, Needell, Rebrova and Zare, "Lower memory oblivious (tensor) subspace embeddings".

Their MRI scans are not public, so the Indian Pines image takes their place.
"""

import itertools
import math
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
from tensorly.decomposition import parafac

import kfjlt_jax as kf
from bench.papers.study import error_bars, standard_error, trials
from bench.workloads import khatri_rao, pines, true_error

KINDS = {"Gaussian": "gaussian", "fast": "dft"}


def compressed(shape, ratio):
    return tuple(math.ceil(round(ratio * n, 9)) for n in shape)


def cp_norm(factors):
    gram = math.prod(jnp.matmul(f.conj().T, f, precision="highest") for f in factors)
    return jnp.sqrt(gram.sum().real)


def random_factors():
    """Ten Gaussian and ten coherent tensors of rank 10, with axes (source, tensor, mode, ...)."""
    normal = np.random.default_rng(0).standard_normal((2, 10, 4, 100, 10), np.float32)
    factors = np.stack([normal[0], 1 + math.sqrt(0.1) * normal[1]])
    return factors / np.linalg.norm(factors, axis=3, keepdims=True)


def relative_norms(study, kind, ratio, image):
    """‖S(X)‖/‖X‖ for each source of data, with axes (key, tensor)."""

    def structured(key, factors):
        S = kf.modewise(key, (100,) * 4, compressed((100,) * 4, ratio), kind=kind)

        def one(f):
            return cp_norm(S(kf.CP(None, list(f))).factors) / cp_norm(f)

        return jax.vmap(jax.vmap(one))(factors)

    def dense(key, X):
        S = kf.modewise(key, X.shape, compressed(X.shape, ratio), kind=kind)
        return jnp.linalg.norm(S(X)) / jnp.linalg.norm(X)

    random = trials(structured, study.keys(study.pick(1000, 200), kind, ratio), random_factors())
    results = {"Gaussian data": random[:, 0], "coherent data": random[:, 1]}
    if not study.quick:
        results["Indian Pines"] = trials(dense, study.keys(50, ratio, kind), image, batch=2)[
            :, None
        ]
    return results


def norms(study):
    """Figures 1 and 2: the norm that is left after every mode is compressed."""
    image, curves = pines(), defaultdict(lambda: defaultdict(dict))
    ratios = study.pick((0.03, 0.1, 0.2, 0.3), [0.2])
    for name, ratio in study.progress(itertools.product(study.pick(KINDS, ["fast"]), ratios)):
        for source, values in relative_norms(study, KINDS[name], ratio, image).items():
            curves[source][name][ratio] = values.mean(axis=1)
            study.compare(f"{source}, {name}, ratio {ratio}: mean square", (values**2).mean(1), 1)
    figure, axes = study.panels(1, 3, sharey=True)
    for axis, (source, curve) in zip(axes, curves.items(), strict=False):
        error_bars(axis, curve, spread=lambda values: 1.96 * standard_error(values))
        axis.axhline(1, color="grey", lw=0.5)
        axis.set(xlabel="compression of each mode", title=source)
    axes[0].set(ylabel="mean relative norm")
    axes[0].legend(fontsize=8)
    study.save(figure)


def numpy_weight_norms(X, factors, sizes, count):
    """The Gaussian experiment again in NumPy alone, as its reference."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        maps = [rng.standard_normal(s, np.float32) for s in zip(sizes, X.shape, strict=True)]
        small = X
        for matrix in maps:
            small = np.tensordot(small, matrix, (0, 1))
        design = khatri_rao([np.float64(a @ f) for a, f in zip(maps, factors, strict=True)])
        yield np.linalg.norm(np.linalg.lstsq(design, small.ravel())[0]) / math.sqrt(design.shape[1])


def fitted_factors(image, rank):
    """With the scale in the factors, as in the paper, the exact weights are all 1."""
    model = parafac(np.float64(image), rank, 15, init="random", tol=0, random_state=0)
    return [np.float32(f) for f in model.factors]


def weights(study):
    """Figures 3 and 4: a CP model's weights, refitted from a compressed tensor."""
    image = np.ascontiguousarray(pines()[(slice(None, None, study.pick(1, 3)),) * 3])
    ranks, ratios = study.pick(((40, 75, 110), (0.03, 0.06, 0.1)), ([5], [0.1]))
    models = [fitted_factors(image, rank) for rank in ranks]
    # Zero columns get zero weights, so padding lets all ranks share one sketch of the image.
    padded = [[np.pad(f, [(0, 0), (0, max(ranks) - f.shape[1])]) for f in m] for m in models]
    stacked = kf.KhatriRao([np.stack(mode) for mode in zip(*padded, strict=True)])
    results = defaultdict(dict)
    for name, ratio in study.progress(itertools.product(study.pick(KINDS, ["Gaussian"]), ratios)):

        def trial(key, models, X, ratio=ratio, kind=KINDS[name]):
            S = kf.modewise(key, X.shape, compressed(X.shape, ratio), kind=kind)
            return jax.vmap(lambda A: jnp.linalg.norm(kf.lstsq(S, A, X)))(models)

        lengths = trials(trial, study.keys(12, name, ratio), stacked, image, batch=2)
        results[name][ratio] = lengths / np.sqrt(ranks)

    figure, axes = study.panels(1, 3, sharey=True)
    for index, (rank, factors) in enumerate(zip(ranks, models, strict=True)):
        curves = {name: {c: v[:, index] for c, v in r.items()} for name, r in results.items()}
        ours = curves["Gaussian"][ratios[0]]
        peer = list(numpy_weight_norms(image, factors, compressed(image.shape, ratios[0]), 12))
        label = f"rank {rank}, ratio {ratios[0]}: relative norm, against NumPy"
        study.compare(label, ours, np.mean(peer), error=standard_error(peer))
        error_bars(axes[index], curves)
        axes[index].axhline(1, color="grey", lw=0.5)
        title = f"rank {rank}, CP error {true_error(image, None, factors):.3f}"
        axes[index].set(xlabel="compression of each mode", title=title)
    axes[0].set(ylabel="relative norm of the weights")
    axes[0].legend(fontsize=8)
    study.save(figure)
