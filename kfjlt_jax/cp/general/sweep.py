"""One sweep of alternating Newton steps, with momentum and Levenberg–Marquardt damping.

Newton's step for one mode is a least-squares problem with the loss's curvature as its weights. No
step is checked by itself: a sweep that raised the objective is undone, and tried again without
momentum, or else with more damping.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.interrupts import halted
from kfjlt_jax._jax.loop import select
from kfjlt_jax._numerics import diagonal, plus_diagonal, row_dots, safe_divide, safe_sqrt
from kfjlt_jax.cp.general.blocks import Block, Blocks
from kfjlt_jax.cp.general.data.base import Data, Sums
from kfjlt_jax.cp.general.losses import Loss
from kfjlt_jax.cp.model import Model, phase, unit_rows
from kfjlt_jax.cp.sweep.stopping import HEAD_START
from kfjlt_jax.cp.targets.base import Equations
from kfjlt_jax.multilinear.modes import Factors

_MOST_MOMENTUM = 0.9
# The first damping, as a share of the curvature, and its factors after a gain and after a loss.
_FIRST_DAMPING, _EASED, _RAISED = 0.1, 0.5, 8
# Of a sum over the entries, and so of a Gram matrix and of the objective.
_ROUNDINGS = 16
# A ripple of momentum looks like a stall, so there must be so many in a row.
_STALLS = 3


class Problem(NamedTuple):
    """Minimise the loss on the `data`, plus `l2` · ‖weights‖²."""

    data: Data
    l2: jax.Array
    signal: jax.Array | None = None  # of Ctrl-C

    def penalty(self, model: Model) -> jax.Array:
        return self.l2 * jnp.sum(model.weights**2)

    def equations(self, loss: Loss, model: Model, block: Block) -> Equations:
        """For the change of the block's rows, each times the size of its weight."""
        each = [self.data.equations(loss, model, mode)[:2] for mode in block.modes]
        gram, slope = (sum(own[1:], own[0]) / len(each) for own in zip(*each, strict=True))
        signs, rows = phase(model.weights), block.rows(model.factors)
        gram = gram * jnp.broadcast_to(signs[:, None] * signs[None], gram.shape)
        slope = signs[:, None] * (slope - 2 * self.l2 * model.weights[:, None] * rows)
        return Equations(gram, slope).with_ridge(2 * self.l2)


class Iterate(NamedTuple):
    """Where a run of Newton sweeps stands."""

    model: Model
    previous: Factors  # the factors a sweep earlier
    loss: Loss
    objective: jax.Array
    misfit: jax.Array
    first_misfit: jax.Array
    error: jax.Array
    coverage: jax.Array  # the curvature along each component, were its weight 1
    damping: jax.Array
    streak: jax.Array  # the sweeps for which momentum has built up
    stalls: jax.Array
    sweeps: jax.Array


def blank_iterate(problem: Problem, loss: Loss, model: Model, sweeps: jax.Array) -> Iterate:
    """Nothing of it has been measured."""
    zero, one = jnp.zeros_like(sweeps), jnp.ones_like(problem.l2)
    return Iterate(
        model, model.factors, loss, one, one, one, one, jnp.ones_like(model.weights),
        _FIRST_DAMPING * one, zero, zero, sweeps,
    )  # fmt: skip


def first_iterate(problem: Problem, loss: Loss, model: Model, sweeps: jax.Array) -> Iterate:
    blank = blank_iterate(problem, loss, model, sweeps)
    first = _measured(blank, problem, problem.data.sums(loss, model))
    return first._replace(first_misfit=first.misfit)


def _measured(iterate: Iterate, problem: Problem, sums: Sums) -> Iterate:
    penalty, sizes, loss = problem.penalty(iterate.model), problem.data.sizes, iterate.loss
    return iterate._replace(
        loss=loss.refitted(safe_divide(sums.misfit + penalty, sizes.weight)),
        objective=(sums.excess + penalty) / loss.unit,
        misfit=sums.misfit + penalty,
        error=safe_sqrt(safe_divide(sums.squares, sizes.total)),
    )


def finished(iterate: Iterate, problem: Problem) -> jax.Array:
    over = settled(iterate) | ~jnp.isfinite(iterate.objective + problem.data.sizes.total)
    return over if problem.signal is None else over | halted(problem.signal, iterate.sweeps)


def settled(iterate: Iterate) -> jax.Array:
    return iterate.stalls >= _STALLS


@dataclasses.dataclass(frozen=True)
class NewtonSweep:
    """It has stalled when as many sweeps again would gain under a share `remaining` of the misfit.

    A `tol` replaces that by a share for each sweep. While it is `shrinking`, each component is
    pulled towards zero at about the level of the noise, which makes spare ones cheap to delete.
    """

    blocks: Blocks
    remaining: float
    tol: float | None
    shrinking: bool = False

    def __call__(self, iterate: Iterate, problem: Problem) -> tuple[Iterate, jax.Array]:
        """The next iterate, and its error."""
        ahead = self._extrapolated(iterate)
        model, decrease = iterate.model._replace(factors=ahead), jnp.zeros_like(iterate.error)
        for block in self.blocks:
            model, gain, coverage = self._step(block, model, iterate, problem)
            decrease += gain

        moves = zip(model.factors, ahead, iterate.model.factors, strict=True)
        onward = sum(row_dots(end - a, end - b).sum() for end, a, b in moves) > 0
        new = iterate._replace(
            model=model,
            previous=iterate.model.factors,
            coverage=coverage,
            damping=iterate.damping * _EASED,
            streak=jnp.where(onward, iterate.streak + 1, 0),
        )
        sums = problem.data.sums(iterate.loss, model)
        new, unit = _measured(new, problem, sums), iterate.loss.unit

        eps = _ROUNDINGS * float(jnp.finfo(model.weights.dtype).eps)
        fall, energies = (iterate.objective - new.objective) * unit, coverage * model.weights**2
        exact = eps**2 * (energies.sum() + iterate.first_misfit)
        rounding = eps * (jnp.abs(iterate.objective) * unit + sums.cancelled) + exact
        shrunk = self._pull(iterate, problem) * jnp.sqrt(energies).sum() if self.shrinking else 0
        harder = jnp.where(iterate.streak > 0, 1, _RAISED) * jnp.maximum(iterate.damping, eps**0.5)
        undone = iterate._replace(streak=0 * iterate.streak, damping=harder)
        hopeless = ~jnp.isfinite(fall) & (harder * eps > 1)
        undone = undone._replace(objective=jnp.where(hopeless, jnp.nan, iterate.objective))
        new = select(jnp.isfinite(fall) & (fall >= -rounding - shrunk), new, undone)

        sweeps = iterate.sweeps + 1
        share = self.tol or self.remaining / (sweeps + HEAD_START).astype(fall.dtype)
        stalled = jnp.maximum(decrease, fall - rounding) <= share * new.misfit + exact
        stalls = jnp.where(stalled & (self.tol != 0), iterate.stalls + 1, 0)
        return new._replace(sweeps=sweeps, stalls=stalls), new.error

    def _extrapolated(self, iterate: Iterate) -> Factors:
        """Nesterov's step beyond the factors, away from those before."""
        streak, factors = iterate.streak.astype(iterate.error.dtype), iterate.model.factors
        momentum = jnp.minimum(streak / (streak + 3), _MOST_MOMENTUM)
        sizes = jnp.abs(iterate.model.weights)[:, None]
        for block in self.blocks:
            rows, previous = block.rows(factors), block.rows(iterate.previous)
            ahead = block.constraint.ahead(sizes * rows, sizes * previous, momentum)
            factors = block.put(unit_rows(ahead, rows)[1], factors)
        return factors

    def _pull(self, iterate: Iterate, problem: Problem) -> jax.Array:
        """Half the gradient that noise gives a component, so that a faint true one survives."""
        dispersion = safe_divide(2 * jnp.abs(iterate.misfit), problem.data.sizes.entries)
        return jnp.sqrt(dispersion * sum(problem.data.shape)) / 2

    def _step(
        self, block: Block, model: Model, iterate: Iterate, problem: Problem
    ) -> tuple[Model, jax.Array, jax.Array]:
        """The model with one block solved for, the decrease expected of that, and the coverage."""
        gram, slope, _ = problem.equations(iterate.loss, model, block)
        sizes, units, own = jnp.abs(model.weights), block.rows(model.factors), diagonal(gram)
        rows, by_row = sizes[:, None] * units, jnp.atleast_2d(own).T
        coverage = jnp.sum(by_row * units**2, axis=1)

        # Nothing determines an entry that has neither curvature nor slope, so it is set to zero.
        ridge = jnp.where((by_row == 0) & (slope == 0), 1, 0).astype(slope.dtype)
        if self.shrinking:
            pull = self._pull(iterate, problem)
            ridge += by_row * safe_divide(pull, sizes * jnp.sqrt(coverage) + pull)[:, None]
        rounding = _ROUNDINGS * len(sizes) * float(jnp.finfo(own.dtype).eps)
        # Modes that share a factor all move at once, and each makes up for the same residual.
        share = iterate.damping + rounding
        added = ridge + share * by_row
        added = added.T if gram.ndim == 3 else added.max(1)
        gram = plus_diagonal(gram, added) * ((len(block.modes) + 1) / 2)
        equations = Equations(gram, slope - ridge * rows)

        solved = block.constraint.solve(equations, rows)
        norms, units = unit_rows(solved, units)
        growth = jnp.minimum(safe_divide(norms, sizes), 2) ** (len(block.modes) - 1)
        model = Model(phase(model.weights) * norms * growth, block.put(units, model.factors))
        return model, len(block.modes) * equations.explained(solved - rows) / 2, coverage
