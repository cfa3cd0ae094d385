"""One scan that stops early, under `vmap` too, and has cheap derivatives of every order."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.linear_map import linear_map

Step = Callable[[Any, Any], tuple[Any, jax.Array]]

# Steps are grouped in blocks. A finished block is skipped whole, and the way back stores one
# state a block and recomputes the rest.
_BLOCK = 16


@jax.custom_batching.custom_vmap
def any_in_batch(flag: jax.Array) -> jax.Array:
    """`flag`, or under `vmap` whether it holds anywhere: a `cond` on this stays a branch."""
    return jnp.any(flag)


@any_in_batch.def_vmap
def _any_in_batch_rule(_size: int, _batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(flag), False


@jax.custom_batching.custom_vmap
def _given_any(flag: jax.Array) -> jax.Array:
    """`flag` where `any_in_batch(flag)` holds. Without a batch that is a constant, and free."""
    return jnp.ones_like(flag)


@_given_any.def_vmap
def _given_any_rule(_size: int, _batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return flag, True


def select(flag: jax.Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def scan_while(
    step: Step,
    running: Callable[[Any], jax.Array],
    state: Any,
    data: Any,
    length: int,
    report: Callable[[Any], None] | None = None,
    keep_values: bool = True,
) -> tuple[Any, jax.Array]:
    """Apply `state, value = step(state, data)` while `running(state)`, at most `length` times.

    Returns the last state and `length` real values, which are arbitrary after the stop.
    `running` must turn false within `length` steps. Neither function may close over a traced
    array. `report(state)` follows each step, but not the recomputed steps of a derivative.
    Without `keep_values` the values mean nothing, and there is less to compile.
    """
    lengths = (length,) if length <= _BLOCK else (-(-length // _BLOCK), _BLOCK)
    dtype = next(jnp.finfo(x.dtype).dtype for x in jax.tree.leaves(state) if _is_floating(x))

    def guarded(state: Any, data: Any) -> tuple[Any, jax.Array]:
        new, value = step(state, data)
        return select(_given_any(running(state)), new, state), value

    def forward(lengths: tuple[int, ...], state: Any, data: Any, first: bool = False) -> Any:
        """The last state, the values, and the state before each of the outermost steps."""
        if not lengths:
            new, value = guarded(state, data)
            if first and report:
                report(new)
            return new, value, None

        def body(state: Any, _: None) -> Any:
            new, values = lax.cond(
                any_in_batch(running(state)),
                lambda state: forward(lengths[1:], state, data, first)[:2],
                lambda state: (state, jnp.zeros(lengths[1:], dtype)),
                state,
            )
            return new, (values, state)

        body = body if first else jax.checkpoint(body, prevent_cse=False)
        last, (values, states) = lax.scan(body, state, length=lengths[0])
        return last, values, states

    def backward(lengths: tuple[int, ...], states: Any, data: Any, bars: Any, values: Any) -> Any:
        """Pull the cotangents of (state, data) and of the values back through the steps."""

        def one(bars: Any, state: Any, value_bar: jax.Array) -> Any:
            if lengths[1:]:
                inner = forward(lengths[1:], state, data)[2]
                return backward(lengths[1:], inner, data, bars, value_bar)

            def carrying(state: Any, data: Any) -> Any:
                # With the data as an output too, each gather adds to its cotangent in place.
                new, value = guarded(state, data)
                return (new, data), value

            (outputs, _), pull = jax.vjp(carrying, state, data)
            return _floating((state, data), pull((_complete(outputs, bars), value_bar)))

        def body(bars: Any, inputs: Any) -> Any:
            active = any_in_batch(running(inputs[0]))
            return lax.cond(active, one, lambda bars, *_: bars, bars, *inputs), None

        return lax.scan(
            jax.checkpoint(body, prevent_cse=False), bars, (states, values), reverse=True
        )[0]

    def push(constants: Any, dots: Any) -> Any:
        primals = constants[:2]
        outputs = jax.jvp(lambda *p: forward(lengths, *p)[:2], primals, _complete(primals, dots))
        return _floating(*outputs)

    def pull(constants: Any, bars: Any) -> Any:
        # JAX's own transpose of a scan over a cond copies the tensor in every step, even a
        # skipped one. This one keeps a single cotangent, and touches it only where a step did.
        _, data, states = constants
        data_bar = jax.tree.map(jnp.zeros_like, _floating(data, data))
        return backward(lengths, states, data, (bars[0], data_bar), bars[1])

    @jax.custom_jvp
    def run(state: Any, data: Any) -> Any:
        if keep_values:
            return forward(lengths, state, data, first=True)[:2]
        last = lax.while_loop(running, lambda state: step(state, data)[0], state)
        return last, jnp.zeros(lengths, dtype)

    @run.defjvp
    def run_jvp(primals: Any, tangents: Any) -> Any:
        last, values, states = forward(lengths, primals[0], primals[1], first=True)

        outputs = (last, values)
        dots = linear_map(
            push,
            pull,
            (*primals, states),
            _floating(primals, tangents),
            _floating(outputs, outputs),
        )
        return outputs, _complete(outputs, dots)

    last, values = run(state, data)
    return last, values.reshape(-1)[:length]


def _is_floating(x: jax.Array) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)


def _floating(primals: Any, tangents: Any) -> Any:
    """The tangents of the floating leaves, with None for the counters and keys."""
    return jax.tree.map(lambda p, t: t if _is_floating(p) else None, primals, tangents)


def _complete(primals: Any, tangents: Any) -> Any:
    """The inverse of `_floating`."""
    return jax.tree.map(
        lambda p, t: t if _is_floating(p) else np.zeros(np.shape(p), jax.dtypes.float0),
        primals,
        tangents,
    )
