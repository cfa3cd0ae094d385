"""Malik and Becker, "Guarantees for the Kronecker fast Johnson-Lindenstrauss transform".

Five sketches keep the distance between two Kronecker vectors of shape (16, 16, 16).
"""

import itertools
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np

import kfjlt_jax as kf
from bench.papers.study import STANDARD_ERRORS, trials

SHAPE = (16, 16, 16)
KINDS = ("normal", "three nonzeros", "one nonzero")
SKETCHES = {
    "Gaussian": lambda key, pair, m: kf.random_projection(key, SHAPE, m),
    "KFJLT": lambda key, pair, m: kf.kfjlt(key, SHAPE, m, transform="hadamard"),
    "TRP": lambda key, pair, m: kf.trp(key, SHAPE, m),
    "TensorSketch": lambda key, pair, m: kf.tensor_sketch(key, SHAPE, m),
    "Sampling": kf.leverage_sampling,
}

# The paper has no table. These means, one for each kind, are from an independent NumPy program.
# They stay text because their last digit sets the rounding error.
REFERENCE_TRIALS = 3000
REFERENCE = {
    ("Gaussian", 100): ("0.058", "0.057", "0.056"),
    ("Gaussian", 1000): ("0.018", "0.018", "0.018"),
    ("KFJLT", 100): ("0.127", "0.080", "0.039"),
    ("KFJLT", 1000): ("0.036", "0.022", "0.011"),
    ("TRP", 100): ("0.143", "0.159", "0.144"),
    ("TRP", 1000): ("0.049", "0.054", "0.046"),
    ("TensorSketch", 100): ("0.102", "0.055", "0.008"),
    ("TensorSketch", 1000): ("0.032", "0.008", "0.0006"),
}


def random_pairs(rng, count):
    """Factors with axes (pair, kind, mode, entry, which of the two vectors)."""
    shape = (count, len(SHAPE), SHAPE[0], 2)
    place = rng.random(shape).argsort(axis=2)
    normal = rng.standard_normal(shape)
    return np.stack([normal, 100 * normal * (place < 3), 100.0 * (place < 1)], 1, dtype=np.float32)


def distance_errors(study, name, m):
    """|‖S(x − y)‖/‖x − y‖ − 1| with axes (key, pair, kind)."""
    # Drawing a dense Gaussian matrix is what takes the time, so each one serves ten pairs.
    dense = name == "Gaussian"
    count, shared = (100, 10) if dense else (1000, 1)
    pairs = random_pairs(np.random.default_rng([m, *name.encode()]), count * shared)

    def error(key, factors):
        pair = kf.KhatriRao(list(factors))
        sketched, exact = SKETCHES[name](key, pair, m) @ pair, pair.to_dense()
        return jnp.abs(jnp.linalg.norm(jnp.diff(sketched)) / jnp.linalg.norm(jnp.diff(exact)) - 1)

    def trial(key_and_pairs):
        key, pairs = key_and_pairs
        return jax.vmap(jax.vmap(lambda factors: error(key, factors)))(pairs)

    cases = (study.keys(count, name, m), pairs.reshape(count, shared, *pairs.shape[1:]))
    return trials(trial, cases, batch=5 if dense else 100)


def compare(study, name, m, errors):
    for index, text in enumerate(REFERENCE.get((name, m), ())):
        samples = errors[..., index]
        # Two one-hot vectors are sometimes equal, and have no distance to keep.
        means = np.nanmean(samples[np.isfinite(samples).any(axis=1)], axis=1)
        slack = 0.5 * 10.0 ** -len(text.partition(".")[2])
        if name == "TensorSketch" and index:
            # The error comes from rare collisions, of size up to 1, which a sample may not hold.
            slack += STANDARD_ERRORS / len(means)
        error = np.nanstd(samples) / np.sqrt(REFERENCE_TRIALS)
        study.compare(
            f"{name}, {KINDS[index]}, m={m}", means, float(text), error=error, slack=slack
        )


def five_sketches(study):
    """Figures 1 to 3: the mean, standard deviation and maximum of the error in a distance."""
    sizes = study.pick((100, 200, 400, 700, 1000), [100])
    names = study.pick(SKETCHES, ["KFJLT", "TRP", "TensorSketch"])
    errors = defaultdict(list)
    for name, m in study.progress(itertools.product(names, sizes)):
        errors[name].append(distance_errors(study, name, m))
        compare(study, name, m, errors[name][-1])
    figure, axes = study.panels(3, 3, sharex=True)
    statistics = {"mean": np.nanmean, "standard deviation": np.nanstd, "maximum": np.nanmax}
    for row, kind in enumerate(KINDS):
        for axis, (title, statistic) in zip(axes[row], statistics.items(), strict=True):
            for name, values in errors.items():
                curve = statistic(np.array(values)[..., row], axis=(1, 2))
                axis.plot(sizes, curve, "o-", ms=3, lw=1, label=name)
            axis.set(title=f"{kind}: {title}", ylim=(0, None), xlabel="rows m" * (row == 2))
            axis.title.set_fontsize(10)
    axes[0, 0].legend(fontsize=8)
    study.save(figure)
