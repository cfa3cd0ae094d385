"""The objective near a model: its slope, its Hessian, and Newton's step.

The objective is ½‖X − X̂‖² + ½ l2 ‖weights‖². A change to the model is a stack `(d, R, n)`: each
row is added to a unit row times its weight. The Gauss–Newton matrix then has a unit diagonal.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._numerics import gram_of, matmul, plus_diagonal, row_squares, safe_divide, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.derivatives.preconditioner import ModeBlock
from kfjlt_jax.cp.model import Model, among
from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.cp.targets.base import Whole
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.multilinear import pairs
from kfjlt_jax.multilinear.cholesky import definite
from kfjlt_jax.multilinear.damped import LEAST_DAMPING, Map, damped_solve
from kfjlt_jax.multilinear.modes import padded, products_of_others, stack, unstack

# In roundings of the whole model, the error of a component's part of the Hessian.
_ROUNDINGS = 8
_NEGLIGIBLE = 2**14  # entries that are not worth saving


@dataclasses.dataclass(frozen=True)
class Neighbourhood:
    modes: Modes
    tensor: Whole
    model: Model
    l2: jax.Array

    @property
    def factors(self) -> jax.Array:
        return stack(self.model.factors)

    def turned(self, change: jax.Array) -> jax.Array:
        """What `change` adds to the unit rows."""
        weights = self.model.weights[None, :, None]
        return scaled(change, safe_divide(jnp.ones_like(weights), weights))

    def slope(
        self, factors: jax.Array, mttkrp: Callable[..., jax.Array] | None = None
    ) -> jax.Array:
        """The objective's gradient at other `factors`, perhaps with a stand-in for the MTTKRP."""
        weights, rows = self.model.weights, unstack(factors, self.tensor.shape)
        gap, rest = self.tensor.deflated(Model(weights, rows))
        overlaps, lengths = map(products_of_others, (gram_of(factors), row_squares(factors)))
        ridge = scaled(factors, (self.l2 * lengths * weights[None])[..., None])
        fitted = matmul(scaled(overlaps, rest.weights[None, None]), factors)
        return fitted + ridge - (mttkrp(factors) if mttkrp else stack(gap.mttkrps(rows)))

    def hessian(self) -> Map:
        """With its term in the residual. Gauss–Newton alone is a fifth off on real data."""
        tensor, factors, stand_in = self.tensor, self.factors, None
        room = max(math.prod(tensor.shape), _NEGLIGIBLE)
        small = pairs.pairs_size(tensor.shape, factors.shape[1]) <= room
        if small and type(tensor) is Dense and not tensor.sharded:
            second = pairs.pairs(tensor.values, unstack(factors.conj(), tensor.shape))

            def stand_in(factors: jax.Array) -> jax.Array:
                changes = pairs.mttkrp_change(second, unstack(factors.conj(), tensor.shape))
                return scaled(stack(changes), 1 / tensor.scale)

        linear = jax.linearize(lambda factors: self.slope(factors, stand_in), factors)[1]
        return lambda change: linear(self.turned(change))

    def allowed(self, change: jax.Array) -> jax.Array:
        """The part of `change` that is free: no bound holds it, and it is no mere rescaling."""
        weights, factors, order = self.model.weights, self.factors, len(change)
        inside = np.arange(change.shape[2]) < np.array(self.tensor.shape)[:, None, None]
        held = among(self.modes.nonnegative, order) & (factors == 0) | (weights == 0)[None, :, None]
        change = jnp.where(among(self.modes.free, order) & inside & ~held, change, 0)
        # One mode alone may change a component's size and phase.
        radial = factors * jnp.sum(factors.conj() * change, axis=2, keepdims=True)
        return change - jnp.where(among(self.modes.free[:-1], order), radial, 0)

    def unsettled(self) -> jax.Array:
        """The slope over the weights: about how far this Hessian is from the optimum's."""
        near = self._detached()
        slope = near.allowed(near.slope(near.factors))
        return safe_divide(jnp.linalg.norm(slope), jnp.linalg.norm(near.model.weights))

    def newton_step(self, slope: jax.Array, damping: jax.Array) -> jax.Array:
        """The allowed change that undoes this change of `slope`, with at least that `damping`."""
        hessian, weights = self.hessian(), lax.stop_gradient(self.model.weights)
        rounding = _ROUNDINGS * float(jnp.finfo(weights.dtype).eps) * jnp.linalg.norm(weights)
        floor = safe_divide(rounding, weights)

        def restricted(f: Map) -> Map:
            """`f` on the allowed changes and the identity on the rest, in real coordinates."""

            def on_reals(x: jax.Array) -> jax.Array:
                free = self.allowed(_from_reals(x))
                return x + _as_reals(self.allowed(f(free)) - free)

            return on_reals

        precondition = restricted(self._detached()._preconditioner(LEAST_DAMPING + floor))
        seed = jnp.zeros(2, jnp.uint32)
        noise = draws.rows(seed, draws.Stream.PROBE, len(weights), self.tensor.shape, slope.dtype)
        probe = _as_reals(self.allowed(noise))
        lifted = restricted(lambda x: hessian(x) + scaled(x, floor[None, :, None]))
        step = damped_solve(lifted, precondition, probe, _as_reals(self.allowed(-slope)), damping)
        return self.allowed(_from_reals(step))

    def _detached(self) -> "Neighbourhood":
        return Neighbourhood(self.modes, *lax.stop_gradient((self.tensor, self.model, self.l2)))

    def _preconditioner(self, shift: jax.Array) -> Map:
        (weights, rows), factors = self.model, self.factors
        own = [self.tensor.equations(rows, mode, weights).gram for mode in range(len(rows))]
        grams = jnp.stack([g if g.ndim == 2 else padded(g, factors.shape[2], 0) for g in own])
        radial = jnp.where(among(self.modes.free[:-1], len(rows)), factors, 0)
        blocks = jax.vmap(ModeBlock.of)(definite(plus_diagonal(grams, self.l2 + shift)), radial)
        return functools.partial(jax.vmap(ModeBlock.solve), blocks)


def _as_reals(x: jax.Array) -> jax.Array:
    """The objective is not complex-differentiable, so its Hessian acts on real coordinates."""
    return jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x[None]


def _from_reals(x: jax.Array) -> jax.Array:
    return lax.complex(x[0], x[1]) if len(x) == 2 else x[0]
