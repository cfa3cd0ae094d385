"""`CPDecomposition`: CP-ALS as a scikit-learn transformer."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from scipy import linalg, sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from kfjlt_jax.cp.als import cp_als
from kfjlt_jax.cp.options import as_modes, nonnegative_modes
from kfjlt_jax.cp.result import Status
from kfjlt_jax.estimators.refitting import fitted_scores, held_out_loss
from kfjlt_jax.estimators.samples import as_rows, as_tensor, check_samples, check_stored, samples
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
        l2, n_starts, max_sweeps, tol, loss: As in `cp_als`.
        constraints, symmetric: As in `cp_als`, for the modes of a sample, which count from 1.
        random_state: None, an int or a `numpy.random.RandomState`.

    Attributes:
        factors_: For each mode of a sample, a matrix `(n_k, n_components)` of unit columns.
        components_: Their outer products, as flat rows.
        rel_error_: The fit's relative error on the observed entries.
        n_iter_: Its sweeps.
    """

    # For pickles that are older than these options.
    loss: Any = "squared"
    constraints: Mapping[int, Any] | None = None
    symmetric: Sequence[int] = ()
    _loss: Any = "squared"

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
        loss: Any = "squared",
        constraints: Mapping[int, Any] | None = None,
        symmetric: Sequence[int] = (),
    ) -> None:
        self.n_components = n_components
        self.sample_shape = sample_shape
        self.nonnegative = nonnegative
        self.l2 = l2
        self.n_starts = n_starts
        self.max_sweeps = max_sweeps
        self.tol = tol
        self.random_state = random_state
        self.loss = loss
        self.constraints = constraints
        self.symmetric = symmetric

    def fit(self, X: Any, y: Any = None, entry_weights: Any = None) -> Self:
        """Find the components. `y` is ignored, and `entry_weights` broadcasts to `X`."""
        rank, X = as_size(self.n_components, "n_components"), self._checked(X, reset=True)
        shape = X.shape[1:]
        if self.sample_shape is not None:
            shape = as_shape(self.sample_shape, "sample_shape")
        tensor, given = as_tensor(X, shape, entry_weights)
        bound, held = self._held_modes(len(shape) + 1)
        fit = cp_als(
            key_from(self.random_state), tensor, rank, nonnegative=self.nonnegative, l2=self.l2,
            n_starts=self.n_starts, max_sweeps=self.max_sweeps, tol=self.tol, loss=self.loss,
            constraints=self.constraints, symmetric=self.symmetric, **given,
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
        weights, (first, *factors) = fit.cp.to_numpy()
        factors[-1] = factors[-1] * np.where(weights < 0, -1, 1).astype(weights.dtype)
        # The fit leaves a component's sign to its last mode. Here the scores add up to more than 0.
        if signed := [k for k in range(len(shape)) if k + 1 not in held]:
            factors[signed[-1]] = factors[signed[-1]] * np.where(first.sum(0) < 0, -1, 1)
        self.factors_ = tuple(factors)
        self.rel_error_, self.n_iter_ = float(fit.rel_error), int(fit.n_sweeps)
        self._n_features_out, self._scoring = rank, (float(self.l2), bound)
        self._loss = self.loss
        return self

    def _held_modes(self, order: int) -> tuple[bool, set[int]]:
        """Whether the scores are nonnegative, and the modes whose signs may not be free."""
        named = self.constraints if isinstance(self.constraints, Mapping) else {}
        kinds = {
            k: own for name, own in named.items() for k in as_modes(name, "constraints", order)
        }
        shared = range(order) if self.symmetric is True else self.symmetric or ()
        shared = as_modes(shared, "symmetric", order)
        if 0 in shared or kinds.get(0, "nonnegative") != "nonnegative":
            raise ValueError(
                "Mode 0 is the samples, which are scored one by one, so it can be nonnegative but "
                "not symmetric or otherwise constrained. Use cp_als for that."
            )
        held = {*nonnegative_modes(self.nonnegative, order), *kinds, *shared}
        return 0 in held, held

    def fit_transform(self, X: Any, y: Any = None, entry_weights: Any = None) -> np.ndarray:
        """`fit` and `transform`, with the same `entry_weights`."""
        return self.fit(X, y, entry_weights).transform(X, entry_weights)

    @property
    def components_(self) -> np.ndarray:
        check_is_fitted(self)
        shape = self._n_features_out, *self._sample_shape
        check_fits(
            shape, np.float64, "components_", "Use factors_ and transform, which stay small."
        )
        return functools.reduce(linalg.khatri_rao, self.factors_).T

    def transform(self, X: Any, entry_weights: Any = None) -> np.ndarray:
        """Each sample's scores of least loss on its observed entries, or NaN if it has none."""
        X = self._new_samples(X)
        if self._loss != "squared" or entry_weights is not None:
            found = self._refitted(fitted_scores, X, entry_weights)
            if isinstance(X, np.ndarray):
                found[np.isnan(as_rows(X)).all(1)] = np.nan
            return found.astype((X.values if isinstance(X, Sparse) else X).dtype)
        if isinstance(X, Sparse):
            return sparse_scores(X, self.factors_, *self._scoring).astype(X.values.dtype)
        rows = as_rows(X)
        return scores(rows, self.components_, *self._scoring).astype(rows.dtype)

    def _refitted(self, measure: Callable[..., Any], X: Any, entry_weights: Any) -> Any:
        tensor, given = as_tensor(X, self._sample_shape, entry_weights)
        l2, bound = self._scoring
        # A function is taken to need a positive model only if all the factors are nonnegative.
        modes = [0, *(k + 1 for k, own in enumerate(self.factors_) if own.min() >= 0)] * bound
        return measure(tensor, self.factors_, l2, loss=self._loss, nonnegative=modes, **given)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that these scores describe, with no gaps, in the form that `fit` had.

        Under `loss="bernoulli"` they are logits.
        """
        components = self.components_
        X = check_array(samples(X, gaps=True), dtype=_FLOATS, ensure_all_finite="allow-nan")
        if X.shape[1] != len(components):
            raise ValueError(
                f"X must hold {len(components)} scores for each sample, got shape {X.shape}. "
                "Pass the result of transform."
            )
        return (X @ components.astype(X.dtype)).reshape(len(X), *self._given_shape)

    def score(self, X: Any, y: Any = None, entry_weights: Any = None) -> float:
        """1 less the squared relative error of predicting some entries of `X` from the others.

        The error of reconstructing the same entries would always favour more components. So each
        sample is scored on all but a fifth of its entries, the same ones in every call.
        With a `loss` or `entry_weights` the score is minus the mean loss on a held-out tenth.
        """
        X = self._new_samples(X)
        if self._loss != "squared" or entry_weights is not None:
            return -self._refitted(held_out_loss, X, entry_weights)
        rows, components = as_rows(X), self.components_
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
            check_stored(jax.device_get(X.values))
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
        check_samples(X, self._sample_shape)
        return X

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "factors_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
