"""`from_table`: a long pandas table as a sparse tensor."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from kfjlt_jax.inputs.containers import is_pandas, read
from kfjlt_jax.inputs.tables import level_names
from kfjlt_jax.sparse import Sparse


def from_table(
    frame: Any, modes: Sequence[Hashable], value: Hashable | None = None
) -> tuple[Sparse, dict[Any, Any]]:
    """The sum of the column `value`, or else the count of rows, by the columns `modes`.

    Also gives each mode's labels, as `plot` and `to_pandas` take them. Labels are sorted, but
    categories keep their order, unused ones included. A missing key is a label too, the last.

    >>> import pandas as pd
    >>> sales = pd.DataFrame({"shop": ["b", "a", "b"], "day": [1, 2, 1], "sold": [5, 1, 2]})
    >>> X, labels = from_table(sales, ["shop", "day"], "sold")
    >>> X.to_dense().tolist(), list(labels["shop"])
    ([[0.0, 1.0], [7.0, 0.0]], ['a', 'b'])

    Args:
        frame: A `DataFrame`, or a `Series` of values such as `groupby(...).size()` gives.
        modes: The names of columns, or of levels of the index.
        value: The name of a numeric column.
    """
    if not is_pandas(frame):
        raise TypeError(
            f"frame must be a pandas DataFrame or Series, got a {type(frame).__name__}. Convert it "
            "with its to_pandas(), or with pandas.DataFrame."
        )
    modes = list(modes) if np.iterable(modes) and not isinstance(modes, str) else [modes]
    if not modes or len(set(modes)) < len(modes):
        raise ValueError(f"modes must name one or more columns, each once, got {modes}.")
    codes, labels = zip(*(_numbered(_column(frame, name), name) for name in modes), strict=True)
    shape = tuple(map(len, labels))
    if 0 in shape:
        raise ValueError("The table has no rows. Check the filter that made it.")
    cells, count = _cells(codes, shape)
    rows = np.empty(count, np.int64)
    rows[cells] = np.arange(len(cells))
    indices = np.stack([own[rows].astype(np.int32) for own in codes], axis=1)
    sums = _sums(cells, count, _values(frame, value))
    return Sparse(indices, sums, shape), dict(zip(modes, labels, strict=True))


def _column(frame: Any, name: Hashable) -> Any:
    columns, levels = list(getattr(frame, "columns", ())), level_names(frame)
    if columns.count(name) > 1:
        raise ValueError(f"The table has several columns named {name!r}. Rename all but one.")
    if name in columns:
        return frame[name]
    if name not in levels:
        raise ValueError(f"The table has no column {name!r}. Pass one of {[*columns, *levels]}.")
    return frame.index.set_names(levels).get_level_values(name) if len(levels) > 1 else frame.index


def _numbered(column: Any, name: Hashable) -> tuple[np.ndarray, Any]:
    """Each row's number, and the labels that those stand for."""
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, count = np.asarray(column.array.codes, np.int64), len(column.dtype.categories)
        every = np.append(np.arange(count), [-1] * bool((codes < 0).any())).astype(int)
        categories = pd.Categorical.from_codes(every, dtype=column.dtype)
        return np.where(codes < 0, count, codes), pd.CategoricalIndex(categories, name=name)
    try:
        codes, labels = pd.factorize(column, sort=True, use_na_sentinel=False)
    except (TypeError, ValueError):  # labels that have no order keep that of their first rows
        codes, labels = pd.factorize(column, use_na_sentinel=False)
    return codes, pd.Index(labels, name=name, tupleize_cols=False)


def _cells(codes: Sequence[np.ndarray], shape: Sequence[int]) -> tuple[np.ndarray, int]:
    """A number for each row, which rows with the same keys share, and how many there are."""
    import pandas as pd

    cells, bound = np.zeros(len(codes[0]), np.int64), 1
    for own, n in zip(codes, shape, strict=True):
        if math.log2(bound) + math.log2(n) > 62:
            cells, bound = pd.factorize(cells)[0], len(cells)
        cells, bound = cells * n + own, bound * n
    cells, distinct = pd.factorize(cells)
    return cells, len(distinct)


def _values(frame: Any, value: Hashable | None) -> np.ndarray | None:
    if value is None and frame.ndim == 2:
        return None
    column = frame if frame.ndim == 1 and value in (None, frame.name) else _column(frame, value)
    values = read(column, "value").values
    if values.dtype.kind not in "biufc":
        raise TypeError(
            f"The column {column.name!r} must hold numbers, got {column.dtype}. Convert it with "
            "pandas.to_numeric, or leave value out to count rows."
        )
    if missing := np.count_nonzero(np.isnan(values)):
        raise ValueError(
            f"The column {column.name!r} has no value in {missing:,} of {len(values):,} rows. "
            "Drop those with dropna, and fit with mask='stored' if they are gaps; or use fillna(0)."
        )
    return values


def _sums(cells: np.ndarray, count: int, values: np.ndarray | None) -> np.ndarray:
    """In double precision, however many rows a cell has."""
    if values is not None and values.dtype.kind == "c":
        return _sums(cells, count, values.real) + 1j * _sums(cells, count, values.imag)
    return np.bincount(cells, values, count).astype(float)
