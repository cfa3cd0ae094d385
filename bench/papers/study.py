"""What every experiment shares: batched trials, comparisons with references, and figures."""

import dataclasses
import math
import time
import zlib
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from tqdm import tqdm

# A normal estimate misses by 4.5 standard errors with probability 7e-6. Skewed ones do so more
# often, and the keys are fixed, so a miss on one machine is a miss on all.
STANDARD_ERRORS = 4.5


def trials(trial, cases, *data, batch=100):
    """`trial(case, *data)` for every case in one compiled call, `batch` at a time under `vmap`.

    `cases` is an array of keys, or a tuple that pairs each key with its own input.
    """
    # A batch that divides the count leaves no remainder to compile a second program for.
    batch = math.gcd(batch, len(jax.tree.leaves(cases)[0]))

    def run(cases, *data):
        return jax.lax.map(lambda case: trial(case, *data), cases, batch_size=batch)

    return np.asarray(jax.jit(run)(cases, *data), np.float64)


def standard_error(samples):
    return np.std(samples, ddof=1) / np.sqrt(len(samples))


def median_seconds(function, *arguments, repeats=5):
    """The time of a call once it is compiled."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds[1:]))


class Check(NamedTuple):
    label: str
    ours: float
    reference: float
    tolerance: float
    at_most: bool = False  # the reference is an upper limit, not a value

    @property
    def met(self):
        gap = self.ours - self.reference
        return bool((gap if self.at_most else abs(gap)) <= self.tolerance)

    def __str__(self):
        reference = f"{'≤ ' * self.at_most}{self.reference:.4g}"
        verdict = "ok" if self.met else "MISSED"
        return (
            f"  {self.label:<62}{self.ours:>10.4g}{reference:>11}{self.tolerance:>10.2g}  {verdict}"
        )


@dataclasses.dataclass
class Study:
    """One experiment's settings and results."""

    name: str
    quick: bool
    folder: Path
    checks: list = dataclasses.field(default_factory=list)
    notes: list = dataclasses.field(default_factory=list)

    def pick(self, full, quick):
        return quick if self.quick else full

    def keys(self, count, *labels):
        """Keys that depend only on the experiment and on `labels`."""
        seed = zlib.crc32(repr((self.name, labels)).encode()) >> 1
        return jax.random.split(jax.random.key(seed), count)

    def progress(self, cases):
        return tqdm(list(cases), desc=self.name, leave=False, disable=None)

    def compare(self, label, samples, reference, *, error=0.0, slack=0.0, at_most=False):
        """Check a mean of independent samples against a reference of standard error `error`."""
        tolerance = STANDARD_ERRORS * np.hypot(standard_error(samples), error) + slack
        self.checks.append(Check(label, np.mean(samples), reference, tolerance, at_most))

    def report(self):
        heading = f"{self.name:<64}{'ours':>10}{'reference':>11}{'allowed':>10}"
        return "\n".join([heading, *map(str, self.checks), *(f"  {n}" for n in self.notes), ""])

    def panels(self, rows, columns, **options):
        figure = Figure((3.4 * columns, 2.7 * rows), dpi=90, layout="constrained")
        return figure, figure.subplots(rows, columns, **options)

    def save(self, figure):
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{self.name}.png"
        figure.savefig(path)
        # A palette makes the file a third of the size.
        with Image.open(path) as image:
            small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        small.save(path, optimize=True)


def error_bars(axis, curves, spread=np.std):
    """Draw `{label: {x: samples}}` as means with bars, set slightly apart to keep them visible."""
    for index, (label, curve) in enumerate(curves.items()):
        x = np.array(list(curve), float)
        means, bars = ([f(samples) for samples in curve.values()] for f in (np.mean, spread))
        axis.errorbar(x + index * np.ptp(x) / 80, means, bars, fmt="o-", ms=3, lw=1, label=label)
