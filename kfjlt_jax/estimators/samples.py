"""Opens a container as the rest of the library does, before scikit-learn validates it.

By itself scikit-learn reads what a mask hides, and knows no sparse tensor but SciPy's matrices.
"""

import math
from typing import Any

import jax
import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array

from kfjlt_jax.inputs.containers import is_pandas, read
from kfjlt_jax.inputs.masks import check_broadcasts
from kfjlt_jax.sparse import Sparse, as_sparse


def samples(X: Any, *, gaps: bool) -> Any:
    """`X` as an array, a frame or a SciPy matrix, or as a `Sparse` if it is sparse and no matrix.

    Masked entries become NaN if there may be `gaps`, and are refused otherwise.
    """
    if sparse.issparse(X) and X.ndim <= 2:
        return _merged(X.data, X.coords, X.shape) if X.format == "coo" and X.ndim == 2 else X
    if (tensor := as_sparse(X, "X")) is not None:
        return sparse_rows(tensor) if len(tensor.shape) == 2 else tensor
    is_frame = hasattr(type(X), "columns")
    if is_frame and not (is_pandas(X) and any(dtype == np.object_ for dtype in X.dtypes)):
        return X  # which holds no mask, and whose column names scikit-learn wants
    values, hidden = read(X, "X")
    values = jax.device_get(values)
    if hidden is not None:
        if not gaps:
            raise ValueError(
                "X has masked entries, and this estimator cannot leave any out. Fill them first, "
                "as np.ma.filled(array, value) does."
            )
        return np.where(hidden, np.float32(np.nan), values)
    if values.dtype.kind in "OSU":  # scikit-learn parses these, or says why it cannot
        return X
    return type(X)(values, X.index, X.columns) if is_frame else values


def sparse_rows(x: Sparse) -> sparse.csr_array:
    """A flat row for each sample, in C order."""
    indices, values = jax.device_get((x.indices, x.values))
    columns = np.ravel_multi_index(tuple(indices.T[1:]), x.shape[1:])
    return _merged(values, (indices[:, 0], columns), (x.shape[0], int(np.prod(x.shape[1:]))))


def _merged(values: np.ndarray, places: Any, shape: tuple[int, int]) -> sparse.csr_array:
    """SciPy adds repeated entries one by one, in their own type. So it is given doubles."""
    doubles = values.astype(np.result_type(values, np.float64))
    rows = sparse.csr_array((doubles, places), shape)
    return rows.astype(np.float32) if values.dtype == np.float32 else rows


def check_samples(X: Any, shape: tuple[int, ...]) -> None:
    if X.shape[1:] not in (shape, (math.prod(shape),)):
        raise ValueError(
            f"Each sample must have shape {shape}, or be a flat row of {math.prod(shape)}, got "
            f"{X.shape[1:]}. Put the samples first, and keep the order of the other modes."
        )


def check_stored(values: np.ndarray) -> None:
    """Refuses the entries of a sparse tensor unless they are real and finite."""
    if np.isnan(values).any():
        raise ValueError(
            "A sparse X cannot have gaps beside its zeros, but it holds NaN. Pass it as a dense "
            "array, such as X.toarray() or X.to_dense()."
        )
    check_array(values, ensure_2d=False, ensure_min_samples=0, input_name="X")


def as_rows(X: Any) -> Any:
    return sparse_rows(X) if isinstance(X, Sparse) else X.reshape(X.shape[0], -1)


def as_tensor(X: Any, shape: tuple[int, ...], weights: Any) -> tuple[Any, dict[str, Any]]:
    """The samples as `cp_als` takes them, and its options for their gaps and `weights`."""
    check_samples(X, shape)
    tensor, mask = X, None
    if sparse.issparse(X):
        entries = X.tocoo()
        check_stored(entries.data)
        indices = np.stack([entries.row, *np.unravel_index(entries.col, shape)], axis=1)
        tensor = Sparse(indices, entries.data, (X.shape[0], *shape))
    elif not isinstance(X, Sparse):
        tensor = X.reshape(-1, *shape)
        mask = ~gaps if (gaps := np.isnan(tensor)).any() else None
        if weights is not None and X.shape != tensor.shape:
            check_broadcasts(np.shape(weights), X.shape, "entry_weights")
            weights = np.broadcast_to(weights, X.shape).reshape(tensor.shape)
    return tensor, {"mask": mask, "entry_weights": weights}
