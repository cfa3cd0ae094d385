"""The estimators read containers as the rest of the library does."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import kfjlt_jax as kf
from kfjlt_jax.estimators import CPDecomposition, PolynomialSketch
from tests.cp.reference import khatri_rao
from tests.inputs import test_sparse
from tests.inputs.test_containers import HOLDERS, SEEN, M, X


@pytest.fixture(scope="module")
def fitted():
    return CPDecomposition(2, random_state=0).fit(np.where(SEEN, X, np.nan))


def least_squares(estimator, tensor):
    return np.linalg.lstsq(khatri_rao(estimator.factors_), tensor.reshape(len(tensor), -1).T)[0].T


@pytest.mark.parametrize("name", HOLDERS)
def test_what_a_mask_hides_is_neither_fitted_nor_scored(name, tmp_path):
    held = HOLDERS[name](M, tmp_path)
    estimator = CPDecomposition(2, random_state=0).fit(held)
    np.testing.assert_allclose(estimator.inverse_transform(estimator.transform(held)), X, atol=1e-2)
    assert estimator.score(held) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("name", [name for name in HOLDERS if name != "nested"])
def test_polynomial_features_refuse_a_mask(name, tmp_path):
    held = HOLDERS[name](M[0], tmp_path)
    for use in (PolynomialSketch().fit, PolynomialSketch().fit(X[0]).transform):
        with pytest.raises(ValueError, match=r"masked entries.*filled"):
            use(held)


def test_masked_scores_describe_no_sample(fitted):
    found = fitted.inverse_transform(np.ma.masked_equal([[1, 2], [-999, 2]], -999))
    assert np.isnan(found).all(axis=(1, 2)).tolist() == [False, True]


def test_nothing_observed_has_no_score(fitted):
    for nothing in (X * np.nan, np.ma.masked_all(X.shape)):
        with pytest.raises(ValueError, match="nothing to score"):
            fitted.score(nothing)


def test_a_frame_of_objects_keeps_its_names_and_its_gaps():
    frame = pd.DataFrame({"a": [1, pd.NA], "b": [2.0, 3.0]})
    assert list(PolynomialSketch().fit(frame[:1]).feature_names_in_) == ["a", "b"]
    with pytest.raises(ValueError, match="NaN"):
        PolynomialSketch().fit(frame)


@pytest.mark.parametrize("name", test_sparse.CONTAINERS)
def test_every_sparse_container_is_scored_as_its_dense_form_is(name):
    x = test_sparse.CONTAINERS[name]()
    full = test_sparse.X.reshape(x.shape)
    estimator = CPDecomposition(1, sample_shape=(3, 4), random_state=0).fit(full)
    np.testing.assert_allclose(estimator.transform(x), least_squares(estimator, full), atol=1e-5)
    assert estimator.score(x) == pytest.approx(estimator.score(full), abs=1e-5)
    if full.ndim == 2:
        features = PolynomialSketch().fit_transform(x)
        np.testing.assert_allclose(features @ features.T, (full @ full.T) ** 2, rtol=1e-5)
    else:
        with pytest.raises(ValueError, match="flat row"):
            PolynomialSketch().fit(x)


def test_a_sparse_tensor_is_fitted_and_transformed_without_being_formed():
    tail = np.full((X.size, 3), 7)  # three more modes, of which one index occurs
    indices = np.hstack([np.argwhere(np.ones_like(X)), tail])
    x = kf.Sparse(indices, X.ravel(), (*X.shape, 10**4, 10**4, 10**4))
    estimator = CPDecomposition(2, random_state=0)
    model = kf.CP(None, [estimator.fit_transform(x), *estimator.factors_])
    np.testing.assert_allclose(model.at(indices), X.ravel(), atol=1e-2)
    with pytest.raises(ValueError, match=r"too large.*factors_"):
        estimator.score(x)


@pytest.mark.parametrize(
    ("value", "shape", "message"),
    [
        (np.nan, X.shape, "gaps"),
        (np.inf, X.shape, "infinity"),
        (1j, X.shape, "Complex"),
        (1, (6, 6, 5), r"shape \(6, 6\)"),
        (1, (6,), "two modes"),
    ],
)
def test_a_bad_sparse_tensor_is_refused(value, shape, message, fitted):
    with pytest.raises(ValueError, match=message):
        fitted.transform(kf.Sparse([[0] * len(shape)], [value], shape))


def test_repeated_entries_of_a_matrix_lose_no_digits():
    zeros = np.zeros(10**5, int)
    x = sparse.coo_array((np.full(10**5, 0.1, np.float32), (zeros, zeros)))
    features = PolynomialSketch(degree=1, n_components=1).fit_transform(x)
    assert features.item() == pytest.approx(10**4, rel=1e-6)
