"""Features whose inner products estimate a polynomial kernel, as a scikit-learn transformer."""

import math
import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from kfjlt_jax.estimators.expansions import Monomials, SketchedPowers
from kfjlt_jax.estimators.samples import samples
from kfjlt_jax.inputs.checks import as_size, check_fits
from kfjlt_jax.sketches.polynomial import Layout
from kfjlt_jax.sparse import Sparse


class PolynomialSketch(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Features whose inner products estimate (gamma·x·y + coef0)^degree without bias.

    It takes the arguments of scikit-learn's `PolynomialCountSketch`, and dense or sparse input.
    The output is float64. Where all monomials of the kernel fit in `n_components` columns it is
    exact, and the other columns are zero. Otherwise a row costs O(degree·(nnz + m log m)) for
    m = `n_components`, by two-mode KFJLTs.

    Args:
        gamma: the scale of the inner product, at least 0.
        degree: the kernel's degree, at least 1.
        coef0: the constant, at least 0.
        n_components: the number of output features.
        random_state: None, an int or a `numpy.random.RandomState`.

    >>> X = np.array([[1.0, 2.0], [0.0, 1.0]])
    >>> features = PolynomialSketch(degree=3, random_state=0).fit_transform(X)
    >>> features.shape, (features @ features.T).round(6).tolist()
    ((2, 100), [[125.0, 8.0], [8.0, 1.0]])
    """

    def __init__(
        self,
        *,
        gamma: float = 1.0,
        degree: int = 2,
        coef0: float = 0.0,
        n_components: int = 100,
        random_state: Any = None,
    ) -> None:
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.n_components = n_components
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the map for the columns of `X` `(n_samples, n_features)`. Its values are unused."""
        degree, m = as_size(self.degree, "degree"), as_size(self.n_components, "n_components")
        kernel = _coefficient(self.gamma, "gamma"), _coefficient(self.coef0, "coef0")
        check_fits((4, degree, m), np.float64, "The random map", "Lower n_components or degree.")
        rng = check_random_state(self.random_state)
        n = validate_data(self, _matrix(X), accept_sparse=("csr", "csc")).shape[1]
        layout = Layout(n, degree, bool(self.coef0), m)
        self._map = (
            Monomials(*kernel, *layout.monomials())
            if layout.exact
            else SketchedPowers.of(layout, *kernel, rng)
        )
        self._n_features_out = m
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The features `(n_samples, n_components)` of each row of `X`."""
        check_is_fitted(self)
        X = validate_data(self, _matrix(X), accept_sparse="csr", reset=False)
        features = np.zeros((X.shape[0], self._n_features_out))
        self._map.fill(features, X)
        return features

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _matrix(X: Any) -> Any:
    X = samples(X, gaps=False)
    if isinstance(X, Sparse):
        raise ValueError(
            f"X must be a matrix (n_samples, n_features), got a sparse tensor of shape {X.shape}. "
            "Give each sample one flat row, as np.ravel_multi_index does."
        )
    return X


def _coefficient(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}. Pass a float.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(
            f"{name} must be finite and at least 0, got {value!r}. With a negative one the kernel "
            "is no inner product of real features."
        )
    return float(value)
