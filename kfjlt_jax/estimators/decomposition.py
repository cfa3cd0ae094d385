"""`CPDecomposition`: CP-ALS as a scikit-learn transformer."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from scipy import linalg, sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from kfjlt_jax.cp.als import cp_als
from kfjlt_jax.cp.options import nonnegative_modes
from kfjlt_jax.cp.result import Status
from kfjlt_jax.estimators.samples import samples, sparse_rows
from kfjlt_jax.estimators.scoring import scores, sparse_scores
from kfjlt_jax.estimators.seeding import key_from
from kfjlt_jax.inputs.checks import as_shape, as_size, check_fits, check_tensor_shape
from kfjlt_jax.sparse import Sparse

_FLOATS = [np.float64, np.float32]


class CPDecomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Describes each sample by its scores on rank-one components that the samples share.

    `X` has the samples along its first mode, and NaN or a mask where an entry is missing. It may be
    a sparse tensor, which `fit` and `transform` never form.

    >>> X = np.einsum("i,j,k->ijk", [1.0, 2.0], [0.6, 0.8], [1.0, 0.0])
    >>> CPDecomposition(1, random_state=0).fit(X).transform(3 * X).round(3).tolist()
    [[3.0], [6.0]]

    Args:
        n_components: The rank.
        sample_shape: The shape of one sample, if `X` holds them as flat rows in C order, as it
            does after a scaler or in a SciPy sparse matrix.
        nonnegative: True, or the modes that must be nonnegative. Mode 0 is the scores.
        l2, n_starts, max_sweeps, tol: As in `cp_als`.
        random_state: None, an int or a `numpy.random.RandomState`.

    Attributes:
        factors_: For each mode of a sample, a matrix `(n_k, n_components)` of unit columns.
        components_: Their outer products, as flat rows.
        rel_error_: The fit's relative error on the observed entries.
        n_iter_: Its sweeps.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        sample_shape: Sequence[int] | None = None,
        nonnegative: bool | Sequence[int] = False,
        l2: float = 0.0,
        n_starts: int = 1,
        max_sweeps: int = 1000,
        tol: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.sample_shape = sample_shape
        self.nonnegative = nonnegative
        self.l2 = l2
        self.n_starts = n_starts
        self.max_sweeps = max_sweeps
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components. `y` is ignored."""
        rank, X = as_size(self.n_components, "n_components"), self._checked(X, reset=True)
        shape = X.shape[1:]
        if self.sample_shape is not None:
            shape = as_shape(self.sample_shape, "sample_shape")
        tensor, mask = _as_tensor(X, shape)
        fit = cp_als(
            key_from(self.random_state), tensor, rank, mask=mask, nonnegative=self.nonnegative,
            l2=self.l2, n_starts=self.n_starts, max_sweeps=self.max_sweeps, tol=self.tol,
        )  # fmt: skip
        fit = jax.device_get(fit)
        if fit.status == Status.NONFINITE:
            raise ValueError("The fit overflowed. Divide X by a constant.")
        if fit.status == Status.MAX_SWEEPS and self.tol != 0:
            message = (
                f"The fit was still improving at max_sweeps={self.max_sweeps}. Raise it, or set a "
                "ridge such as l2=1e-2, which stops components that grow and cancel."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        first, *factors = fit.cp.to_numpy().factors
        # The fit leaves a component's sign to its last mode. Here the scores add up to more than 0.
        bound = nonnegative_modes(self.nonnegative, len(shape) + 1)
        if signed := [k for k in range(len(shape)) if k + 1 not in bound]:
            factors[signed[-1]] = factors[signed[-1]] * np.where(first.sum(0) < 0, -1, 1)
        self.factors_ = tuple(factors)
        self.rel_error_, self.n_iter_ = float(fit.rel_error), int(fit.n_sweeps)
        self._n_features_out, self._scoring = rank, (float(self.l2), 0 in bound)
        return self

    @property
    def components_(self) -> np.ndarray:
        check_is_fitted(self)
        shape = self._n_features_out, *self._sample_shape
        check_fits(
            shape, np.float64, "components_", "Use factors_ and transform, which stay small."
        )
        return functools.reduce(linalg.khatri_rao, self.factors_).T

    def transform(self, X: Any) -> np.ndarray:
        """Each sample's least-squares scores on its observed entries, or NaN if it has none."""
        X = self._new_samples(X)
        if isinstance(X, Sparse):
            return sparse_scores(X, self.factors_, *self._scoring).astype(X.values.dtype)
        rows = _as_rows(X)
        return scores(rows, self.components_, *self._scoring).astype(rows.dtype)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that these scores describe, with no gaps, in the form that `fit` had."""
        components = self.components_
        X = check_array(samples(X, gaps=True), dtype=_FLOATS, ensure_all_finite="allow-nan")
        if X.shape[1] != len(components):
            raise ValueError(
                f"X must hold {len(components)} scores for each sample, got shape {X.shape}. "
                "Pass the result of transform."
            )
        return (X @ components.astype(X.dtype)).reshape(len(X), *self._given_shape)

    def score(self, X: Any, y: Any = None) -> float:
        """1 less the squared relative error of predicting some entries of `X` from the others.

        The error of reconstructing the same entries would always favour more components. So each
        sample is scored on all but a fifth of its entries, the same ones in every call.
        """
        X, components = self._new_samples(X), self.components_
        rows = _as_rows(X)
        if sparse.issparse(rows):
            fifth = rows.shape[0], rows.shape[1] // 5
            check_fits(fifth, np.float64, "The predictions", "Score fewer samples at a time.")
            rows = rows.tocsc()
        held = np.random.RandomState(0).permutation(rows.shape[1]) % 5 == 0
        found = np.nan_to_num(scores(rows[:, ~held], components[:, ~held], *self._scoring))
        asked = rows[:, held].toarray() if sparse.issparse(rows) else rows[:, held]
        if np.isnan(asked).all():
            raise ValueError(
                "X has nothing to score: every entry that score predicts, a fixed fifth of each "
                "sample, is missing. Pass samples with more observed entries."
            )
        misfit, total = (
            np.nansum(x.astype(float) ** 2) for x in (asked - found @ components[:, held], asked)
        )
        return float(1 - misfit / total) if total else float(misfit == 0)

    def _checked(self, X: Any, reset: bool) -> Any:
        X = samples(X, gaps=True)
        if isinstance(X, Sparse):
            check_tensor_shape(X.shape)
            _check_stored(jax.device_get(X.values))
        X = validate_data(
            self, X, reset=reset, skip_check_array=isinstance(X, Sparse), accept_sparse="csr",
            dtype=_FLOATS, allow_nd=True, ensure_all_finite="allow-nan",
        )  # fmt: skip
        if reset:
            self._given_shape = X.shape[1:]
        return X

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.factors_))

    def _new_samples(self, X: Any) -> Any:
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        _check_samples(X, self._sample_shape)
        return X

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "factors_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _check_samples(X: Any, shape: tuple[int, ...]) -> None:
    if X.shape[1:] not in (shape, (math.prod(shape),)):
        raise ValueError(
            f"Each sample must have shape {shape}, or be a flat row of {math.prod(shape)}, got "
            f"{X.shape[1:]}. Put the samples first, and keep the order of the other modes."
        )


def _check_stored(values: np.ndarray) -> None:
    """Refuses the entries of a sparse tensor unless they are real and finite."""
    if np.isnan(values).any():
        raise ValueError(
            "A sparse X cannot have gaps beside its zeros, but it holds NaN. Pass it as a dense "
            "array, such as X.toarray() or X.to_dense()."
        )
    check_array(values, ensure_2d=False, ensure_min_samples=0, input_name="X")


def _as_rows(X: Any) -> Any:
    return sparse_rows(X) if isinstance(X, Sparse) else X.reshape(X.shape[0], -1)


def _as_tensor(X: Any, shape: tuple[int, ...]) -> tuple[Any, np.ndarray | None]:
    """The samples as `cp_als` takes them, with a mask if they have gaps."""
    _check_samples(X, shape)
    if isinstance(X, Sparse):
        return X, None
    if sparse.issparse(X):
        entries = X.tocoo()
        _check_stored(entries.data)
        indices = np.stack([entries.row, *np.unravel_index(entries.col, shape)], axis=1)
        return Sparse(indices, entries.data, (X.shape[0], *shape)), None
    tensor = X.reshape(-1, *shape)
    gaps = np.isnan(tensor)
    return tensor, ~gaps if gaps.any() else None
