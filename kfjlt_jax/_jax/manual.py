"""Runs code inside `jax.shard_map` as if it were alone on its device.

There JAX types each value as shared by the devices or as varying, and refuses a loop or a linear
solve in which one turns into the other. Code with no collective has no use for those types. So they
are taken off its inputs, and put back on its results.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from kfjlt_jax._jax.linear_map import linear_map

Axes = tuple[str, ...]


def _varying(x: Any) -> frozenset[str]:
    return jax.typeof(x).manual_axis_type.varying


def _as_shared(type: Any) -> Any:
    return type.update(manual_axis_type=type.manual_axis_type.update(varying=frozenset()))


# The identity, whose result is typed as shared. JAX's own casts go that way only by a collective.
_shared = Primitive("as_shared")
_shared.def_impl(lambda x: x)
_shared.def_abstract_eval(_as_shared)
mlir.register_lowering(_shared, lambda _, x: [x])
batching.defvectorized(_shared)


def _plain_cast(axes: Axes, to_varying: bool, x: jax.Array) -> jax.Array:
    if to_varying:
        return lax.pcast(x, axes, to="varying")
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        words = _shared.bind(jax.random.key_data(x))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))
    return _shared.bind(x)


_cast = jax.custom_jvp(_plain_cast, nondiff_argnums=(0, 1))


@_cast.defjvp
def _cast_jvp(axes: Axes, to_varying: bool, primals: Any, tangents: Any) -> Any:
    """Each cast's transpose is the other, where JAX's own would add up the devices' values."""
    push, pull = (lambda _, x, to=to: _cast(axes, to, x) for to in (to_varying, not to_varying))
    result = _cast(axes, to_varying, *primals)
    return result, linear_map(push, pull, (), tangents[0], result)


def as_if_alone(f: Callable[..., Any], *args: Any) -> Any:
    """`f(*args)`. Its results vary over every `shard_map` axis that any of the `args` does."""
    every = frozenset().union(*map(_varying, jax.tree.leaves(args)))
    if not every:
        return f(*args)

    def cast(to_varying: bool, x: jax.Array) -> jax.Array:
        if not to_varying:  # the derivative of a shared input is the sum over the devices
            x = lax.pcast(x, tuple(sorted(every - _varying(x))), to="varying")
        own = _cast if jnp.issubdtype(x.dtype, jnp.inexact) else _plain_cast
        return own(tuple(sorted(every)), to_varying, x)

    results = f(*jax.tree.map(functools.partial(cast, False), args))
    return jax.tree.map(functools.partial(cast, True), results)
