"""A `vmap` that a CPU takes in groups."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.cpu import by_platform, chunk_size, fitting_in_cache


def in_groups(f: Callable[[Any], Any], tree: Any, uneven: bool) -> Any:
    """`f(tree)`, an iteration that has no derivative. Under `vmap` a CPU maps it over groups.

    A group's data then stays in cache from one step to the next, and waits only for the slowest of
    its own members. If their work is `uneven` they go one at a time, which also compiles sooner.
    With several devices the batch may be split between them, and so stays whole.
    """
    if jax.device_count() > 1:
        return f(tree)
    f = jax.jit(f)  # so that it is traced once
    grouped = jax.custom_batching.custom_vmap(f)

    @grouped.def_vmap
    def rule(count: int, batched: Any, tree: Any) -> Any:
        (leaves, structure), flags = jax.tree.flatten(tree), jax.tree.leaves(batched)
        own = {k: x for k, x in enumerate(leaves) if flags[k]}
        shared = {k: x for k, x in enumerate(leaves) if not flags[k]}

        def member(own: dict[int, Any], shared: dict[int, Any], f: Any = f) -> Any:
            return f(jax.tree.unflatten(structure, jax.tree.leaves(own | shared)))

        def singly(own: dict[int, Any], shared: dict[int, Any]) -> Any:
            return lax.map(lambda own: member(own, shared, grouped), own)

        whole = jax.vmap(member, (0, None))
        most = fitting_in_cache(sum(x.size // count for x in own.values()))
        if uneven:
            results = by_platform(own, shared, cpu=singly, accelerator=whole)
        elif jax.export.is_symbolic_dim(count) or count <= most:
            results = whole(own, shared)
        else:
            looped = functools.partial(_looped, whole, count, chunk_size(count, most))
            results = by_platform(own, shared, cpu=looped, accelerator=whole)
        return results, jax.tree.map(lambda _: True, results)

    return grouped(tree)


def _looped(whole: Callable[..., Any], count: int, size: int, own: Any, shared: Any) -> Any:
    """The last group moves back to end with the batch, so that one size is compiled."""
    groups = -(-count // size)
    firsts = jnp.minimum(jnp.arange(groups, dtype=jnp.int32) * size, count - size)

    def group(first: jax.Array) -> Any:
        return whole(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), own), shared)

    def joined(x: jax.Array) -> jax.Array:
        before = x[:-1].reshape((groups - 1) * size, *x.shape[2:])
        return jnp.concatenate([before, x[-1, groups * size - count :]])

    return jax.tree.map(joined, lax.map(group, firsts))
