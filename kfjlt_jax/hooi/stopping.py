"""When any HOOI stops, and the loop that runs it until then."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.compiling import staged
from kfjlt_jax._numerics import safe_divide
from kfjlt_jax.hooi.model import leading_block, left_out, lost_by_pythagoras, slice_energies
from kfjlt_jax.multilinear.modes import Shape

# The share of the squared error that may be forecast to be left: 0.75% of the error.
_ACCURACY = 0.015
# Bounds on the gains to come, in units of the last.
_LEAST_TO_COME, MOST_TO_COME = 1 / 20, 50
_DRIFT = 1000  # in roundings: far more than a core's squared norm moves by while it is turned

State = TypeVar("State")


class Goal(NamedTuple):
    ranks: Shape
    total: jax.Array  # the tensor's squared norm
    accuracy: float = _ACCURACY

    def is_met(self, core: jax.Array, left: jax.Array) -> jax.Array:
        """`allows`, for the model that leads a wider `core`."""
        return self.allows(leading_block(core, self.ranks), left_out(core, self.ranks), left)

    def allows(self, kept: jax.Array, spare: jax.Array, left: jax.Array) -> jax.Array:
        """`tolerates`, for a model whose coordinates are `kept`. Where subtraction leaves few
        digits of its error, the energy in the `spare` directions stands for that."""
        error, unsure = lost_by_pythagoras(kept, self.total)
        at_least = jnp.maximum(spare, error - _DRIFT * self._eps * self.total)
        return self.tolerates(jnp.where(unsure, at_least, error), left)

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.total.dtype).eps)

    def tolerates(self, error: jax.Array, left: jax.Array) -> jax.Array:
        """Whether what is `left` to gain is a small share of the squared `error`, or rounding."""
        rounding = sum(self.ranks) * (2 * self._eps) ** 2 * self.total
        return ~(left > self.accuracy * error + MOST_TO_COME * rounding)  # NaN ends a loop too


def to_come(core: jax.Array, ranks: Shape, modes: Sequence[int]) -> jax.Array:
    """The gains of all later sweeps in units of the last one's, from the core's spectrum.

    Each power step multiplies what a mode can still gain by (σ at the width / σ at the rank)⁴.
    """

    def rate(mode: int) -> jax.Array:
        energies, rank = slice_energies(core, mode), ranks[mode]
        return safe_divide(energies.min(), energies[:rank].min()) ** 2

    rates = jnp.stack([rate(mode) for mode in modes])
    return jnp.clip(rates / (1 - rates), _LEAST_TO_COME, MOST_TO_COME).mean()


def repeat(
    sweep: Callable[[State, jax.Array], tuple[State, jax.Array]], state: State, most: int
) -> State:
    """`state, done = sweep(state, number)` until it is done. Outside a trace, on the host."""
    if not staged(state):
        for number in range(most):
            state, done = sweep(state, jax.device_put(np.int32(number)))
            if jax.device_get(done):
                break
        return state

    def counted(carry: tuple[State, jax.Array, jax.Array]) -> tuple[State, jax.Array, jax.Array]:
        state, _, number = carry
        return *sweep(state, number), number + 1

    start = state, jnp.bool_(False), jnp.int32(0)
    return lax.while_loop(lambda carry: ~carry[1] & (carry[2] < most), counted, start)[0]
