"""Finds by trials how many rows a sketch needs on given data."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from kfjlt_jax.inputs.checks import as_key, as_shape
from kfjlt_jax.linalg.checks import check_finite, check_sketch
from kfjlt_jax.sizing.distortion import Vectors, checked_vectors, distortion
from kfjlt_jax.sizing.tolerances import as_positive
from kfjlt_jax.sketches.base import Sketch
from kfjlt_jax.structured import CP, KhatriRao, Kron

Maker = Callable[[jax.Array, tuple[int, ...], int], Sketch]

# A size gets 100/δ trials, so one that just misses fails 100 of them on average. It shows 77 or
# fewer with probability below 1% (a Poisson tail, which bounds the binomial's).
_EXPECTED_FAILURES, _ALLOWED_FAILURES = 100, 77
_TRIALS_PER_CALL = 100
_SMALLEST_DELTA = 1e-5
_FIRST_SIZE, _MOST_ROWS = 64, 2**20
_RESOLUTION = 0.03  # the trials cannot tell closer sizes apart
_GUIDED_STEPS = 8  # after these the 1/√m law is not working, and the search bisects


class _Verdict(NamedTuple):
    passed: bool
    guess: float  # the size that would just pass, if distortion falls as 1/√m


def calibrate(key: jax.Array, maker: Maker, x: Any, *, eps: float, delta: float) -> int:
    """The smallest m at which `distortion(maker(key, shape, m), x)` rarely exceeds `eps`.

    "Rarely" is with probability below `delta`, over the key. `x` is a `Kron`, a `KhatriRao`, a
    `CP` or one dense tensor, and gives `shape`. With several vectors, a trial fails if any does.
    Set a maker's options with `functools.partial`, and wrap one with other arguments in a lambda.

    A size passes when 100/`delta` trials show, with 99% confidence, that it is large enough. So
    the result errs upwards, and sizes within 3% are not told apart. The search compiles for each
    size that it tries, so it does not work under `jit`.

    >>> import kfjlt_jax as kf
    >>> x = kf.Kron([np.arange(8.0)] * 2)
    >>> calibrate(jax.random.key(0), kf.trp, x, eps=0.5, delta=0.2) > 20
    True
    """
    key, x = as_key(key), checked_vectors(x)
    eps, delta = as_positive(eps, "eps"), as_positive(delta, "delta", below=1)
    _check_searchable(key, maker, x, delta)
    shape = _shape_of(x)
    size = math.prod(shape)
    check_sketch(maker(key, shape, min(_FIRST_SIZE, size)), "The result of maker")

    def judge(m: int) -> _Verdict | None:
        try:
            maker(key, shape, m)
        except ValueError:  # it made the first size, so it has run out of rows to sample
            return None
        return _run_trials(key, lambda k: maker(k, shape, m), m, x, eps, delta)

    m = _search(judge, size)
    if m is None:
        raise ValueError(
            f"No size that this maker allows, up to {_MOST_ROWS} rows, keeps the distortion of x "
            f"within eps={eps} with probability {1 - delta:g}. Raise eps or delta, or try "
            "another sketch."
        )
    return m


def _check_searchable(key: jax.Array, maker: Any, x: Vectors, delta: float) -> None:
    if isinstance(maker, Sketch) or not callable(maker):
        raise TypeError(
            f"maker must be a function (key, shape, m) -> sketch, got a {type(maker).__name__}. "
            "Pass the maker itself, such as kf.kfjlt."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((key, x))):
        raise TypeError(
            "calibrate needs the values of key and x, got traced ones. "
            "Call it outside jit, vmap and grad, and pass its result in as a static size."
        )
    if delta < _SMALLEST_DELTA:
        raise ValueError(
            f"delta must be at least {_SMALLEST_DELTA:g}, got {delta:g}: each size takes 100/delta "
            "trials. For rarer failures use kf.bounds."
        )


def _shape_of(x: Vectors) -> tuple[int, ...]:
    if isinstance(x, Kron):
        return tuple(f.shape[-1] for f in x.factors)
    if isinstance(x, KhatriRao | CP):
        return tuple(len(f) for f in x.factors)
    return as_shape(x.shape, "x.shape")


def _run_trials(
    key: jax.Array,
    draw: Callable[[jax.Array], Sketch],
    m: int,
    x: Vectors,
    eps: float,
    delta: float,
) -> _Verdict:
    @jax.jit
    def worst(key: jax.Array, call: jax.Array, x: Vectors) -> jax.Array:
        key = jax.random.fold_in(jax.random.fold_in(key, m), call)
        keys = jax.random.split(key, _TRIALS_PER_CALL)
        # One at a time: whatever fits in memory once can be calibrated.
        return lax.map(lambda k: distortion(draw(k), x).max(), keys)

    seen, failures = [], 0
    for call in range(math.ceil(_EXPECTED_FAILURES / delta / _TRIALS_PER_CALL)):
        values = worst(key, jax.device_put(np.uint32(call)), x)
        check_finite(values, "x")
        seen.append(jax.device_get(values))
        failures += int(np.sum(seen[-1] > eps))
        if failures > _ALLOWED_FAILURES:
            break
    tail = np.quantile(seen, 1 - delta * _ALLOWED_FAILURES / _EXPECTED_FAILURES)
    return _Verdict(failures <= _ALLOWED_FAILURES, m * (float(tail) / eps) ** 2)


def _search(judge: Callable[[int], _Verdict | None], size: int) -> int | None:
    """Narrow the gap between a size that fails and one that passes or cannot be made."""
    low, high, best = 0, _MOST_ROWS + 1, None
    m, steps = min(_FIRST_SIZE, size), 0
    while True:
        verdict, steps = judge(m), steps + 1
        if verdict is None or verdict.passed:
            high, best = m, m if verdict else best
        else:
            low = m
        step = max(1, math.floor(_RESOLUTION * low))
        if high - low <= step:
            return best
        if verdict and steps <= _GUIDED_STEPS:
            guess = min(verdict.guess, 16 * m)
        else:
            guess = min(math.sqrt((low + 1) * high), 4 * (low + 1))
        m = max(low + step, min(round(guess), math.ceil(high / (1 + _RESOLUTION)), high - 1))
        # All N rows are often exact, and the last size that a sampler allows.
        m = size if low < size < min(m, high) else m
