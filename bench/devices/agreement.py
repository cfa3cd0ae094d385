"""Whether each family of call gives on the default device what it gives on a CPU."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
from tqdm.auto import tqdm

from bench.devices.calls import CALLS
from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.cpu import as_accelerator


def results(name):
    function, data, _, traced = CALLS[name]
    found = (Quick(function) if traced else function)(jax.random.key(0), *data())
    return [np.asarray(x) for x in jax.tree.leaves(found)]


def only_the_cpu():
    jax.config.update("jax_platforms", "cpu")


def difference(found, expected):
    """The largest relative difference of two lists of arrays, or NaN if one holds any."""
    pairs = zip(found, expected, strict=True)
    return float(np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs]))


def run(names):
    """Each call's difference or its error. A CPU is compared with the accelerators' branches."""
    cores, spawn = os.cpu_count() or 1, multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(max(cores // 4, 1), spawn, only_the_cpu) as cpu,
        ThreadPoolExecutor(max(cores - 1, 1)) as threads,  # nearly all of the time is compiling
    ):
        expected = {name: cpu.submit(results, name) for name in names}

        def compared(name):
            try:
                with as_accelerator(jax.default_backend() == "cpu"):
                    return difference(results(name), expected[name].result())
            except Exception as error:
                return f"{type(error).__name__}: {error}"

        found = tqdm(threads.map(compared, names), "Comparing", len(names), disable=None)
        return dict(zip(names, found, strict=True))


def agrees(name, outcome):
    return isinstance(outcome, float) and outcome <= CALLS[name].tolerance


def report(outcomes):
    print(f"\n{'Difference from a CPU':32}{'found':>10}{'allowed':>10}")
    for name, outcome in outcomes.items():
        shown = f"{outcome:10.1e}" if isinstance(outcome, float) else f"  {outcome}"
        verdict = "" if agrees(name, outcome) else "  FAILED"
        print(f"{name:32}{shown}{CALLS[name].tolerance:10.0e}{verdict}")
