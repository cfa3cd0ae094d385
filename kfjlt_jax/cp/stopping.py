"""When to grow the sketch, and when to stop.

Single sweeps say little: sketched errors are noisy, and ALS crawls through swamps. So the mean
error over a window of sweeps is compared with the mean over the window before, and the windows
lengthen as the fit goes on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax.cp.plan import Plan

# By default a fit has stalled when as many sweeps again, at the present rate, would lower the
# error by less than this share. For an error that falls like 1/t that is all there is to gain.
_REMAINING_NOISY = 1e-2
_REMAINING_LARGE = 6e-3
_REMAINING_SMALL = 1e-4  # where sweeps cost next to nothing
_SHORTEST_WINDOW = 4
# A sweep that moves the model by this share of its error gains about the square of that share.
_NEGLIGIBLE_MOVE = 3e-4
# When fresh sketches stall, each step goes only this share of the way. The factors then average
# several sketches, as if from that many times the rows, and there is no second sweep to compile.
_POOLED_STEP = 1 / 3


class Watch(NamedTuple):
    """The open window's sum and length, the last window's mean and length, and the verdicts."""

    window: jax.Array
    stalls: jax.Array
    settled: jax.Array

    @property
    def step_size(self) -> jax.Array:
        return jnp.where(self.stalls > 0, _POOLED_STEP, 1).astype(self.window.dtype)


def new_watch(dtype: np.dtype) -> Watch:
    return Watch(jnp.zeros(4, dtype), jnp.zeros((), jnp.int32), jnp.array(False))


def rounding_floor(dtype: np.dtype) -> float:
    """A relative error or movement at which there is nothing left to improve."""
    return 4 * float(jnp.finfo(dtype).eps)


def observe(
    plan: Plan, watch: Watch, sweeps: jax.Array, error: jax.Array, moved: jax.Array
) -> Watch:
    """Record a sweep's error and how far it moved the factors."""
    if plan.tol == 0 and not plan.noisy:
        return watch
    total, count, last_mean, last_count = watch.window
    total, count = total + (moved if plan.implicit else error), count + 1
    mean, full = total / count, count >= jnp.maximum(_SHORTEST_WINDOW, sweeps // 6)
    window = jnp.where(
        full, jnp.stack([0, 0, mean, count]), jnp.stack([total, count, last_mean, last_count])
    )

    def stalled(rate: jax.Array | float) -> jax.Array:
        fall = (last_mean - mean) / ((count + last_count) / 2)
        return full & (last_count > 0) & (fall <= mean * rate)

    eps, floor = float(jnp.finfo(error.dtype).eps), rounding_floor(error.dtype)
    remaining = _REMAINING_SMALL if plan.small else _REMAINING_LARGE
    default = (_REMAINING_NOISY if plan.noisy else remaining) / sweeps.astype(error.dtype)
    stalls = watch.stalls
    if plan.implicit:
        settled = (moved < (plan.tol or eps**0.75)) | (stalled(0) & (moved < eps**0.5))
    elif plan.noisy:
        settled = (stalled(plan.tol or default) & (stalls > 0)) | (error < floor)
        stalls += stalled(default)
    else:
        still = moved < floor + (_NEGLIGIBLE_MOVE * error if plan.tol is None else 0)
        # A ripple of momentum looks like a stall, so on a small tensor it takes three in a row.
        stalls = jnp.where(stalled(plan.tol or default), stalls + 1, jnp.where(full, 0, stalls))
        settled = (stalls >= (3 if plan.small else 1)) | still | (error < floor)
    return Watch(window, stalls, settled & (plan.tol != 0))
