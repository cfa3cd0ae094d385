"""The structure of a pytree, as JSON.

Dictionaries, lists, tuples and None come back as they were. Any other class would need a pickle, so
it comes back as an `OrderedDict` of its children under their names.
"""

import collections
from typing import Any

import jax

_PLAIN = {"dict": dict, "list": list, "tuple": tuple}


def outline(structure: Any) -> Any:
    """A leaf is 0, and a node is its kind with its children's names and outlines."""
    return _outline(jax.tree.unflatten(structure, [0] * structure.num_leaves))


def _outline(node: Any) -> Any:
    if node is None or type(node) is int:
        return node
    children = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)[0]
    kind = next((name for name, cls in _PLAIN.items() if type(node) is cls), "other")
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    if kind == "dict":
        keys = [path[0].key for path, _ in children]
        kind, names = ("dict", keys) if {*map(type, keys)} <= {str, int} else ("other", names)
    return [kind, names, [_outline(child) for _, child in children]]


def from_outline(record: Any) -> Any:
    """A tree of this outline, whose leaves are 0."""
    if not isinstance(record, list):
        return record
    kind, names, children = record[0], record[1], list(map(from_outline, record[2]))
    if kind in ("list", "tuple"):
        return _PLAIN[kind](children)
    return _PLAIN.get(kind, collections.OrderedDict)(zip(names, children, strict=True))
