"""How much of a long job is done in one step of a loop."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.cpu import by_platform, chunk_size

Result = TypeVar("Result")

# Entries of scratch space for one step on a GPU or TPU, where only memory sets a limit.
SCRATCH = 2**25
# A pass over a tensor there takes this many pieces, unless they would be smaller than its cache.
_PIECES, _LEAST_PIECE = 8, 2**23


def in_steps(run: Callable[[int], Result], count: int, width: int, scratch: int) -> Result:
    """`run(steps)`, with the fewest steps for `count` items that each take `width` entries.

    A step on a CPU has `scratch` entries, or one item.
    """
    rooms = scratch, max(scratch, SCRATCH)
    return _by_size(run, *(fewest_steps(count, room // width) for room in rooms))


def fold_in_steps(
    add: Callable[[Result, Any], Result], total: Result, items: Any, width: int, scratch: int
) -> Result:
    """`total = add(total, part)` for parts of the `items`, as `in_steps` sizes them.

    The items lie along the first axis of each array of a pytree. Zeros fill the last part.
    """

    def run(steps: int) -> Result:
        return lax.scan(lambda total, part: (add(total, part), None), total, _cut(items, steps))[0]

    return in_steps(run, _count(items), width, scratch)


def map_in_steps(f: Callable[[Any], jax.Array], items: Any, width: int, scratch: int) -> jax.Array:
    """`f(items)`, by the same parts. A derivative computes each again, and stores none."""

    def run(steps: int) -> jax.Array:
        parts = lax.map(jax.checkpoint(f), _cut(items, steps))
        return parts.reshape(-1, *parts.shape[2:])[: _count(items)]

    return in_steps(run, _count(items), width, scratch)


def _count(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def _cut(items: Any, steps: int) -> Any:
    size = fewest_steps(_count(items), steps)

    def cut(x: jax.Array) -> jax.Array:
        ends = [(0, steps * size - len(x)), *[(0, 0)] * (x.ndim - 1)]
        return jnp.pad(x, ends).reshape(steps, size, *x.shape[1:])

    return jax.tree.map(cut, items)


def in_pieces(run: Callable[[int], Result], length: int, across: int, most: int) -> Result:
    """`run(size)`, to cut an axis of this `length` with so many entries `across` each index.

    A CPU takes at `most` so many indices at a time.
    """
    largest = max(length // _PIECES, _LEAST_PIECE // across)
    return _by_size(run, chunk_size(length, most), chunk_size(length, largest))


def _by_size(run: Callable[[int], Result], cpu: int, accelerator: int) -> Result:
    if cpu == accelerator:
        return run(cpu)
    return by_platform(cpu=lambda: run(cpu), accelerator=lambda: run(accelerator))


def fewest_steps(count: int, most: int) -> int:
    return max(1, -(-count // max(1, most)))


def step_indices(count: int, steps: int) -> jax.Array:
    """`arange(count)` with a row for each step. The last index repeats to fill them."""
    size = -(-count // steps)
    return jnp.minimum(jnp.arange(steps * size, dtype=np.int32), count - 1).reshape(steps, size)
