"""Jin, Kolda and Ward, "Faster Johnson-Lindenstrauss transforms via Kronecker products".

The paper has plots and no tables, so the reference is the exact mean square of the distortion.
"""

import functools
import itertools
import math
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np

import kfjlt_jax as kf
from bench.papers.study import error_bars, median_seconds, standard_error, trials

SIZES = (100, 300, 600, 1000)
kfjlt = functools.partial(kf.kfjlt, transform="dft")
fjlt = functools.partial(kf.fjlt, transform="dft")


def kurtosis(x):
    """E|y|⁴ / (E|y|²)² for a random entry y of the DFT of x with random signs."""
    energy = np.square(x, dtype=np.float64) / np.sum(np.square(x, dtype=np.float64))
    doubled = np.fft.fft(energy)[2 * np.arange(len(x)) % len(x)]
    return 2 + np.mean(np.abs(doubled) ** 2) - 2 * np.sum(energy**2)


def mean_square(factors, m):
    """E[distortion²] of the KFJLT on a Kronecker vector: m draws without replacement."""
    size = math.prod(map(len, factors))
    return (math.prod(map(kurtosis, factors)) - 1) / m * (size - m) / (size - 1)


def merged(factors, degree):
    """The same Kronecker vector as `degree` longer factors."""
    groups = np.split(np.array(factors), degree)
    return [functools.reduce(np.kron, group) for group in groups]


def distortions(study, maker, factors, m, label):
    shape = tuple(map(len, factors))
    keys = study.keys(1000, label, m)
    return trials(lambda key, x: kf.distortion(maker(key, shape, m), x), keys, kf.Kron(factors))


def draw(axis, curves, title):
    error_bars(axis, curves)
    axis.set(xlabel="rows m", ylabel="distortion", title=title)
    axis.legend(fontsize=8)


def figure_1(study):
    """Time and distortion of the FJLT and the KFJLT on 125 × 125 Kronecker vectors."""
    shape, count = (125, 125), study.pick(1000, 200)
    a, b = np.random.default_rng(1).standard_normal((2, count, 125), np.float32)
    batch, key = jax.device_put(kf.Kron([a, b])), jax.random.key(0)
    makers = {"FJLT": (fjlt, 1), "KFJLT": (kfjlt, 2)}
    curves, times = defaultdict(dict), defaultdict(dict)
    for name, m in study.progress(study.pick(itertools.product(makers, SIZES), [("FJLT", 500)])):
        maker, degree = makers[name]

        def trial(key_and_vector, maker=maker, m=m):
            return kf.distortion(maker(key_and_vector[0], shape, m), key_and_vector[1])

        curves[name][m] = trials(trial, (study.keys(count, name, m), batch))
        exact = np.mean([mean_square(merged(x, degree), m) for x in zip(a, b, strict=True)])
        study.compare(f"{name}, m={m}: mean square", curves[name][m] ** 2, exact)
        embed = jax.jit(lambda key, x, maker=maker, m=m: maker(key, shape, m)(x))
        times[name][m] = 1e3 * median_seconds(embed, key, batch)
    figure, (left, right) = study.panels(1, 2)
    for name, curve in times.items():
        left.semilogy(list(curve), list(curve.values()), "o-", ms=3, label=name)
        study.notes.append(f"{name}, {count} vectors, m={max(curve)}: {curve[max(curve)]:.2f} ms")
    left.set(xlabel="rows m", ylabel="milliseconds", title=f"Embedding {count} vectors")
    draw(right, curves, "125 × 125, normal factors")
    study.save(figure)


def figure_2(study):
    """Degrees 1, 2 and 3 on one product of six vectors of length 4."""
    rng = np.random.default_rng(2)
    vectors = {"uniform": rng.random((6, 4)), "normal": rng.standard_normal((6, 4))}
    curves = {kind: defaultdict(dict) for kind in vectors}
    for degree, m in study.progress(
        itertools.product(study.pick((1, 2, 3), [2]), study.pick(SIZES, [500]))
    ):
        factors = [merged(x, degree) for x in vectors.values()]
        shape, both = tuple(map(len, factors[0])), kf.Kron(list(np.stack(factors, axis=1)))

        def trial(key, x, shape=shape, m=m):
            return kf.distortion(kfjlt(key, shape, m), x)

        results = trials(trial, study.keys(1000, degree, m), both)
        for kind, x, samples in zip(vectors, factors, results.T, strict=True):
            curves[kind][f"degree {degree}"][m] = samples
            label = f"{kind}, degree {degree}, m={m}: mean square"
            study.compare(label, samples**2, mean_square(x, m))
    figure, axes = study.panels(1, 2, sharey=True)
    for axis, kind in zip(axes, vectors, strict=True):
        draw(axis, curves[kind], f"{kind} factors")
    study.save(figure)


def figure_3(study):
    """A Kronecker vector is a harder input than a general one."""
    shapes = study.pick([(64, 64), (16, 16, 16)], [(64, 64)])
    curves = {shape: defaultdict(dict) for shape in shapes}
    for shape, m in study.progress(itertools.product(shapes, study.pick(SIZES, [500]))):

        def trial(key, shape=shape, m=m):
            first, second, third = jax.random.split(key, 3)
            S = kfjlt(first, shape, m)
            kron = kf.Kron(list(jax.random.normal(second, (len(shape), shape[0]))))
            general = jax.random.normal(third, shape)
            return jnp.stack([kf.distortion(S, kron), kf.distortion(S, general)])

        kron, general = trials(trial, study.keys(study.pick(1000, 100), shape, m)).T
        curves[shape]["Kronecker"][m], curves[shape]["general"][m] = kron, general
        label = f"degree {len(shape)}, m={m}: general, against Kronecker"
        study.compare(label, general, kron.mean(), error=standard_error(kron), at_most=True)
    figure, axes = study.panels(1, 2)
    for axis, shape in zip(axes, shapes, strict=False):
        draw(axis, curves[shape], " × ".join(map(str, shape)))
    study.save(figure)


def figure_4(study):
    """Sampling rows of the product beats taking the product of sampled rows."""
    rng = np.random.default_rng(4)
    vectors = {2: list(rng.standard_normal((2, 125))), 3: list(rng.standard_normal((3, 25)))}
    sides = {2: study.pick((10, 17, 24, 32), [17]), 3: study.pick((5, 7, 8, 10), [])}
    curves = {degree: defaultdict(dict) for degree in vectors}
    for degree, side in study.progress((d, side) for d in sides for side in sides[d]):
        factors, m = vectors[degree], side**degree
        before = functools.partial(kf.modewise, kind="dft")
        cases = {
            "sample after": (kfjlt, m, mean_square(factors, m)),
            "sample before": (
                before,
                (side,) * degree,
                math.prod(1 + mean_square([f], side) for f in factors) - 1,
            ),
        }
        for name, (maker, rows, exact) in cases.items():
            samples = curves[degree][name][m] = distortions(study, maker, factors, rows, name)
            study.compare(f"{name}, degree {degree}, m={m}: mean square", samples**2, exact)
    figure, axes = study.panels(1, 2)
    for axis, (degree, factors) in zip(axes, vectors.items(), strict=True):
        if curves[degree]:
            draw(axis, curves[degree], " × ".join(str(len(f)) for f in factors))
    study.save(figure)
