"""Opens other people's containers, and keeps the masks that they hold at any depth.

They are known by their attributes, so none of their packages is imported.
"""

import collections
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.promotion import promoting

_LISTS = (list, tuple, collections.deque, collections.UserList)
_SCALARS = {bool, int, float, complex}


class Contents(NamedTuple):
    """A container's values, with 0 where they are masked, and those places if there are any."""

    values: Any  # a JAX array, or a plain NumPy one
    hidden: np.ndarray | None = None


def unwrap(x: Any, name: str) -> Any:
    """The dense array inside a container, not yet read. Sparse and factored ones are refused."""
    if isinstance(x, jax.Array | np.ndarray | np.generic):
        return x
    if method := _densifier(inner := unlabelled(x)):
        raise TypeError(
            f"{name} is sparse ({type(inner).__name__}), and a dense array is needed here. Pass "
            f"{name}{'' if inner is x else '.data'}.{method}(). Only cp_als, tucker, the "
            "sketches and the estimators take sparse data, such as one "
            "kf.Sparse(indices, values, shape)."
        )
    # The `data` of a lazily opened xarray would load it, and it can be sliced as it is.
    if is_xarray(x):
        return x
    kind = type(x)
    # pyttb keeps its array in `data`, and has no __array__.
    if isinstance(data := getattr(x, "data", None), jax.Array | np.ndarray):
        return data
    # pyttb's, TensorLy's and our own ways to multiply out factors.
    method = next((m for m in ("full", "to_tensor", "to_dense") if hasattr(kind, m)), None)
    if method and not hasattr(kind, "__array__"):
        raise TypeError(
            f"{name} must be a dense array, got a {kind.__name__}, which holds factors. "
            f"Pass {name}.{method}()."
        )
    return x


def _densifier(x: Any) -> str | None:
    """The method that forms `x`, if it is sparse."""
    kind = type(x)
    ours = hasattr(kind, "to_dense") and "indices" in getattr(kind, "__dataclass_fields__", ())
    if ours or getattr(x, "is_sparse", False) is True:
        return "to_dense"
    if hasattr(kind, "to_sptenmat"):
        return "full"
    return "todense" if hasattr(kind, "todense") or hasattr(kind, "tocoo") else None


def unlabelled(x: Any) -> Any:
    """What an xarray wraps, unread, or else `x`. The public `data` would load a lazy one."""
    return getattr(getattr(x, "variable", x), "_data", x) if is_xarray(x) else x


def is_xarray(x: Any) -> bool:
    return hasattr(type(x), "isel") and hasattr(type(x), "data")


def is_pandas(x: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(x, pandas.DataFrame | pandas.Series)


def declared(x: Any, name: str) -> tuple[tuple[int, ...], np.dtype] | None:
    """The shape and type that a container gives without being read, if it gives them."""
    x = unwrap(x, name)
    if isinstance(x, _LISTS):
        first = declared(x[0], name) if x else None
        return first and ((len(x), *first[0]), first[1])
    known = hasattr(x, "shape") and isinstance(getattr(x, "dtype", None), np.dtype)
    return (tuple(x.shape), x.dtype) if known and not isinstance(x, jax.Array) else None


def read(x: Any, name: str, missing: float = np.nan) -> Contents:
    """All that `x` holds. `missing` stands in for pandas' NA."""
    x = unwrap(x, name)
    if isinstance(x, jax.Array):
        return Contents(x)
    if isinstance(x, _LISTS):
        return _read_list(x, name, missing)
    if is_xarray(x):
        return read(x.data, name, missing)
    if hasattr(type(x), "__dask_graph__"):  # its __array__ drops the mask
        return read(x.compute(), name, missing)
    if "pandas" in sys.modules and x is sys.modules["pandas"].NA:
        return Contents(np.asarray(missing))
    array = _read_table(x, missing) if is_pandas(x) else np.asanyarray(x)
    hidden = None
    if isinstance(array, np.ma.MaskedArray) and not array.dtype.names and np.ma.is_masked(array):
        array, hidden = array.filled(0), np.ma.getmaskarray(array)
    if array.dtype != object or not array.ndim:
        return Contents(np.asarray(array), hidden)
    values, inner = _read_list(array.tolist(), name, missing)  # they may be numbers, NA or arrays
    return Contents(values, inner if hidden is None else hidden)


def _read_list(x: Any, name: str, missing: float) -> Contents:
    if all(kind in _SCALARS or issubclass(kind, np.generic) for kind in set(map(type, x))):
        return Contents(np.asarray(x))
    # Python's numbers are left as they are, so that beside JAX arrays they take their precision.
    parts = [Contents(p) if type(p) in _SCALARS else read(p, name, missing) for p in x]
    if len({np.shape(p.values) for p in parts}) > 1:
        raise ValueError(
            f"{name} is not rectangular. Give its rows equal lengths. If it is a pair of weights "
            "and factors, pass kf.CP(weights, factors)."
        )
    rows = [p.values for p in parts]
    if any(isinstance(row, jax.Array) for row in rows):
        rows = [row.copy() if isinstance(row, np.ndarray) else row for row in rows]
        values: Any = promoting(jnp.stack)(jax.device_put(rows))
    else:
        values = np.asarray(rows)
    if all(p.hidden is None for p in parts):
        return Contents(values)
    shown = np.zeros(values.shape[1:], bool)
    return Contents(values, np.array([shown if p.hidden is None else p.hidden for p in parts]))


def _read_table(x: Any, missing: float) -> np.ndarray:
    """A frame or a series. pandas itself makes objects of mixed or nullable columns."""
    columns = list(x.dtypes) if x.ndim == 2 else [x.dtype]
    if not columns or any(c.kind not in "biufc" for c in columns):
        return np.asarray(x)
    dtype = np.result_type(*(getattr(c, "numpy_dtype", c.type) for c in columns))
    if all(isinstance(c, np.dtype) for c in columns) or not x.isna().to_numpy().any():
        return x.to_numpy(dtype)
    return x.to_numpy(dtype if dtype.kind in "fc" else np.float64, na_value=missing)
