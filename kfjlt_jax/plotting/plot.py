"""`plot`: the public face of the pictures."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kfjlt_jax.cp.ranks.result import RankScan
from kfjlt_jax.cp.result import Fit
from kfjlt_jax.cp.stepwise import ALSState
from kfjlt_jax.inputs.checks import check_not_traced
from kfjlt_jax.plotting.components import draw_components
from kfjlt_jax.plotting.modes import labelled_modes
from kfjlt_jax.plotting.scan import draw_scan
from kfjlt_jax.structured import CP, checked_cp

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(thing: Any, *, labels: Any = None) -> "Figure":
    """Draw the components of a `Fit` or a `CP`, or the measures of a `RankScan`.

    A model gets a row for each component and a column for each mode: a line over ordered
    coordinates, bars for categories, and the strongest entries where there are too many.

    Args:
        thing: A `Fit`, a `CP` (or TensorLy's or pyttb's model), or a `RankScan`.
        labels: The `xarray.DataArray` or `pandas.DataFrame` that was fitted, or a mapping from
            each mode's name to its coordinates, in the modes' order. None numbers a mode from 0.

    Returns:
        A figure that pyplot knows of. Show it with `plt.show()`, or call its `savefig`.
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "kf.plot needs matplotlib. Install it with: pip install 'kfjlt_jax[plot]'"
        ) from error
    if isinstance(thing, RankScan):
        if labels is not None:
            raise ValueError(
                "labels name a model's modes, and a scan is drawn against rank. Leave them out, "
                "or draw scan.best_fit."
            )
        return draw_scan(pyplot.figure(layout="constrained"), thing)
    cp = _model(thing)
    modes = labelled_modes(labels, tuple(len(factor) for factor in cp.factors))
    return draw_components(pyplot.figure(layout="constrained"), cp, modes)


def _model(thing: Any) -> CP:
    """One finite model, in NumPy arrays."""
    model = thing.cp if isinstance(thing, Fit | ALSState) else thing
    if isinstance(model, CP) and getattr(model.weights, "ndim", 1) > 1:
        raise ValueError(
            f"plot draws one model, got a batch of shape {model.weights.shape[:-1]}. "
            "Take one with jax.tree.map(lambda x: x[i], fit)."
        )
    if not isinstance(model, tuple | list) and not hasattr(model, "weights"):
        raise TypeError(
            f"plot draws a Fit, a CP or a RankScan, got a {type(thing).__name__}. "
            "Pass the result of cp_als or rank_scan."
        )
    cp = checked_cp(model, "the model")
    check_not_traced(cp, "plot")
    cp = cp.to_numpy()
    if not all(np.isfinite(own).all() for own in (cp.weights, *cp.factors)):
        raise ValueError(
            "The model holds NaN or infinity, so there is nothing to draw. See fit.status."
        )
    return cp
