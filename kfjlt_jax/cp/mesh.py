"""Tensors that are sharded over several devices."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec


def is_sharded(x: jax.Array) -> bool:
    """Whether `x` may be split over devices. Under `jit` only its mesh is known."""
    if not isinstance(x, jax.core.Tracer):
        return not x.sharding.is_fully_replicated
    mesh = jax.typeof(x).sharding.mesh
    return mesh.size > 1 and not mesh.are_all_axes_manual


def on_any_mesh(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function`, leaving the compiler to place its intermediates even on explicit axes."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)
