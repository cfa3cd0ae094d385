"""The rules that end a run of sweeps. Each is a value that maps one `Watch` to the next.

Single sweeps say little: sketched errors are noisy, and ALS crawls through swamps. So most rules
compare the mean over a window of sweeps with the mean over the window before, and the windows
lengthen as the run goes on. A run has stalled when as many sweeps again, at the present rate,
would lower the error by less than a share. For an error that falls like 1/t that is all there is.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.export import tagged

_SHORTEST_WINDOW = 4
# A sweep that moves the model by this share of its error gains about the square of that share.
_NEGLIGIBLE_MOVE = 3e-4
# The sweeps that are taken to have come before a polish.
HEAD_START = 24


class Progress(NamedTuple):
    """What one sweep did. Errors are relative, and include the penalty."""

    sweeps: jax.Array  # this one included
    streak: jax.Array  # the sweeps for which its momentum had been building
    before: jax.Array
    error: jax.Array
    moved: jax.Array  # the distance that the solves went, relative to the largest component

    @property
    def stake(self) -> jax.Array:
        """The share of the error that a gain is measured against.

        Under heavy noise, and on sparse counts, that is the small part that the model explains.
        """
        return jnp.clip(1 / self.error - 1, 0, 1)


@tagged("Watch")
class Watch(NamedTuple):
    """The open window's sum and length, the last window's mean and length, and the verdicts."""

    window: jax.Array
    stalls: jax.Array
    pooling: jax.Array
    settled: jax.Array


Rule = Callable[[Watch, Progress], Watch]


def new_watch(like: jax.Array) -> Watch:
    zero = jnp.zeros_like(like, shape=())
    return Watch(jnp.zeros_like(like, shape=4), zero.astype(jnp.int32), zero > 0, zero > 0)


def rounding_floor(dtype: np.dtype) -> float:
    """A relative error or movement at which there is nothing left to improve."""
    return 4 * float(jnp.finfo(dtype).eps)


def _recorded(window: jax.Array, value: jax.Array, sweeps: jax.Array) -> tuple[jax.Array, ...]:
    """The window with `value`, whether that closed it, and if so the share lost in a sweep."""
    total, count, last_mean, last_count = window
    total, count = total + value, count + 1
    mean, full = total / count, count >= jnp.maximum(_SHORTEST_WINDOW, jnp.floor(sweeps / 6))
    fall = (last_mean - mean) / ((count + last_count) / 2)
    rate = jnp.where(full & (last_count > 0), jnp.where(fall > 0, fall / mean, 0), jnp.inf)
    parts = zip((0, 0, mean, count), (total, count, last_mean, last_count), strict=True)
    return jnp.stack([jnp.where(full, closed, still) for closed, still in parts]), full, rate


@tagged("never")
def never(watch: Watch, progress: Progress) -> Watch:
    """Every sweep is run."""
    return watch


@tagged("Stalled")
@dataclasses.dataclass(frozen=True)
class Stalled:
    """For sweeps free of noise. A ripple of momentum looks like a stall, so some come `in_a_row`.

    A `tol` replaces the `remaining` share by a rate for each sweep.
    """

    remaining: float
    in_a_row: int
    tol: float | None = None

    def __call__(self, watch: Watch, progress: Progress) -> Watch:
        (sweeps, _, _, error, moved), stake = progress, progress.stake
        window, full, rate = _recorded(watch.window, error, sweeps)
        stalled = rate <= (self.tol or self.remaining * stake / sweeps)
        stalls = jnp.where(stalled, watch.stalls + 1, jnp.where(full, 0, watch.stalls))
        floor = rounding_floor(error.dtype)
        still = moved < floor + (0 if self.tol else _NEGLIGIBLE_MOVE * error)
        settled = (stalls >= self.in_a_row) | still | (error < floor)
        return watch._replace(window=window, stalls=stalls, settled=settled)


@tagged("Pooled")
@dataclasses.dataclass(frozen=True)
class Pooled:
    """For fresh sketches. After so many `stalls` the sweeps pool them, until the rate is `tol`.

    By default that is one more stall. With `tol=inf` it is one window, and with 0 never.
    """

    remaining: float
    stalls: int
    tol: float | None = None

    def __call__(self, watch: Watch, progress: Progress) -> Watch:
        window, full, rate = _recorded(watch.window, progress.error, progress.sweeps)
        stalled = rate <= self.remaining / progress.sweeps
        pooled = stalled if self.tol is None else full & (rate <= self.tol)
        settled = (pooled & watch.pooling) | (progress.error < rounding_floor(window.dtype))
        stalls = watch.stalls + stalled.astype(jnp.int32)
        return Watch(window, stalls, stalls >= self.stalls, settled & (self.tol != 0))


@dataclasses.dataclass(frozen=True)
class FixedPoint:
    """The factors move by less than `tol`, or by a little that rounding keeps from shrinking."""

    tol: float | None

    def __call__(self, watch: Watch, progress: Progress) -> Watch:
        window, _, rate = _recorded(watch.window, progress.moved, progress.sweeps)
        eps, moved = float(jnp.finfo(window.dtype).eps), progress.moved
        settled = (moved < (self.tol or eps**0.75)) | ((rate <= 0) & (moved < eps**0.5))
        return watch._replace(window=window, settled=settled)


@dataclasses.dataclass(frozen=True)
class Spent:
    """For a polish, whose sweeps are too dear for windows: each is judged by its own gain.

    After a stall on a core, the first is enough if it gains under the share `first`.
    """

    remaining: float
    first: float

    def __call__(self, watch: Watch, progress: Progress) -> Watch:
        (sweeps, streak, before, error, moved), stake = progress, progress.stake
        # Before momentum has built up, a sweep gains several times less than later ones will.
        prospect = (before - error) * (sweeps + HEAD_START) * jnp.where(streak < 2, 4.0, 1.0)
        enough = jnp.where(watch.stalls > 0, self.first * stake * error, 0)
        slight = (sweeps == 1) & (before - error <= enough)
        undone = (streak > 0) & (error == before) & (moved > _NEGLIGIBLE_MOVE * error)
        spent = ((prospect <= self.remaining * stake * error) | slight) & ~undone
        return watch._replace(settled=spent | (error < rounding_floor(error.dtype)))
