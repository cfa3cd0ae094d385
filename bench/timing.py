"""How every benchmark reads the clock."""

import functools
import statistics
import time

import jax


def timed(call):
    """The seconds until `call()` is ready, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def in_turns(calls, rounds):
    """The median time of each `call(number)`. They take turns, so that all meet the same noise."""
    times = {name: [] for name in calls}
    for turn in range(rounds):
        for name, call in calls.items():
            time.sleep(0.2)  # the last one's idle threads spin for a while
            times[name] += [timed(functools.partial(call, 3 * turn + k))[0] for k in range(3)]
    return {name: statistics.median(own) for name, own in times.items()}


def measure(call, seconds=0.0, runs=5):
    """The median time of `call()` over about `seconds`, and what its first call took on top."""
    first, times = timed(call)[0], []
    while len(times) < runs or sum(times) < seconds:
        times.append(timed(call)[0])
    median = statistics.median(times)
    return {"seconds": median, "compile_seconds": max(0.0, first - median)}
