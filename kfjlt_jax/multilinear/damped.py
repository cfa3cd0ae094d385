"""Solves with a Hessian that may be singular or indefinite, damping it no more than it needs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import any_in_batch
from kfjlt_jax._numerics import binary_scale, scaled

Map = Callable[[jax.Array], jax.Array]

# A system that takes more steps than this is as good as singular, and is damped.
_MOST_STEPS = 1000
# Each failure multiplies the damping by this, so that this many reach any size. Real data needs
# about ten times the least, relative to a unit diagonal.
_LEAST, _GROWTH, _MOST_TRIES = 1e-4, 4, 40


class Descent(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    size: jax.Array  # of the residual, in the preconditioner's norm
    curvature: jax.Array  # along the last direction
    steps: jax.Array


class Attempt(NamedTuple):
    damping: jax.Array  # that served, or to try next
    solution: jax.Array
    solved: jax.Array
    tries: jax.Array


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((a.conj() * b).real)


def conjugate_gradients(
    times: Map, precondition: Map, rhs: jax.Array, most_steps: int
) -> tuple[jax.Array, jax.Array]:
    """The solution, and whether it was found. A direction of negative curvature ends the solve."""
    first = precondition(rhs)
    size = _dot(rhs, first)
    enough = size * float(jnp.finfo(rhs.dtype).eps) ** 1.25

    def step(now: Descent) -> Descent:
        image = times(now.direction)
        bend = _dot(now.direction, image)
        residual = now.residual - scaled(image, now.size / bend)
        guided = precondition(residual)
        size = _dot(residual, guided)
        return Descent(
            solution=now.solution + scaled(now.direction, now.size / bend),
            residual=residual,
            direction=guided + scaled(now.direction, size / now.size),
            size=size,
            curvature=bend,
            steps=now.steps + 1,
        )

    def going(now: Descent) -> jax.Array:
        return (now.size > enough) & (now.curvature > 0) & (now.steps < most_steps)

    one = jnp.ones_like(size)
    last = lax.while_loop(going, step, Descent(0 * first, rhs, first, size, one, 0 * one))
    return last.solution, (last.size <= enough) & (last.curvature > 0)


def damped_solve(
    hessian: Map, preconditioner: Callable[[jax.Array], Map], probe: jax.Array, rhs: jax.Array
) -> jax.Array:
    """(H + μI)⁻¹ `rhs`, or NaN if the solve fails.

    μ is 0 if H is positive definite. Otherwise it grows until H + μI/2 is, which shows in a solve
    for the random `probe`. It does not depend on `rhs`, so the map is linear. But about one probe
    in 5000 misses a direction of negative curvature, and if `rhs` then meets it, μ grows further.
    """
    largest = jnp.max(jnp.abs(rhs))
    asked = any_in_batch(largest != 0)

    def until_solved(damping: jax.Array, share: float, rhs: jax.Array, steps: int) -> Attempt:
        """Raises `damping` until the system can be solved with this `share` of it."""

        def attempt(last: Attempt) -> Attempt:
            used = share * last.damping
            solution, solved = conjugate_gradients(
                lambda x: hessian(x) + used * x, preconditioner(used), rhs, steps
            )
            more = jnp.maximum(_GROWTH * last.damping, _LEAST)
            return Attempt(jnp.where(solved, last.damping, more), solution, solved, last.tries + 1)

        def failed(last: Attempt) -> jax.Array:
            return asked & ~last.solved & (last.tries < _MOST_TRIES)

        return lax.while_loop(failed, attempt, Attempt(damping, 0 * rhs, damping < 0, 0 * damping))

    probed = until_solved(jnp.zeros_like(probe, shape=()), 1 / 2, probe, _MOST_STEPS)
    scale = binary_scale(largest)
    found = until_solved(probed.damping, 1, rhs / scale, 4 * _MOST_STEPS)
    solution = jnp.where(probed.solved & found.solved, found.solution * scale, jnp.nan)
    return jnp.where(largest == 0, 0, solution)
