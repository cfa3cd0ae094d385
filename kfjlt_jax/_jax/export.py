"""What `jax.export` needs: pytrees that it can serialise, and sizes that may be symbolic."""

import dataclasses
import functools
import json
import math
import sys
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]
_Class = TypeVar("_Class", bound=type)


def least_size(shape: Iterable[Any]) -> int:
    """The entries of an array of this shape, if each symbolic axis has length 1."""
    return math.prod(n for n in shape if not jax.export.is_symbolic_dim(n))


def exportable(cls: _Class) -> _Class:
    """Let `jax.export` serialise a named tuple, or a dataclass that is registered as a pytree.

    The class's name is part of what is stored. Its static fields may hold numbers, strings, None,
    dtypes, and dicts, tree structures, tuples, named tuples, dataclasses or our own functions.
    """
    name = f"{_PACKAGE}.{cls.__name__}"
    if issubclass(cls, tuple):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(_encode(static)).encode(),
            deserialize_auxdata=lambda data: _decode(json.loads(data)),
        )
    return cls


def _encode(value: Any) -> Any:
    if value is None or isinstance(value, int | float | str):
        return value
    if type(value) is tuple:
        return [_encode(part) for part in value]
    if isinstance(value, dict):
        return {"items": _encode(tuple(value.items()))}
    if isinstance(value, jax.tree_util.PyTreeDef):
        return {"tree": _encode(jax.tree.unflatten(value, [0] * value.num_leaves))}
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    named = value if hasattr(value, "__qualname__") else type(value)
    if named.__module__.partition(".")[0] != _PACKAGE or "<" in named.__qualname__:
        raise TypeError(
            f"Cannot serialise a pytree that holds {value!r}. Keep it inside the exported "
            "function, and pass only arrays, sketches and models in and out."
        )
    record: dict[str, Any] = {"module": named.__module__, "name": named.__qualname__}
    if named is not value:
        fields = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        record["fields"] = {field: _encode(getattr(value, field)) for field in fields}
    return record


def _decode(record: Any) -> Any:
    if isinstance(record, list):
        return tuple(map(_decode, record))
    if not isinstance(record, dict):
        return record
    if "items" in record:
        return dict(_decode(record["items"]))
    if "tree" in record:
        return jax.tree.structure(_decode(record["tree"]))
    if "dtype" in record:
        return np.dtype(record["dtype"])
    named: Any = functools.reduce(getattr, record["name"].split("."), sys.modules[record["module"]])
    if named.__module__.partition(".")[0] != _PACKAGE:
        raise ValueError(f"{record['name']} is no part of {_PACKAGE}. Export the function again.")
    if "fields" not in record:
        return named
    return named(**{field: _decode(value) for field, value in record["fields"].items()})
