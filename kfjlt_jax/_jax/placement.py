"""Where arrays live on a device mesh, and how to compute on them without gathering them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.compiling import Quick

# For each axis of an array, the mesh axes that it is split over.
Spec = tuple[tuple[str, ...], ...]


@dataclasses.dataclass(frozen=True)
class Placement:
    """A mesh's axes with their sizes, and how an array is split over them.

    `spec` is None where JAX does not tell: under a trace, on a mesh with `Auto` axes.
    """

    sizes: tuple[tuple[str, int], ...]
    spec: Spec | None

    def shards(self, axis: int) -> int:
        """A multiple of the number of pieces that an axis of the array is cut into."""
        return math.prod(n for name, n in self.sizes if not self.spec or name in self.spec[axis])

    def batch_spec(self, batch: Sequence[int]) -> Spec:
        """The split of the leading axes. If it is unknown, the first that divide evenly."""
        if self.spec is not None:
            return self.spec[: len(batch)]
        left = list(batch)
        spec: list[tuple[str, ...]] = [()] * len(batch)
        for name, size in self.sizes:
            axis = next((k for k, n in enumerate(left) if n % size == 0), None)
            if axis is not None:
                left[axis] //= size
                spec[axis] += (name,)
        return tuple(spec)


def placement_of(x: jax.Array) -> Placement | None:
    """The placement of `x`, or None if it is on one device."""
    traced = isinstance(x, jax.core.Tracer)
    sharding = jax.typeof(x).sharding if traced else getattr(x, "sharding", None)
    if not isinstance(sharding, NamedSharding):
        return None
    mesh = sharding.mesh.abstract_mesh
    sizes = tuple((a, n) for a, n in mesh.shape.items() if n > 1 and a not in mesh.manual_axes)
    hidden = traced and any(name in mesh.auto_axes for name, _ in sizes)
    return Placement(sizes, None if hidden else _spec(sharding, x.ndim)) if sizes else None


def is_sharded(x: jax.Array) -> bool:
    """Whether `x` may be split over devices. Under `jit` only its mesh is known."""
    place = placement_of(x)
    return place is not None and (place.spec is None or any(place.spec))


def on_mesh(tree: Any) -> bool:
    """Whether any of these arrays has a mesh in its type, be it of one device."""
    return _mesh(tree) is not None


def committed_like(x: jax.Array, other: jax.Array) -> jax.Array:
    """`x` on the one device that `other` was put on, if it was. `jit` compiles again when an
    argument that was free to go anywhere comes back tied to a device."""
    tied = not isinstance(other, jax.core.Tracer) and other.committed
    return jax.device_put(x, other.sharding) if tied else x


def device_count(tree: Any) -> int:
    """The devices that a result computed from these arrays can be spread over."""
    mesh = _mesh([leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)])
    if mesh is None:
        return 1
    return math.prod(n for name, n in mesh.shape.items() if name not in mesh.manual_axes)


def typed_spec(x: jax.Array) -> Spec:
    """The split of `x` over `Explicit` mesh axes, which is part of its type."""
    return _spec(jax.typeof(x).sharding, x.ndim)


def broadcast_specs(specs: Sequence[Spec]) -> Spec:
    """The split of a broadcast of arrays. Where they disagree, the earlier one wins."""
    result: list[tuple[str, ...]] = [()] * max(map(len, specs), default=0)
    for spec in specs:
        for axis, names in enumerate(spec, -len(spec)):
            if not result[axis] and not set(names) & set(sum(result, ())):
                result[axis] = names
    return tuple(result)


def on_auto_axes(f: Callable[..., Any], *args: Any, out_spec: Spec = ()) -> Any:
    """`f(*args)`, with the compiler choosing the shardings inside even on `Explicit` axes.

    Such axes refuse a gather, a scatter or a contraction that names no sharding for its result.
    `out_spec` is the split of the leading axes of every result.
    """
    mesh = _mesh(args)
    if mesh is None or not mesh.explicit_axes:
        return f(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        out = _partition(out_spec)
        return jax.sharding.auto_axes(f, axes=mesh.explicit_axes, out_sharding=out)(*args)


def jit_on_auto_axes(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f` compiled, for arrays that are split in any way. See `on_auto_axes`."""
    return bounded_jit(functools.wraps(f)(functools.partial(on_auto_axes, f)))


def quick_on_auto_axes(f: Callable[..., Any]) -> Callable[..., Any]:
    """The same as a `Quick` program, for what is called too seldom to repay its compiling."""
    return Quick(functools.wraps(f)(functools.partial(on_auto_axes, f)))


def on_each_device(
    f: Callable[..., jax.Array], shared: Any, arrays: Sequence[jax.Array], spec: Spec, order: int
) -> jax.Array:
    """`f(shared, *arrays)`, with each device taking its own part of the batch.

    The last `order` axes of each array are no batch. `spec` splits the broadcast of the others.
    Left to itself the compiler gathers the operand of an FFT, even along a batch axis.
    """
    if not any(spec):
        return f(shared, *arrays)
    batch = jnp.broadcast_shapes(*(a.shape[:-order] for a in arrays))

    def own_spec(a: jax.Array) -> PartitionSpec:
        skipped = len(batch) - (a.ndim - order)
        axes = zip(spec[skipped:], batch[skipped:], a.shape, strict=False)
        return _partition(tuple(names if n == size else () for names, size, n in axes))

    in_specs = (PartitionSpec(), *map(own_spec, arrays))
    return jax.shard_map(
        f, mesh=_mesh(arrays), in_specs=in_specs, out_specs=_partition(spec), check_vma=False
    )(shared, *arrays)


def replicated(tree: Any, beside: jax.Array) -> Any:
    """`tree`, computed in full on every device of the mesh that holds `beside`.

    Otherwise the compiler spreads the work on random draws over the devices, then gathers them.
    """
    mesh = _mesh(beside)
    if mesh is None or mesh.manual_axes or mesh.explicit_axes:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def _mesh(tree: Any) -> AbstractMesh | None:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if not mesh.empty), None)


def _spec(sharding: NamedSharding, ndim: int) -> Spec:
    entries = (*sharding.spec, *[None] * ndim)[:ndim]
    return tuple(() if e is None else e if isinstance(e, tuple) else (e,) for e in entries)


def _partition(spec: Spec) -> PartitionSpec:
    return PartitionSpec(*(names or None for names in spec))
