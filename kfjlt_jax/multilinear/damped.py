"""Solves with a Hessian that may be singular or indefinite, damping it no more than it needs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.loop import any_in_batch, select
from kfjlt_jax._numerics import binary_scale, scaled

Map = Callable[[jax.Array], jax.Array]

# A system that takes more steps than this is as good as singular, and is damped.
_MOST_STEPS = 1000
# Each failure multiplies the damping by this, so that this many reach any size. Real data needs
# about ten times the least, relative to a unit diagonal.
LEAST_DAMPING, _GROWTH, _MOST_TRIES = 1e-4, 4, 40


class Descent(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    size: jax.Array  # of the residual, in the preconditioner's norm
    curvature: jax.Array  # along the last direction
    steps: jax.Array


class Attempt(NamedTuple):
    damping: jax.Array
    descent: Descent
    solved: jax.Array
    tries: jax.Array  # that failed


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((a.conj() * b).real)


def _first(precondition: Map, rhs: jax.Array) -> Descent:
    guided = precondition(rhs)
    size = _dot(rhs, guided)
    return Descent(0 * guided, rhs, guided, size, jnp.ones_like(size), jnp.zeros_like(size))


def _next(times: Map, precondition: Map, now: Descent) -> Descent:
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


def _solved(now: Descent, first: Descent) -> jax.Array:
    enough = first.size * float(jnp.finfo(first.size.dtype).eps) ** 1.25
    return (now.size <= enough) & (now.curvature > 0)


def _stuck(now: Descent, most_steps: int) -> jax.Array:
    return ~((now.size > 0) & (now.curvature > 0) & (now.steps < most_steps))


def conjugate_gradients(times: Map, precondition: Map, rhs: jax.Array, steps: int) -> jax.Array:
    """The solution, as far as so many `steps` or a direction of negative curvature let it get."""
    first = _first(precondition, rhs)
    return lax.while_loop(
        lambda now: ~(_solved(now, first) | _stuck(now, steps)),
        lambda now: _next(times, precondition, now),
        first,
    ).solution


def damped_solve(
    hessian: Map,
    precondition: Map,
    probe: jax.Array,
    rhs: jax.Array,
    least: jax.Array | float = 0.0,
) -> jax.Array:
    """(H + μI)⁻¹ `rhs`, or NaN if the solve fails. JAX differentiates it as a linear solve.

    μ grows from the `least` until H + μI/2 is positive definite, which shows in a solve for the
    random `probe`. It does not depend on `rhs`, so the map is linear. But about one probe in 5000
    misses a direction of negative curvature, and if `rhs` then meets it, μ grows further.
    """
    solve = functools.partial(_by_attempts, precondition, probe, least)
    return lax.custom_linear_solve(hessian, rhs, solve, symmetric=True)


def _by_attempts(
    precondition: Map, probe: jax.Array, least: jax.Array | float, hessian: Map, rhs: jax.Array
) -> jax.Array:
    largest = jnp.max(jnp.abs(rhs))
    asked = any_in_batch(largest != 0)

    def until_solved(damping: jax.Array, share: float, rhs: jax.Array, steps: int) -> Attempt:
        """Raises `damping` until the system can be solved with this `share` of it.

        A solve starts again inside the one loop, so a batch does not wait at every damping.
        """
        first = _first(precondition, rhs)

        def step(last: Attempt) -> Attempt:
            now = _next(lambda x: hessian(x) + share * last.damping * x, precondition, last.descent)
            solved, more = _solved(now, first), jnp.maximum(_GROWTH * last.damping, LEAST_DAMPING)
            again = Attempt(more, first, solved, last.tries + 1)
            going = last._replace(descent=now, solved=solved)
            return select(_stuck(now, steps) & ~solved, again, going)

        return lax.while_loop(
            lambda last: asked & ~last.solved & (last.tries < _MOST_TRIES),
            step,
            Attempt(damping, first, _solved(first, first), 0 * damping),
        )

    probed = until_solved(jnp.zeros_like(probe, shape=()) + least, 1 / 2, probe, _MOST_STEPS)
    scale = binary_scale(largest)
    found = until_solved(probed.damping, 1, rhs / scale, 4 * _MOST_STEPS)
    solution = jnp.where(probed.solved & found.solved, found.descent.solution * scale, jnp.nan)
    return jnp.where(largest == 0, 0, solution)
