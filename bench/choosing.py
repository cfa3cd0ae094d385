"""Cost, memory and distortion of every sketch: `python -m bench.choosing [part ...]`."""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np

import kfjlt_jax as kf
from bench.papers.study import Study, median_seconds, trials
from bench.timing import measure


def modewise(key, shape, m):
    return kf.modewise(key, shape, (round(m ** (1 / len(shape))),) * len(shape))


MAKERS = {
    "kfjlt": kf.kfjlt,
    "kfjlt, hadamard": functools.partial(kf.kfjlt, transform="hadamard"),
    "kfjlt_tree": kf.kfjlt_tree,
    "trp": kf.trp,
    "trp, repeats=5": functools.partial(kf.trp, repeats=5),
    "tensor_sketch": kf.tensor_sketch,
    "modewise": modewise,
    "fjlt": kf.fjlt,
    "count_sketch": kf.count_sketch,
    "random_projection": kf.random_projection,
}


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def cost(study):
    """Time from key to result, and scratch memory, at shape (64, 64, 64) and m = 512."""
    shape, key = (64, 64, 64), jax.random.key(0)
    inputs = jax.device_put([kf.Kron(list(normal(3, 256, 64))), normal(*shape)])
    print_row("sketch", "256 Kron: ms", "MiB", "one dense tensor: ms", "MiB")
    for name, maker in study.progress(MAKERS.items()):
        cells = []
        for x in inputs:
            apply = jax.jit(lambda key, x, maker=maker: maker(key, shape, 512)(x))
            program = apply.lower(key, x).compile()
            scratch = program.memory_analysis().temp_size_in_bytes / 2**20
            cells += [f"{1e3 * median_seconds(program, key, x, repeats=3):.3g}", f"{scratch:.3g}"]
        print_row(name, *cells)


def trials_of(study, name, shape, m, inputs, count=1000):
    """Distortions with axes (key, vector), over each of `inputs` in turn."""

    def trial(key, inputs):
        S = MAKERS[name](key, shape, m)
        return jax.numpy.concatenate([kf.distortion(S, x) for x in inputs])

    return trials(trial, study.keys(count, name, shape), inputs, batch=10)


def distortion(study):
    """The 95th percentile and the worst of 1000 keys, at shape (16, 16, 16) and m = 512."""
    shape, factors = (16, 16, 16), normal(3, 16)
    two_entries = np.zeros((1, 4096), np.float32)
    two_entries[0, [0, 273]] = 1
    kron = np.stack([factors, np.ones_like(factors), factors * (np.arange(16) % 6 == 0)], axis=1)
    inputs = [normal(1, 4096), kf.Kron(list(kron)), two_entries]
    print_row("sketch", "dense normal", "normal Kron", "constant", "sparse Kron", "two entries")
    for name in study.progress(MAKERS):
        values = trials_of(study, name, shape, 512, inputs).T
        print_row(name, *(f"{np.quantile(v, 0.95):.2f} ({v.max():.2f})" for v in values))


def order(study):
    """The median and the 95th percentile as the order grows, for modes of size 16 and m = 1024."""
    orders, names = (3, 4, 6, 8, 16, 32), ("kfjlt_tree", "kfjlt", "tensor_sketch", "trp")
    figure, axes = study.panels(1, 2, sharey=True)
    print_row("sketch", "factors", *(f"d = {d}" for d in orders))
    for name in study.progress(names):
        levels = []
        for d in orders:
            peaked = np.eye(16, dtype=np.float32)[0] + 0.05 * normal(d, 16)
            x = kf.Kron(list(np.stack([normal(d, 16), peaked], axis=1)))
            values = trials_of(study, name, (16,) * d, 1024, [x], count=400)
            levels.append(np.quantile(values, [0.5, 0.95], axis=0))
        for axis, kind, (medians, tails) in zip(
            axes, ("normal", "peaked"), np.transpose(levels), strict=True
        ):
            print_row(name, kind, *map("{:.2f} ({:.2f})".format, medians, tails))
            axis.loglog(orders, medians, "o-", ms=3, label=name)
            axis.set(xlabel="order d", title=f"{kind} factors")
            axis.set_xticks(orders, map(str, orders))
            axis.set_xticks([], minor=True)
    axes[0].set(ylabel="median distortion")
    axes[0].legend(fontsize=8)
    study.save(figure)


def order_cost(study):
    """The first call and later ones, on 256 Kronecker vectors with modes of 16 and m = 1024."""
    orders, key = (4, 8, 16, 32, 40), jax.random.key(0)
    print_row("sketch", *(f"d = {d}" for d in orders))
    for name in study.progress(("kfjlt_tree", "kfjlt")):
        cells = []
        for d in orders:
            x = jax.device_put(kf.Kron(list(normal(d, 256, 16) / 4)))
            spent = measure(functools.partial(MAKERS[name](key, (16,) * d, 1024), x), seconds=0.2)
            cells.append(f"{spent['compile_seconds']:.1f} s, {1e3 * spent['seconds']:.2g} ms")
        print_row(name, *cells)


def sizes(study):
    """Calibrated sizes for one normal Kron of shape (32, 32, 32), checked on fresh keys."""
    shape, aim = (32, 32, 32), {"eps": 0.25, "delta": 0.05}
    x = kf.Kron(list(normal(3, 1, 32)))
    print_row("sketch", "rows", "failures on 4000 fresh keys")
    for name in study.progress(("kfjlt", "kfjlt_tree", "trp", "tensor_sketch")):
        m = kf.calibrate(jax.random.key(0), MAKERS[name], x, **aim)
        print_row(name, m, f"{np.mean(trials_of(study, name, shape, m, [x], 4000) > 0.25):.1%}")
    print_row("bounds.gaussian", kf.bounds.gaussian(**aim), "")
    print_row("bounds.fjlt", kf.bounds.fjlt(shape, **aim), "")
    print_row("bounds.kfjlt_subspace", kf.bounds.kfjlt_subspace(shape, 1, **aim), "")


def main():
    parts = {part.__name__: part for part in (cost, distortion, order, order_cost, sizes)}
    parser = argparse.ArgumentParser(prog="python -m bench.choosing", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--out", type=Path, default=Path("bench/results"), help="for the figure")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; try {', '.join(parts)}")
    for name in options.parts or parts:
        print(f"\n{parts[name].__doc__}\n")
        parts[name](Study(f"choosing-{name}", quick=False, folder=options.out))


if __name__ == "__main__":
    main()
