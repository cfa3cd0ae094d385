"""Checks the arguments of a fit, and hands it to the sweeps that suit its loss and constraints."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.manual import as_if_alone
from kfjlt_jax.cp import recipes, solver
from kfjlt_jax.cp.compression.compressed import Compressed
from kfjlt_jax.cp.general import options as general_options
from kfjlt_jax.cp.general import solver as general_solver
from kfjlt_jax.cp.general.data.base import Data
from kfjlt_jax.cp.general.data.quadratic import Quadratic
from kfjlt_jax.cp.general.doubts import warn_of_a_band
from kfjlt_jax.cp.general.inputs import as_data, as_weights
from kfjlt_jax.cp.general.losses import Squared
from kfjlt_jax.cp.general.options import Rules, checked_rules
from kfjlt_jax.cp.inputs import Arrays, as_start, check_rank, checked_fit, describe
from kfjlt_jax.cp.options import Traits, checked_options
from kfjlt_jax.cp.result import Fit
from kfjlt_jax.cp.targets.base import Whole
from kfjlt_jax.cp.targets.stored import Stored
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.labels import aligned
from kfjlt_jax.sparse import Sparse

# The options of `cp_als` that `checked_task` takes. `fit` takes the others.
OF_TASK = ("mask", "loss", "entry_weights", "nonnegative", "constraints", "symmetric")


class Task(NamedTuple):
    """What is to be fitted, checked. `described` is as `describe` gives it."""

    described: Any
    traits: Traits
    rules: Rules
    weights: jax.Array | None

    @property
    def least_squares(self) -> bool:
        return isinstance(self.rules.loss, Squared) and self.weights is None

    @property
    def ordinary(self) -> bool:
        """Whether the ordinary sweeps can do all of it."""
        return self.least_squares and self.rules.only_signs and not self.traits.gaps

    def masked(self, X: Any, observed: jax.Array) -> "Task":
        """The same of only the `observed` entries of `X`."""
        traits = dataclasses.replace(self.traits, masked=True)
        return self._replace(described=(X, observed), traits=traits)

    def entries(self) -> Data:
        return as_data(self.described, self.traits, self.rules.loss, self.weights)


def checked_task(X: Any, rank: int, *, mask: Any, entry_weights: Any, **given: Any) -> Task:
    described, traits = describe(X, mask)
    rules = checked_rules(traits, rank, real_type(described), **given)
    weights = as_weights(aligned(entry_weights, X), described, traits)
    task = Task(described, traits, rules, weights)
    if traits.complex and not task.ordinary:
        raise ValueError(
            "loss, entry_weights, constraints, symmetric and a sparse tensor's mask='nan' need a "
            "real tensor, got a complex one. Leave them out, or make the real and imaginary parts "
            "a mode of length 2."
        )
    return task


def real_type(described: Any) -> Any:
    inexact = (x for x in jax.tree.leaves(described) if jnp.issubdtype(x.dtype, jnp.inexact))
    return real_dtype(next(inexact).dtype)


def fit(key: jax.Array, task: Task, rank: int, l2: jax.Array, **given: Any) -> Fit:
    given["nonnegative"] = task.rules.nonnegative
    if not task.ordinary:
        return _by_newton(key, task, rank, l2, **given)
    options, arrays = checked_fit(key, task.described, task.traits, rank, l2=l2, **given)
    return ordinary_fit(recipes.make_plan(task.traits, options), rank, arrays)


def ordinary_fit(plan: recipes.Plan, rank: int, arrays: Arrays) -> Fit:
    found = as_if_alone(functools.partial(solver.fit, plan, rank), arrays)
    if isinstance(data := arrays.data, Compressed):  # which has no entries to sum over
        return found
    weight = data.weight if isinstance(data, Stored) else None
    loss = _squared_error(found.rel_error, data.scale, data.total, weight)
    return dataclasses.replace(found, loss=loss)


@bounded_jit
def _squared_error(error: jax.Array, scale: jax.Array, total: jax.Array, weight: Any) -> jax.Array:
    return error**2 * (total if weight is None else total / weight) * scale * scale


def _by_newton(
    key: jax.Array, task: Task, rank: int, l2: jax.Array, init: Any, **given: Any
) -> Fit:
    """A least-squares fit starts from an ordinary one, which has the sketches and the search."""
    described, traits, rules, _ = task
    start, model = as_start(init, traits, rank)
    _check_newton(task, given)
    check_rank(rank, dataclasses.replace(traits, masked=True), start)
    options = checked_options(traits, rank, start=start, **given | {"gradient": "optimum"})
    data: Data
    if task.least_squares:
        loose = given | {"gradient": "optimum", "n_starts": 1, "progress": False}
        filled = _without_gaps(*described) if traits.gaps else described
        ordinary, arrays = checked_fit(key, filled, traits, rank, init, l2, **loose)
        whole = cast(Whole, arrays.data)
        data = Quadratic(whole, whole.weight if isinstance(whole, Stored) else 1.0)
        if not model:
            first = functools.partial(solver.fit, recipes.make_plan(traits, ordinary), rank)
            model = as_if_alone(first, lax.stop_gradient(arrays)).cp
    if traits.gaps or not task.least_squares:
        data = task.entries()
    if not model and traits.masked and not traits.sparse and len(options.modes.signed) > 1:
        warn_of_a_band(*described)
    real = real_type(described)
    model, l2 = jax.tree.map(lambda x: x.astype(real), (model, l2))
    plan = general_options.make_plan(traits, rules, options, task.least_squares)
    newton = functools.partial(general_solver.fit, plan)
    return as_if_alone(newton, general_solver.Arrays(key, data, rules.loss, model, l2))


def _without_gaps(x: Sparse, present: Any) -> tuple[Sparse, Any]:
    values = jnp.where(jnp.isnan(x.values), 0, x.values)
    return Sparse.tree_unflatten(x.shape, (x.indices, values)), present


def _check_newton(task: Task, given: dict[str, Any]) -> None:
    if task.traits.compressed_rows:
        raise ValueError(
            "A loss, entry_weights or a constraint other than 'nonnegative' needs the tensor "
            "itself, and a compressed one holds only the rows that compress drew. Pass the tensor."
        )
    if given["gradient"] in ("unrolled", "implicit"):
        raise ValueError(
            "With a loss, entry_weights or a constraint other than 'nonnegative', the derivative "
            f"is that of the optimum, not gradient={given['gradient']!r}. Leave gradient out."
        )
    sketched = {
        "sketch": given["sketch"] not in ("auto", "exact"),
        **{name: given[name] is not None for name in ("sketch_size", "resample", "polish")},
    }
    for name in () if task.least_squares else filter(sketched.get, sketched):
        raise ValueError(
            f"With a loss or entry_weights every sweep is exact, so {name} has no use. Omit it."
        )
