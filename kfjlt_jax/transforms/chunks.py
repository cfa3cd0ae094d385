"""How much of a long job is done in one step of a loop."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.cpu import by_platform

Result = TypeVar("Result")

# Entries of scratch space for one step on a GPU or TPU, where only memory sets a limit.
_ACCELERATOR = 2**25


def in_steps(run: Callable[[int], Result], count: int, width: int, scratch: int) -> Result:
    """`run(steps)`, with the fewest steps for `count` items that each take `width` entries.

    A step on a CPU has `scratch` entries, or one item.
    """
    cpu, accelerator = (
        fewest_steps(count, room // width) for room in (scratch, max(scratch, _ACCELERATOR))
    )
    if cpu == accelerator:
        return run(cpu)
    return by_platform(cpu=lambda: run(cpu), accelerator=lambda: run(accelerator))


def fewest_steps(count: int, most: int) -> int:
    return max(1, -(-count // max(1, most)))


def step_indices(count: int, steps: int) -> jax.Array:
    """`arange(count)` with a row for each step. The last index repeats to fill them."""
    size = -(-count // steps)
    return jnp.minimum(jnp.arange(steps * size, dtype=np.int32), count - 1).reshape(steps, size)
