"""Tells a long table, which has a row for each entry of a tensor, from a matrix."""

import warnings
from typing import Any

from kfjlt_jax.inputs.containers import is_pandas

_MOST_KEYS = 8
# What pandas calls the column that `size` or `value_counts` makes.
_COUNTED = (0, "size", "count")


def level_names(X: Any) -> list[Any]:
    """Of the index. Of several levels, one with no name goes by its number."""
    names = [k if name is None else name for k, name in enumerate(X.index.names)]
    return names if len(names) > 1 or X.index.name is not None else []


def check_not_a_table(X: Any) -> None:
    """Refuse one that cannot be a matrix, and warn of one that could."""
    if not is_pandas(X):
        return
    if X.ndim == 1:
        if X.index.nlevels > 1:
            raise ValueError(
                f"X is a Series with {X.index.nlevels} keys for each value. Make it a tensor with "
                f"X, labels = kf.from_table(X, {level_names(X)})."
            )
    elif _looks_long(X):
        *modes, value = X.columns
        warnings.warn(
            f"X looks like a table with a row for each entry, but is read as a matrix of {len(X)} "
            f"× {X.shape[1]}. For the tensor, use kf.from_table(X, {modes}, {value!r}). "
            "For the matrix, pass X.to_numpy().",
            stacklevel=2,
        )


def _looks_long(frame: Any) -> bool:
    """All columns but the last are whole numbers that repeat, and together name each row once."""
    if not 2 <= frame.shape[1] - 1 <= _MOST_KEYS:
        return False
    keys = frame.iloc[:, :-1]
    if any(own.kind not in "iu" and own.name != "category" for own in keys.dtypes):
        return False
    rows = keys.set_axis(range(keys.shape[1]), axis=1).set_index(list(range(keys.shape[1]))).index
    if not rows.is_unique or 2 * max(rows.levshape) > len(rows):
        return False
    # A matrix of small counts passes those too, but is not sorted, and its last column is no other.
    is_other = frame.columns[-1] in _COUNTED or frame.dtypes.iloc[-1].kind == "f"
    return bool(rows.is_monotonic_increasing or is_other)
