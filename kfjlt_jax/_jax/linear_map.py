"""A linear map with a hand-written transpose, for use inside derivative rules.

`jax.custom_vjp` would rule out forward mode, and `linear_call` cannot be mapped over. This is a
primitive defined through JAX's extension interface, with every rule.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree import unflatten

Map = Callable[[Any, Any], Any]

_linear_map = Primitive("linear_map")
_linear_map.multiple_results = True


def linear_map(push: Map, pull: Map, constants: Any, x: Any, like: Any) -> Any:
    """`push(constants, x)`, a pytree shaped as `like`, whose transpose is `pull(constants, y)`.

    Both functions must be linear in their second argument, and close over no traced array.
    """
    constant_leaves, constant_tree = jax.tree.flatten(constants)
    x_leaves, x_tree = jax.tree.flatten(x)
    y_leaves, y_tree = jax.tree.flatten(like)

    def flat(function: Map, tree: Any) -> Map:
        return lambda c, v: jax.tree.leaves(
            function(unflatten(constant_tree, c), unflatten(tree, v))
        )

    results = _linear_map.bind(
        *constant_leaves,
        *x_leaves,
        push=flat(push, x_tree),
        pull=flat(pull, y_tree),
        count=len(constant_leaves),
        types=tuple(map(jax.typeof, y_leaves)),
    )
    return unflatten(y_tree, results)


def _apply(*args: Any, push: Map, count: int, **_: Any) -> Any:
    return push(args[:count], args[count:])


def _jvp(args: Sequence[Any], dots: Sequence[Any], **params: Any) -> Any:
    dots = tuple(map(ad.instantiate_zeros, dots))
    return jax.jvp(lambda *args: _apply(*args, **params), tuple(args), dots)


def _transpose(bars: Sequence[Any], *args: Any, pull: Map, count: int, **_: Any) -> Any:
    pulled = pull(args[:count], [ad.instantiate_zeros(bar) for bar in bars])
    wanted = zip(args[count:], pulled, strict=True)
    return [None] * count + [bar if ad.is_undefined_primal(x) else None for x, bar in wanted]


def _batched(type: Any, size: int) -> Any:
    sharding = type.sharding.update(spec=jax.sharding.PartitionSpec(None, *type.sharding.spec))
    return type.update(shape=(size, *type.shape), sharding=sharding)


def _batch(
    args: Sequence[Any], axes: Sequence[Any], *, push: Map, pull: Map, count: int, types: Any
) -> Any:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    # A constant that the batch shares stays shared: it may be the whole tensor.
    constant_axes = tuple(axes[:count])
    inputs = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(args[count:], axes[count:], strict=True)
    ]
    results = _linear_map.bind(
        *args[:count],
        *inputs,
        push=jax.vmap(push, (constant_axes, 0), axis_size=size),
        pull=jax.vmap(pull, (constant_axes, 0), axis_size=size),
        count=count,
        types=tuple(_batched(t, size) for t in types),
    )
    return results, [0] * len(results)


_linear_map.def_impl(_apply)
_linear_map.def_abstract_eval(lambda *_, types, **__: types)
mlir.register_lowering(_linear_map, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_linear_map] = _jvp
ad.primitive_transposes[_linear_map] = _transpose
batching.primitive_batchers[_linear_map] = _batch
