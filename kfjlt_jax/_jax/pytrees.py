"""Dataclasses as pytrees whose structure includes their class.

With `jax.tree_util.register_dataclass` (JAX 0.10), two classes with equal static fields and as many
leaves have equal structures. Only their hashes differ, so now and then `jit` runs the code of one
for the other: a TensorSketch in place of a CountSketch.
"""

import dataclasses
from typing import Any, TypeVar

import jax

_Class = TypeVar("_Class", bound=type)

# Marks a dataclass field as part of the pytree's structure, and not one of its leaves.
STATIC = {"static": True}
# Marks one as no part of the pytree at all. It has its default in a rebuilt instance.
DETACHED = {"detached": True}


def pytree(cls: _Class) -> _Class:
    """Register a dataclass. Its fields are children, unless their metadata says otherwise."""
    fields = [field for field in dataclasses.fields(cls) if not field.metadata.get("detached")]
    static = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in static]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, n) for n in children], tuple(getattr(node, n) for n in static)

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values, settings = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, children), values, strict=True)), settings

    def unflatten(settings: Any, values: Any) -> Any:
        return cls(**dict(zip([*static, *children], [*settings, *values], strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
