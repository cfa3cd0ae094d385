"""The slow tail of ALS, run on a small core of the tensor.

On real data the last few percent of the error take hundreds of sweeps. A sketch's noise would undo
them, and exact ones cost two passes each. But the factors then move only within a few directions
for each mode, so the sweeps can run, free of noise, on the tensor's projection on those.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.loop import scan_while
from kfjlt_jax._numerics import abs2
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.mixed import Mixed
from kfjlt_jax.cp.model import Factors, Model
from kfjlt_jax.cp.plan import Plan
from kfjlt_jax.cp.problem import Problem
from kfjlt_jax.cp.reduction.core import Core
from kfjlt_jax.cp.sweep import Iterate, first_iterate, running, step
from kfjlt_jax.multilinear.coordinates import coordinates
from kfjlt_jax.multilinear.subspace import leading

_MOST_SWEEPS = 512
# The largest first product, as a share of the tensor: leverage sampling promises little memory.
_ROOM = 0.23


def _bases(plan: Plan, problem: Problem, seed: jax.Array, factors: Factors, width: int) -> Factors:
    """Each mode's factor and the strongest directions beside it, or all of a short mode."""
    shape, dtype = [f.shape[1] for f in factors], factors[0].dtype
    drawn = draws.rows(seed, draws.Stream.START, width, shape, dtype)
    return tuple(
        leading(fibres, guess, held) if n > width else jnp.eye(n, dtype=dtype)
        for n, fibres, guess, held in zip(
            shape, problem.fibres(plan, seed, factors), drawn, factors, strict=True
        )
    )


def _core(problem: Problem, bases: Factors) -> Core:
    if isinstance(problem.sampler, Mixed):
        values = problem.sampler.coordinates(bases)
    else:
        assert problem.tensor is not None
        cut = {k: basis for k, basis in enumerate(bases) if len(basis) < basis.shape[1]}
        values = coordinates(problem.tensor.values, cut, _ROOM) / problem.scale
    return Core(values, bases, jnp.sum(abs2(values)))


def refine(plan: Plan, problem: Problem, swept: Iterate) -> tuple[Model, jax.Array]:
    """The model after sweeps on a core, and whether they settled. A fit cut short gets none."""
    if plan.core_width is None:
        return swept.model, jnp.array(False)
    bases = _bases(plan, problem, swept.seed, swept.model.factors, plan.core_width)
    on_core = dataclasses.replace(
        plan, sizes=(None,) * len(bases), sweeps_over="core", core_width=None, tol=None,
        start="given",
    )  # fmt: skip
    first = first_iterate(swept.seed, swept.model)
    last, _ = scan_while(
        functools.partial(step, on_core),
        functools.partial(running, _MOST_SWEEPS),
        first._replace(watch=first.watch._replace(settled=~swept.watch.settled)),
        Problem(None, None, {}, {}, problem.norm, problem.l2, core=_core(problem, bases)),
        _MOST_SWEEPS,
    )
    return last.model, last.watch.settled & swept.watch.settled
