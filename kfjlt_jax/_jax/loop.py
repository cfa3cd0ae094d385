"""The one loop, which stops early, under `vmap` too, and has cheap derivatives of every order."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.cpu import chunk_size
from kfjlt_jax._jax.linear_map import linear_map

Step = Callable[[Any, Any], tuple[Any, jax.Array]]

# Steps are grouped in blocks. A finished block is skipped whole, and the way back stores one
# state a block and recomputes the rest.
_BLOCK = 16
# With no derivative, a scan takes so many steps between two tests. At each a GPU waits.
_STRIDE = 4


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
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), if_true, if_false)


def where_due(flag: jax.Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`lax.cond` that stays a branch under `vmap`: a batch computes only if a member is due."""

    def guarded() -> Any:
        return select(_given_any(flag), compute(), otherwise)

    return lax.cond(any_in_batch(flag), guarded, lambda: otherwise)


def while_due(due: Callable[[Any], jax.Array], step: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop`, in which a batch selects only among the leaves that `step` changes.

    It also serves for a `cond` on a large state, where an accelerator would copy every leaf.
    """

    def guarded(state: Any) -> Any:
        return select(_given_any(due(state)), step(state), state)

    return lax.while_loop(lambda state: any_in_batch(due(state)), guarded, state)


class Ran(NamedTuple):
    state: Any
    steps: jax.Array
    values: jax.Array  # one for each of `length` steps, and arbitrary after the stop


def run(
    step: Step,
    state: Any,
    data: Any,
    stop: Callable[[Any, Any], jax.Array],
    length: int,
    budget: jax.Array | None = None,
    scanned: bool = False,
    report: Callable[[Any], None] | None = None,
) -> Ran:
    """`state, value = step(state, data)` until `stop(state, data)`, or the `budget` is spent.

    The budget is at most `length` steps, and by default all. Neither function may close over a
    traced array. The loop is a `while_loop`, over short `lax.scan`s if it is `scanned`. With a
    derivative it is one scan. `report(state)` follows each step, but not those that a derivative
    repeats. A short scan runs to its end, and discards the steps that were not due.
    """

    def counted(carry: Any, given: Any) -> tuple[Any, jax.Array]:
        state, value = step(carry[1], given[1])
        return (carry[0] + 1, state), value

    def running(carry: Any, given: Any) -> jax.Array:
        return (carry[0] < given[0]) & ~stop(carry[1], given[1])

    first, given = (jnp.int32(0), state), (jnp.int32(length) if budget is None else budget, data)
    told = report and (lambda carry: report(carry[1]))
    (steps, last), values = _loop(counted, running, first, given, length, scanned, told)
    return Ran(last, steps, values)


def _loop(
    step: Step,
    running: Callable[[Any, Any], jax.Array],
    state: Any,
    data: Any,
    length: int,
    scanned: bool,
    report: Callable[[Any], None] | None,
) -> tuple[Any, jax.Array]:
    lengths = (length,) if length <= _BLOCK else (-(-length // _BLOCK), _BLOCK)
    dtype = next(jnp.finfo(x.dtype).dtype for x in jax.tree.leaves(state) if _is_floating(x))

    def guarded(state: Any, data: Any, first: bool = False, tested: bool = True) -> Any:
        """One step, kept where it is due. A test may have shown that it is due somewhere."""
        (new, value), due = step(state, data), running(state, data)
        new = select(_given_any(due) if tested else due, new, state)
        if first and report:
            report(new)
        return new, value

    def forward(lengths: tuple[int, ...], state: Any, data: Any, first: bool = False) -> Any:
        """The last state, the values, and the state before each of the outermost steps."""
        if not lengths:
            return *guarded(state, data, first), None

        def body(state: Any, _: None) -> Any:
            new, values = lax.cond(
                any_in_batch(running(state, data)),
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
            active = any_in_batch(running(inputs[0], data))
            return lax.cond(active, one, lambda bars, *_: bars, bars, *inputs), None

        return lax.scan(
            jax.checkpoint(body, prevent_cse=False), bars, (states, values), reverse=True
        )[0]

    def push(constants: Any, dots: Any) -> Any:
        primals = constants[:2]
        outputs = jax.jvp(
            lambda *p: _flat(*forward(lengths, *p)[:2]), primals, _complete(primals, dots)
        )
        return _floating(*outputs)

    def pull(constants: Any, bars: Any) -> Any:
        # JAX's own transpose of a scan over a cond copies the tensor in every step, even a
        # skipped one. This one keeps a single cotangent, and touches it only where a step did.
        _, data, states = constants
        data_bar = jax.tree.map(jnp.zeros_like, _floating(data, data))
        return backward(lengths, states, data, (bars[0], data_bar), bars[1].reshape(lengths))

    @jax.custom_jvp
    def loop(state: Any, data: Any) -> Any:
        stride, count = chunk_size(length, _STRIDE) if scanned else 1, math.prod(lengths)

        def once(state: Any, _: None) -> tuple[Any, jax.Array]:
            return guarded(state, data, first=True, tested=not scanned)

        def body(carry: Any) -> Any:
            state, values, done = carry
            state, own = lax.scan(once, state, length=stride) if scanned else once(state, None)
            values = lax.dynamic_update_slice_in_dim(values, own.reshape(stride), done, 0)
            return state, values, done + stride

        start = state, jnp.zeros(count + stride - 1, dtype), jnp.int32(0)
        last, values, _ = lax.while_loop(lambda c: any_in_batch(running(c[0], data)), body, start)
        return _flat(last, values[:count])

    @loop.defjvp
    def loop_jvp(primals: Any, tangents: Any) -> Any:
        last, values, states = forward(lengths, primals[0], primals[1], first=True)
        outputs = _flat(last, values)
        dots = linear_map(
            push,
            pull,
            (*primals, states),
            _floating(primals, tangents),
            _floating(outputs, outputs),
        )
        return outputs, _complete(outputs, dots)

    last, values = loop(state, data)
    return last, values.reshape(-1)[:length]


def _flat(state: Any, values: jax.Array) -> tuple[Any, jax.Array]:
    """Under `vmap` JAX takes a function and its derivative rule to put the batch on the same axis.
    A `scan` puts it second and a `while_loop` first, and a reshape always moves it first."""
    return state, values.reshape(-1, 1)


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
