"""When to pool the sketches, and when to stop.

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
# For exact sweeps, with the stalls in a row that it takes, since a ripple of momentum looks like
# one. The cheaper the sweeps, the more patience they get. On a core only the error within it
# counts, which is a few times smaller on real data, and far smaller where the rest is noise.
_PATIENCE = {"large": (6e-3, 1), "core": (6e-3, 2), "small": (1e-4, 3)}
# Sweeps on a core are cheaper than sketched ones and free of noise, so they take over early.
_REMAINING_FOR_A_CORE = 5e-2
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
    remaining, in_a_row = _PATIENCE[plan.sweeps_over]
    remaining = _REMAINING_NOISY if plan.noisy else remaining
    early = plan.core_width is not None and plan.tol is None
    default = (_REMAINING_FOR_A_CORE if early else remaining) / sweeps.astype(error.dtype)
    stalls = watch.stalls
    if plan.implicit:
        settled = (moved < (plan.tol or eps**0.75)) | (stalled(0) & (moved < eps**0.5))
    elif plan.noisy:
        pooled = full if early else stalled(plan.tol or default)
        settled = (pooled & (stalls > 0)) | (error < floor)
        stalls += stalled(default)
    else:
        still = moved < floor + (_NEGLIGIBLE_MOVE * error if plan.tol is None else 0)
        stalls = jnp.where(stalled(plan.tol or default), stalls + 1, jnp.where(full, 0, stalls))
        settled = (stalls >= in_a_row) | still | (error < floor)
    return Watch(window, stalls, settled & (plan.tol != 0))
