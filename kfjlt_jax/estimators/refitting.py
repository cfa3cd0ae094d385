"""Scores of samples under a loss or entry weights, by a fit in which only the scores are free."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from kfjlt_jax.cp import fitting
from kfjlt_jax.cp.als import cp_als
from kfjlt_jax.cp.general.judging import judged
from kfjlt_jax.cp.ranks import held_out
from kfjlt_jax.structured import CP


def fitted_scores(X: Any, factors: Sequence[np.ndarray], l2: float, **given: Any) -> np.ndarray:
    """`given` has the mask, the loss, the weights and whether mode 0 is nonnegative."""
    weights, (first, *_) = _model(_task(X, factors, given), factors, l2).to_numpy()
    return np.array(first * weights)


def held_out_loss(X: Any, factors: Sequence[np.ndarray], l2: float, **given: Any) -> float:
    """The mean loss on the part of `X` that the scores did not see, the same one in every call."""
    if (split := held_out.split(jax.random.key(0), _task(X, factors, given))) is None:
        raise ValueError("X has too few entries to hold any out. Score more samples at a time.")
    model = split.ratio * _model(split.kept, factors, l2)
    return float(judged(split.held.entries(), split.held.rules.loss, [model])[0][0])


def _task(X: Any, factors: Sequence[np.ndarray], given: dict[str, Any]) -> fitting.Task:
    return fitting.checked_task(X, factors[0].shape[1], constraints=None, symmetric=(), **given)


def _model(task: fitting.Task, factors: Sequence[np.ndarray], l2: float) -> CP:
    shape = task.traits.shape[0], factors[0].shape[1]
    start = CP(None, [np.zeros(shape, factors[0].dtype), *factors])
    defaults = (cp_als.__kwdefaults__ or {}).items()
    options = {name: value for name, value in defaults if name not in fitting.OF_TASK}
    options |= {"init": start, "l2": jax.device_put(l2), "fixed_modes": range(1, len(start.shape))}
    return fitting.fit(jax.random.key(0), task, shape[1], **options).cp
