"""What `jax.export` needs: pytrees that it can serialise, and sizes that may be symbolic."""

import collections
import dataclasses
import json
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]
_Class = TypeVar("_Class", bound=type)
_Named = TypeVar("_Named", bound=Callable[..., Any])
_TAGGED: dict[str, Any] = {}


def least_size(shape: Iterable[Any]) -> int:
    """The entries of an array of this shape, if each symbolic axis has length 1."""
    return math.prod(n for n in shape if not jax.export.is_symbolic_dim(n))


def tagged(tag: str) -> Callable[[_Named], _Named]:
    """Let a class or function be part of a serialised pytree's structure, under a stable `tag`.

    It may then move and be renamed. But its fields keep their order, and its arrays their shapes.
    """

    def register(named: _Named) -> _Named:
        _TAGGED[tag] = named
        return named

    return register


def exportable(cls: _Class) -> _Class:
    """Let `jax.export` serialise a named tuple, or a dataclass that is registered as a pytree.

    The class's name is part of what is stored. Its static fields may hold numbers, strings, None,
    dtypes, dicts, tree structures, lists, tuples, and what is `tagged` or exportable itself.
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
    return tagged(cls.__name__)(cls)


def _encode(value: Any) -> Any:
    if value is None or isinstance(value, int | float | str):
        return value
    if type(value) is tuple:
        return [_encode(part) for part in value]
    if type(value) is list:
        return {"list": _encode(tuple(value))}
    if type(value) in (dict, collections.OrderedDict):
        return {"items" if type(value) is dict else "ordered": _encode(tuple(value.items()))}
    if isinstance(value, jax.tree_util.PyTreeDef):
        return {"tree": _encode(jax.tree.unflatten(value, [0] * value.num_leaves))}
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    named: Any = value if hasattr(value, "__qualname__") else type(value)
    tag = next((tag for tag, own in _TAGGED.items() if own is named), None)
    if tag is None:
        raise TypeError(
            f"Cannot serialise a pytree that holds a {named.__qualname__}, as does a sketch of "
            "your own classes, or the ALSState of a sparse, masked or factored tensor, or with a "
            "maker as its sketch. Keep it inside the exported function, and pass only keys, arrays "
            "and models in and out."
        )
    if named is value:
        return {"name": tag}
    if issubclass(named, tuple):
        fields = list(value._fields)
    else:
        fields = [field.name for field in dataclasses.fields(value)]
    return {"name": tag, "fields": {field: _encode(getattr(value, field)) for field in fields}}


def _decode(record: Any) -> Any:
    if isinstance(record, list):
        return tuple(map(_decode, record))
    if not isinstance(record, dict):
        return record
    if "items" in record:
        return dict(_decode(record["items"]))
    if "ordered" in record:
        return collections.OrderedDict(_decode(record["ordered"]))
    if "list" in record:
        return list(_decode(record["list"]))
    if "tree" in record:
        return jax.tree.structure(_decode(record["tree"]))
    if "dtype" in record:
        return np.dtype(record["dtype"])
    if record["name"] not in _TAGGED:
        raise ValueError(
            f"This {_PACKAGE} knows no {record['name']}. Upgrade it to load the export."
        )
    named = _TAGGED[record["name"]]
    return named(*map(_decode, record["fields"].values())) if "fields" in record else named
