"""Lets Ctrl-C end the loops of a program that is running.

XLA cannot cancel a program, and a callback would keep it out of the persistent cache. But a CPU
device uses an aligned NumPy buffer in place, so its loops can watch one that the host writes to.
Any other device has a copy, and runs to the end in the background.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from kfjlt_jax._jax.memory import aligned, on_cpu

Result = TypeVar("Result")


def interruptible(compute: Callable[[jax.Array], Result]) -> Result:
    """`compute(signal)`. If the wait for it is interrupted, `halted` comes to hold."""
    signal = aligned(2, np.int32)
    signal[:] = 0
    try:
        result = compute(jax.device_put(signal))
        return jax.block_until_ready(result) if on_cpu() else result
    except BaseException:
        signal[:] = 1
        raise


def halted(signal: jax.Array, step: jax.Array) -> jax.Array:
    """The entry depends on the `step`, or XLA would read it once, before the loop."""
    return signal[step & 1] != 0
