"""Times the sketches beside NumPy, SciPy and fht_cpu: `python -m bench.sketches [--quick]`.

Each time is the median of several calls from key to result, in float32. The peers use every core.
"""

import argparse
import functools
import math
import operator
import statistics
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import kfjlt_jax as kf
from bench.timing import measure
from kfjlt_jax._jax.cpu import in_cache
from kfjlt_jax.transforms.fast import hadamard

# (shape, batch, m)
BATCHES = [((125, 125), 1000, 1000), ((128,) * 3, 4096, 1024), ((1024,) * 3, 1024, 4096)]
QUICK_BATCHES = [((25, 25), 100, 100)]


def random_factors(shape, batch, columns=False):
    """Vectors `(batch, n)`, or with `columns` matrices `(n, batch)`. Both are in C order."""
    rng = np.random.default_rng(0)
    return [rng.standard_normal((n, batch) if columns else (batch, n), np.float32) for n in shape]


def numpy_draw(shape, m):
    rng = np.random.default_rng(1)
    signs = [rng.choice(np.float32([-1, 1]), n) for n in shape]
    return signs, np.unravel_index(rng.choice(math.prod(shape), m, replace=False), shape)


def numpy_kfjlt(factors, m, transform, signs, rows, columns=False):
    """The KFJLT of Kronecker vectors in their own layout, with no copy that can be avoided."""
    mix, axis = scipy.fft.fft if transform == "dft" else scipy.fft.dct, 0 if columns else -1
    result = None
    for f, s, i in zip(factors, signs, rows, strict=True):
        scaled = s * np.float32(math.sqrt(len(s)) * m ** (-0.5 / len(factors)))
        signed = f * (scaled[:, None] if columns else scaled)
        mixed = mix(signed, axis=axis, norm="ortho", overwrite_x=True, workers=-1)
        sampled = np.take(mixed, i, axis=axis, mode="clip")
        result = sampled if result is None else np.multiply(result, sampled, out=result)
    return result


def numpy_sketch(factors, m, transform, columns=False):
    shape = [f.shape[0 if columns else -1] for f in factors]
    return numpy_kfjlt(factors, m, transform, *numpy_draw(shape, m), columns)


def numpy_formed(factors, m, transform):
    """Form each Kronecker product, then apply an FJLT to it."""
    product = functools.reduce(
        lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), factors
    )
    return numpy_sketch([product], m, transform)


def time_sketch(shape, batch, m, seconds, columns=False, **options):
    key, factors = jax.random.key(0), list(map(jnp.asarray, random_factors(shape, batch, columns)))
    x, apply = (
        (kf.KhatriRao(factors), operator.matmul) if columns else (kf.Kron(factors), operator.call)
    )
    return measure(lambda: apply(kf.kfjlt(key, shape, m, **options), x), seconds)


def beside(ours, peer, seconds):
    peer_seconds = measure(peer, seconds)["seconds"]
    return {**ours, "peer_seconds": peer_seconds, "speedup": peer_seconds / ours["seconds"]}


def compare_batches(cases, seconds, columns=False):
    rows = []
    for shape, batch, m in cases:
        for transform in ("dft", "dct"):
            ours = time_sketch(shape, batch, m, seconds, columns, transform=transform)
            factors = random_factors(shape, batch, columns)
            peer = functools.partial(numpy_sketch, factors, m, transform, columns)
            case = {"shape": list(shape), "batch": batch, "m": m, "transform": transform}
            rows.append(case | beside(ours, peer, seconds))
    return rows


def compare_formed(rows, seconds):
    """The first shape's sketches beside forming the product for the same transform."""
    results = []
    for row in rows[:2]:
        factors = random_factors(row["shape"], row["batch"])
        peer = functools.partial(numpy_formed, factors, row["m"], row["transform"])
        results.append(beside(row, peer, seconds))
    return results


def compare_hadamard(n, batch, seconds):
    """The bare transform into a new array, or None where fht_cpu is not installed."""
    try:
        import fht_cpu
    except ImportError:
        return None
    (x,) = random_factors((n,), batch)
    transform = jax.jit(functools.partial(in_cache, hadamard))
    ours = measure(functools.partial(transform, jnp.asarray(x)), seconds)
    case = {"shape": [n], "batch": batch, "m": n, "transform": "hadamard"}
    return case | beside(ours, lambda: fht_cpu.fht(x, inplace=False), seconds)


def measure_growth(base, factors, seconds):
    """The default KFJLT's time as each size alone is multiplied by `factors`."""

    @functools.cache
    def timed(length, order, rows, batch):
        return time_sketch((length,) * order, batch, rows, seconds)

    growth = {}
    for name, size in base.items():
        points = [{"size": size * k} | timed(**(base | {name: size * k})) for k in factors]
        growth[name] = {"points": points, "ratio": points[-1]["seconds"] / points[0]["seconds"]}
    return growth


def run(quick: bool) -> dict:
    """All timings, compile times and ratios. `quick` uses toy sizes, to check that it runs."""
    seconds = 0.01 if quick else 0.3
    cases = QUICK_BATCHES if quick else BATCHES
    batches, columns = (compare_batches(cases, seconds, flag) for flag in (False, True))
    base = {"length": 128, "order": 3, "rows": 512, "batch": 512}
    if quick:
        base = {"length": 16, "order": 1, "rows": 1, "batch": 16}
    return {
        "batches": batches,
        "geometric_mean_speedup": statistics.geometric_mean(r["speedup"] for r in batches),
        "smallest_speedup": min(r["speedup"] for r in batches),
        "khatri_rao": columns,
        "khatri_rao_speedup": statistics.geometric_mean(r["speedup"] for r in columns),
        "khatri_rao_over_kron": statistics.geometric_mean(
            a["seconds"] / b["seconds"] for a, b in zip(columns, batches, strict=True)
        ),
        "formed_product": compare_formed(batches, seconds),
        "hadamard": compare_hadamard(1024, 64 if quick else 4096, seconds),
        "growth_base": base,
        "growth": measure_growth(base, (1, 10) if quick else (1, 3, 10), seconds),
    }


def print_table(title, rows):
    print(f"\n{title}")
    print(f"{'shape, batch, m':34}{'transform':10}{'ours ms':>9}{'peer ms':>9}", end="")
    print(f"{'speedup':>9}{'compile s':>11}")
    for r in rows:
        case = f"{tuple(r['shape'])}, {r['batch']}, {r['m']}"
        times = f"{r['seconds'] * 1e3:9.2f}{r['peer_seconds'] * 1e3:9.2f}"
        print(
            f"{case:34}{r['transform']:10}{times}{r['speedup']:8.2f}×{r['compile_seconds']:11.2f}"
        )


def report(results) -> None:
    """Print the results of `run` as tables."""
    print_table("The KFJLT beside the same operator in NumPy and SciPy", results["batches"])
    print(f"Geometric mean {results['geometric_mean_speedup']:.2f}×")
    print_table("S @ KhatriRao beside NumPy and SciPy in the same layout", results["khatri_rao"])
    print(
        f"Geometric mean {results['khatri_rao_speedup']:.2f}×, "
        f"in {results['khatri_rao_over_kron']:.2f} of the time of S(Kron)"
    )
    print_table("Beside forming the product and applying an FJLT", results["formed_product"])
    if results["hadamard"] is None:
        print("\nThe Hadamard transform was not compared: fht_cpu is not installed.")
    else:
        print_table("The Hadamard transform beside fht_cpu", [results["hadamard"]])
    print(f"\nTime at ten times one size, from {results['growth_base']}")
    for name, growth in results["growth"].items():
        first, last = (growth["points"][k]["seconds"] * 1e3 for k in (0, -1))
        print(f"{name:8}{first:8.2f} ms to {last:8.2f} ms{growth['ratio']:7.1f}×")


def plot(results, directory) -> None:
    """Draw sketch time against size in `directory`/sketch_time.png."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.2), layout="constrained")
    panels = figure.subplots(1, len(results["growth"]), sharey=True)
    for panel, (name, growth) in zip(panels, results["growth"].items(), strict=True):
        sizes = np.array([p["size"] for p in growth["points"]])
        times = np.array([p["seconds"] * 1e3 for p in growth["points"]])
        panel.loglog(sizes, times, "o-", label="measured")
        panel.loglog(sizes, times[0] * sizes / sizes[0], ":", color="grey", label="linear growth")
        panel.set_xticks(sizes, [str(size) for size in sizes])
        panel.set_xticks([], minor=True)
        panel.set_xlabel("mode length" if name == "length" else name)
    panels[0].set_ylabel("milliseconds")
    panels[0].legend()
    figure.suptitle("KFJLT of a batch of Kronecker vectors, from key to result")
    Path(directory).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(directory) / "sketch_time.png", dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="toy sizes, to check that it runs")
    parser.add_argument("--plots", type=Path, help="a directory to draw the plot in")
    arguments = parser.parse_args()
    measured = run(arguments.quick)
    report(measured)
    if arguments.plots:
        plot(measured, arguments.plots)
