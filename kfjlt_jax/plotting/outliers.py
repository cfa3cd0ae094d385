"""Draws an `Influence`: each slice's residual against its leverage."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from kfjlt_jax.cp.influence import Influence
from kfjlt_jax.inputs.labels import check_length, listed_modes
from kfjlt_jax.plotting.modes import as_vector
from kfjlt_jax.plotting.names import short_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 20


def draw_influence(new_figure: Any, influence: Influence, labels: Any) -> "Figure":
    residual, leverage, outlying = jax.device_get(jax.tree.leaves(influence))
    name, given = f"mode {influence.mode}", None
    if labels is not None:
        if len(named := listed_modes(labels)) <= influence.mode:
            raise ValueError(
                f"labels has no mode {influence.mode}. Pass those of the whole tensor."
            )
        name, given = named[influence.mode]
        check_length(name, given, len(residual))
    names = np.arange(len(residual)) if given is None else as_vector(given)
    found = np.flatnonzero(outlying)
    found = found[np.argsort(-residual[found], kind="stable")[:_MOST_NAMED]]

    figure = new_figure(figsize=(5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.scatter(leverage, residual, s=18, c=np.where(outlying, "C3", "C0"), linewidths=0)
    for i, text in zip(found, short_names(names[found]), strict=True):
        place = {"xytext": (4, 3), "textcoords": "offset points", "parse_math": False}
        axes.annotate(text, (leverage[i], residual[i]), fontsize=8, color="C3", **place)
    axes.set(xlabel="leverage", ylabel="mean squared residual", xlim=(0, None), ylim=(0, None))
    axes.set_title(f"{name}: {outlying.sum()} of {len(outlying)} outlying", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure
