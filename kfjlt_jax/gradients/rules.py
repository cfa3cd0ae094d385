"""Reads a gradient as a sum of `Term`s, from the last steps of its backward pass.

A weight that is used by `@` or `einsum` has a `dot_general` for its gradient, and a table whose
rows are looked up has a `scatter-add`. After those come only sums over the uses, and the transposes
of what was done to the weight first.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.export import least_size
from kfjlt_jax._jax.promotion import over, times
from kfjlt_jax.gradients.graph import Node, Step
from kfjlt_jax.gradients.terms import Term
from kfjlt_jax.inputs.arrays import working_dtype
from kfjlt_jax.structured import CP

Read = Callable[[Node], jax.Array]
Change = Callable[[Term], Term | None]


class Parts(NamedTuple):
    """A step's result is its `own` terms, plus those of some `inputs` after a `change`."""

    own: tuple[Term, ...] = ()
    inputs: tuple[Node, ...] = ()
    change: Change = lambda term: term


def as_cp(gradient: Node, read: Read) -> CP | None:
    """None unless `gradient` is a sum of outer products, whose factors are smaller than it."""
    shape, terms, rank = gradient.aval.shape, [], 0
    waiting: list[tuple[Node, tuple[Change, ...]]] = [(gradient, ())]
    while waiting:
        node, later = waiting.pop()
        rule = node.step and _RULES.get(node.step.equation.primitive.name)
        parts = rule(node.step, read) if rule and node.step else None
        if parts is None:
            return None
        waiting += [(own, (parts.change, *later)) for own in parts.inputs]
        for term in parts.own:
            for change in later:
                if (changed := change(term)) is None:
                    return None
                term = changed
            terms.append(term)
            rank += least_size(term.components)
        if rank * sum(shape) >= math.prod(shape):
            return None
    if not rank:
        return None
    models = (t.each(lambda x: x.astype(working_dtype(gradient.aval.dtype))).to_cp() for t in terms)
    return jax.tree.map(lambda *own: jnp.concatenate(own, axis=-1), *models)


def _product(step: Step, read: Read) -> Parts:
    """The result's axes are the shared ones, then each operand's own."""
    summed, shared = step.equation.params["dimension_numbers"]
    result, sides, done = step.outputs[0].aval, [], len(shared[0])
    for node, over_axes, batch in zip(step.inputs, summed, shared, strict=True):
        x = read(node).astype(working_dtype(result.dtype))
        free = [k for k in range(x.ndim) if k not in (*over_axes, *batch)]
        has = [*range(len(batch)), *range(done, done + len(free))]
        sizes = [n if k in has else 1 for k, n in enumerate(result.shape)]
        count = math.prod(x.shape[k] for k in over_axes)
        sides.append(x.transpose(*over_axes, *batch, *free).reshape(count, *sizes))
        done += len(free)
    return Parts(own=(Term(*sides),))


def _lookup(step: Step, read: Read) -> Parts | None:
    """Rows that are added at indices are their products with one-hot vectors."""
    table, indices, rows = step.inputs
    numbers, shape = step.equation.params["dimension_numbers"], table.aval.shape
    if numbers.operand_batching_dims:
        return None
    lengths = (rows.aval.shape[k] for k in numbers.update_window_dims)
    window = [1 if k in numbers.inserted_window_dims else next(lengths) for k in range(len(shape))]
    indexed = numbers.scatter_dims_to_operand_dims
    cut = [k for k, n in enumerate(shape) if window[k] < n]
    if len(cut) != 1 or window[cut[0]] > 1 or cut[0] not in indexed:
        return None
    count, last = math.prod(indices.aval.shape[:-1]), np.subtract(shape, window)[None, indexed]
    starts = read(indices).reshape(count, len(indexed))
    clipped = jnp.clip(starts.astype(int), 0, last)
    hits = jax.nn.one_hot(clipped[:, indexed.index(cut[0])], shape[cut[0]], dtype=bool)
    left = jnp.expand_dims(hits, [k + 1 for k in range(len(shape)) if k != cut[0]])
    ends = range(-len(numbers.update_window_dims), 0)
    right = jnp.moveaxis(read(rows), numbers.update_window_dims, ends).reshape(count, *window)
    if step.equation.params["mode"] != lax.GatherScatterMode.CLIP:  # others drop what is outside
        inside = (starts.astype(int) == clipped).all(1)
        right = jnp.where(jnp.expand_dims(inside, range(1, right.ndim)), right, 0)
    term = Term(left, right).each(lambda side: side.astype(working_dtype(right.dtype)))
    return Parts(own=(term,), inputs=(table,))


def _sum(step: Step, read: Read) -> Parts | None:
    alike = all(own.aval.shape == step.outputs[0].aval.shape for own in step.inputs)
    return Parts(inputs=tuple(step.inputs)) if alike else None


def _changed(step: Step, change: Change) -> Parts:
    return Parts(inputs=(step.inputs[0],), change=change)


def _transposed(step: Step, read: Read) -> Parts:
    axes = 0, *(k + 1 for k in step.equation.params["permutation"])
    return _changed(step, lambda term: term.each(lambda side: side.transpose(axes)))


def _reshaped(step: Step, read: Read) -> Parts | None:
    """Also a broadcast or a sum over axes of length 1, and the zeros that a sum starts from."""
    given, result = step.inputs[0], step.outputs[0].aval
    if not given.aval.shape and not given.step and _is_zero(given.constant):
        return Parts()
    permuted = step.equation.primitive.name == "reshape" and step.equation.params["dimensions"]
    if given.aval.size != result.size or permuted:
        return None
    return _changed(step, lambda term: term.reshaped(result.shape))


def _is_zero(constant: Any) -> bool:
    return not isinstance(constant, jax.Array) and constant == 0


def _cast(step: Step, read: Read) -> Parts | None:
    """The factors stay wide: alone each may be outside a narrow type's range. A cast to fewer than
    16 bits changes the gradient by more than rounding, so that must be formed."""
    types = [node.aval.dtype for node in (*step.inputs, *step.outputs)]
    plain = all(jnp.issubdtype(own, jnp.floating) and jnp.finfo(own).bits >= 16 for own in types)
    return Parts(inputs=tuple(step.inputs)) if plain else None


def _by_a_number(operation: Callable[..., jax.Array], step: Step, read: Read) -> Parts | None:

    array, number = step.inputs
    if operation is times and number.aval.size != 1:
        array, number = number, array
    if number.aval.size != 1:
        return None
    value = read(number).reshape(())
    return Parts(inputs=(array,), change=lambda t: t._replace(left=operation(t.left, value)))


_RULES: dict[str, Callable[[Step, Read], Parts | None]] = {
    "dot_general": _product,
    "scatter-add": _lookup,
    "transpose": _transposed,
    "convert_element_type": _cast,
    "mul": functools.partial(_by_a_number, times),
    "div": functools.partial(_by_a_number, over),
    "neg": lambda step, read: _changed(step, lambda term: term._replace(left=-term.left)),
    **dict.fromkeys(["add", "add_any", "copy", "sharding_constraint"], _sum),
    **dict.fromkeys(["reshape", "squeeze", "broadcast_in_dim", "reduce_sum"], _reshaped),
}
