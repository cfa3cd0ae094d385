"""A loop over a tensor's modes whose body is compiled once, and not once for each mode."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero


@dataclasses.dataclass(frozen=True)
class Turn:
    """The mode at `place` in `modes`. The place is traced inside the compiled loop."""

    modes: tuple[int, ...]
    place: jax.Array | int = 0

    @property
    def mode(self) -> jax.Array | int:
        return self._looked_up(self.modes)

    def before(self, mode: int) -> tuple[int, ...]:
        """The modes that have had their turn when it is this one's."""
        return self.modes[: self.modes.index(mode)]

    def switch(self, f: Callable[[Any], Any], label: Callable[[int], Hashable] = int) -> Any:
        """`f(label(mode))` with a Python int for the mode. Modes of one label share their code."""
        labels = [label(mode) for mode in self.modes]
        if isinstance(self.place, int):
            return f(labels[self.place])
        distinct = list(dict.fromkeys(labels))
        index = self._looked_up(tuple(map(distinct.index, labels)))
        return lax.switch(index, [functools.partial(f, own) for own in distinct])

    def _looked_up(self, table: tuple[int, ...]) -> jax.Array | int:
        if isinstance(self.place, int):
            return table[self.place]
        identity = table == tuple(range(len(table)))
        return self.place if identity else jnp.asarray(table, jnp.int32)[self.place]


def take_turns(
    body: Callable[[Turn, Any, Any], Any],
    modes: tuple[int, ...],
    carry: Any,
    data: Any,
    unroll: bool = False,
) -> Any:
    """`carry = body(turn, carry, data)` for each of the `modes`. `body` closes over no tracer."""

    @jax.custom_jvp
    def rolled(carry: Any, data: Any) -> Any:
        def step(state: Any, _: None) -> Any:
            place, carry = state
            return (place + 1, body(Turn(modes, place), carry, data)), None

        return lax.scan(step, (jnp.zeros((), jnp.int32), carry), length=len(modes))[0][1]

    # The derivative of a branch fills a whole tensor of zeros, so derivatives unroll the loop.
    def unrolled(carry: Any, data: Any) -> Any:
        for place in range(len(modes)):
            carry = body(Turn(modes, place), carry, data)
        return carry

    rolled.defjvp(functools.partial(sparse_jvp, unrolled), symbolic_zeros=True)
    return (unrolled if unroll else rolled)(carry, data)


def sparse_jvp(f: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` that does no work for the symbolic zeros among the `tangents`."""
    leaves, tree = jax.tree.flatten(primals)
    moving = {
        k: t for k, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)
    }

    def of_moving(moved: dict[int, Any]) -> Any:
        return f(*jax.tree.unflatten(tree, [moved.get(k, x) for k, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))
