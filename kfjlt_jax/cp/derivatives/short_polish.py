"""The unrolled derivative of a few exact sweeps, with one write of the tensor's size.

Left to itself, reverse mode repeats each pass over the tensor and writes a whole array for it. But
the tensor enters a sweep only through the right-hand sides. So the sweeps are differentiated by
nudges to those, and the nudges of all the sweeps are one linear map of the tensor's tangent.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import select
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._jax.turns import Turn
from kfjlt_jax._numerics import scaled
from kfjlt_jax.cp.stages.polish import SWEEPS_IF_CUT_SHORT, Polish
from kfjlt_jax.cp.sweep.sweep import Iterate, Problem, Sweep, due
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.multilinear.modes import of_mode, stack, unstack
from kfjlt_jax.multilinear.pairs import tangent_turns

# Each sweep's products are stored, so a longer polish takes the way that repeats them.
MOST_SWEEPS = 8


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Nudged(Dense):
    """A stack of `nudges` is added to the right-hand sides."""

    nudges: jax.Array

    def mttkrp(self, factors: jax.Array, turn: Turn, scratch: Any) -> tuple[jax.Array, Any]:
        rhs, scratch = super().mttkrp(factors, turn, scratch)
        return rhs + of_mode(self.nudges, turn.mode), scratch


@dataclasses.dataclass(frozen=True)
class ShortPolish(Polish):
    """A polish of a plain tensor, with few `sweeps` or else of a fit that is always cut short."""

    def run(self, sweep: Sweep, first: Iterate, problem: Problem, wanted: jax.Array) -> Iterate:
        run = jax.custom_jvp(functools.partial(Polish.run, self, sweep))
        run.defjvp(functools.partial(_jvp, sweep, self.sweeps or SWEEPS_IF_CUT_SHORT))
        return run(first, problem, wanted)


def _jvp(sweep: Sweep, length: int, primals: Any, tangents: Any) -> tuple[Iterate, Iterate]:
    (first, (tensor, l2), wanted), (d_first, (d_tensor, d_l2), _) = primals, tangents
    order, rank, longest = first.model.factors.shape

    def sweeps(first: Iterate, total: jax.Array, l2: jax.Array, nudges: jax.Array) -> Any:
        def step(iterate: Iterate, nudges: jax.Array) -> Any:
            target = Nudged(tensor.values, tensor.scale, total, False, nudges)
            new = sweep(iterate, Problem(target, l2))[0]
            used = sweep.extrapolated(iterate), new.model.factors
            return select(due(wanted, iterate), new, iterate), used

        return lax.scan(step, first, nudges)

    none = jnp.zeros_like(first.model.factors, shape=(length, order, rank, longest))
    last, push, used = jax.linearize(sweeps, first, tensor.total, l2, none, has_aux=True)
    # The sweeps stand side by side, as if they were more components.
    before, after = (
        unstack(x.conj().swapaxes(0, 1).reshape(order, -1, longest), tensor.shape) for x in used
    )
    nudges = scaled(stack(tangent_turns(d_tensor.values, before, after)), 1 / tensor.scale)
    nudges = nudges.reshape(order, length, rank, longest).swapaxes(0, 1)
    return last, push(d_first, d_tensor.total, d_l2, nudges)
