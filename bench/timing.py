"""How every benchmark reads the clock."""

import statistics
import time

import jax


def timed(call):
    """The seconds until `call()` is ready, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def measure(call, seconds=0.0, runs=5):
    """The median time of `call()` over about `seconds`, and what its first call took on top."""
    first, times = timed(call)[0], []
    while len(times) < runs or sum(times) < seconds:
        times.append(timed(call)[0])
    median = statistics.median(times)
    return {"seconds": median, "compile_seconds": max(0.0, first - median)}
