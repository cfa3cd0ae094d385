"""`plot`: the public face of the pictures."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kfjlt_jax.cp.influence import Influence
from kfjlt_jax.cp.ranks.result import RankScan
from kfjlt_jax.cp.result import Fit
from kfjlt_jax.cp.stepwise import ALSState
from kfjlt_jax.hooi.result import TuckerFit
from kfjlt_jax.inputs.checks import check_not_traced
from kfjlt_jax.models import is_cp, is_tucker, model_batch
from kfjlt_jax.plotting.components import draw_cp, draw_tucker
from kfjlt_jax.plotting.outliers import draw_influence
from kfjlt_jax.plotting.scan import draw_scan
from kfjlt_jax.structured import CP, checked_cp, checked_tucker

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(thing: Any, *, labels: Any = None, kinds: Any = None) -> "Figure":
    """Draw a model's components, the measures of a `RankScan`, or what `influence` gives.

    A model gets a row for each component and a column for each mode, in a picture that suits the
    mode's labels. Signs are turned so that the most modes are mostly positive.

    Args:
        thing: A `CP` or a `Tucker` (ours, TensorLy's or pyttb's), a fit, a scan or an influence.
        labels: The `xarray.DataArray` or `pandas.DataFrame` that was fitted, or a mapping from
            each mode's name to its coordinates, in the modes' order. None numbers a mode from 0.
        kinds: A mapping from a mode's name or number to "line", "log", "bars", "groups" or "top".

    Returns:
        A figure that pyplot knows of. Show it with `plt.show()`, or call its `savefig`.
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "kf.plot needs matplotlib. Install it with: pip install 'kfjlt_jax[plot]'"
        ) from error
    if isinstance(thing, RankScan | Influence) and kinds is not None:
        raise ValueError("kinds chooses the pictures of a model's modes. Leave it out.")
    if isinstance(thing, RankScan):
        if labels is not None:
            raise ValueError(
                "labels name a model's modes, and a scan is drawn against rank. Leave them out, "
                "or draw scan.best_fit."
            )
        return draw_scan(pyplot.figure(layout="constrained"), thing)
    if isinstance(thing, Influence):
        _check_one(thing, thing.residual.shape[:-1])
        return draw_influence(pyplot.figure, thing, labels)
    model = _model(thing)
    return (draw_cp if isinstance(model, CP) else draw_tucker)(pyplot.figure, model, labels, kinds)


def _check_one(thing: Any, batch: tuple[int, ...]) -> None:
    check_not_traced(thing, "plot")
    if batch:
        raise ValueError(
            f"plot draws one result, got a batch of shape {batch}. "
            "Take one with jax.tree.map(lambda x: x[i], result)."
        )


def _model(thing: Any) -> Any:
    """One finite model, in NumPy arrays."""
    model = thing.cp if isinstance(thing, Fit | ALSState) else thing
    model = thing.tucker if isinstance(thing, TuckerFit) else model
    if is_tucker(model):
        model = checked_tucker(model, batched=True)
    elif isinstance(model, tuple | list) or is_cp(model):
        model = checked_cp(model, "the model", batched=True)
    else:
        raise TypeError(
            f"plot draws a model, its fit, a scan or an influence, got a {type(thing).__name__}. "
            "Pass the result of cp_als, tucker, rank_scan or influence."
        )
    _check_one(model, model_batch(model))
    model = model.to_numpy()
    if not all(np.isfinite(own).all() for own in (model[0], *model.factors)):
        raise ValueError(
            "The model holds NaN or infinity, so there is nothing to draw. See fit.status."
        )
    return model
