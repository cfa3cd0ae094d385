"""Draws that depend on their own key alone, whichever generator it is of."""

from collections.abc import Callable
from typing import Any

import jax


def draws_batches_whole(key: jax.Array) -> bool:
    """Whether, under `vmap`, this key's generator draws the whole batch from the first key."""
    return str(jax.random.key_impl(key)) in ("rbg", "unsafe_rbg")


def for_each_key(draw: Callable[..., Any], key: jax.Array, *arrays: Any) -> Any:
    """`draw(key, *arrays)`, which under `vmap` gives each key what it would give it alone.

    `draw` must close over no traced value, and `arrays` must carry no derivative.
    """
    if draws_batches_whole(key):
        draw = jax.custom_batching.sequential_vmap(draw)
    return draw(key, *arrays)
