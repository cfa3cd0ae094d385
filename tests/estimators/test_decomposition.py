import pickle

import numpy as np
import pytest
from scipy import optimize, sparse, special
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import kfjlt_jax as kf
from bench import noises
from kfjlt_jax.estimators import CPDecomposition
from tests.cp.reference import RANK, SHAPE, best_error, khatri_rao, noisy_cp

ALL, FACTORS = noisy_cp((2 * SHAPE[0], *SHAPE[1:]))
X, NEW = np.split(ALL, 2)
GAPS = np.random.default_rng(0).random(SHAPE) < 0.4


@pytest.fixture(scope="module")
def fitted():
    return CPDecomposition(RANK, random_state=0).fit(X)


def match(estimator, factors=FACTORS):
    return kf.factor_match_score((None, estimator.factors_), (None, factors[1:]))


def test_it_finds_the_components_and_reconstructs_the_samples(fitted):
    assert match(fitted) > 0.999
    scores = fitted.transform(X)
    assert scores.dtype == np.float32
    assert (scores.sum(0) > 0).all()
    error = np.linalg.norm(fitted.inverse_transform(scores) - X) / np.linalg.norm(X)
    assert error == pytest.approx(best_error(X, [FACTORS[0][: len(X)], *FACTORS[1:]]), rel=1e-3)
    assert error == pytest.approx(fitted.rel_error_, rel=1e-3)


def test_new_samples_are_scored_on_their_observed_entries_with_no_compiling(fitted, compilations):
    holed, design = np.where(GAPS, np.nan, NEW), khatri_rao(fitted.factors_)
    holed[0], holed[1] = NEW[0], np.nan
    scores = fitted.transform(holed)
    assert np.isnan(scores[1]).all()
    for i in (0, 2, 3):
        seen = ~np.isnan(holed[i].ravel())
        expected = np.linalg.lstsq(design[seen], holed[i].ravel()[seen])[0]
        np.testing.assert_allclose(scores[i], expected, rtol=1e-4)
    hidden = np.ma.array(np.nan_to_num(holed, nan=1e6), mask=np.isnan(holed))
    np.testing.assert_array_equal(fitted.transform(hidden), scores)
    assert compilations == []


def test_gaps_bounds_and_the_ridge_hold_for_the_fit_and_for_the_scores():
    full, factors = noisy_cp(nonnegative=True)
    estimator = CPDecomposition(RANK, nonnegative=True, l2=1e-2, random_state=0)
    estimator.fit(np.where(GAPS, np.nan, full))
    assert match(estimator, factors) > 0.99
    design = np.vstack([khatri_rao(estimator.factors_), 0.1 * np.eye(RANK)])
    expected = [optimize.nnls(design, np.append(x, np.zeros(RANK)))[0] for x in NEW]
    np.testing.assert_allclose(estimator.transform(NEW), expected, rtol=1e-4, atol=1e-5)
    assert 0 < np.count_nonzero(expected) < np.size(expected)


def test_flat_and_sparse_rows_are_folded(fitted):
    rows, new = X.reshape(len(X), -1), NEW.reshape(len(X), -1)
    for form in (np.asarray, sparse.csr_array):
        flat = CPDecomposition(RANK, sample_shape=SHAPE[1:], random_state=0).fit(form(rows))
        scores = flat.transform(form(new))
        np.testing.assert_allclose(scores, fitted.transform(NEW), atol=0.02)
        assert flat.inverse_transform(scores).shape == new.shape
        assert flat.score(form(new)) == pytest.approx(fitted.score(NEW), abs=1e-4)


def test_it_pickles_and_clones(fitted):
    for twin in (pickle.loads(pickle.dumps(fitted)), clone(fitted).fit(X)):
        np.testing.assert_array_equal(twin.transform(NEW), fitted.transform(NEW))
    assert fitted.get_feature_names_out().tolist() == [f"cpdecomposition{r}" for r in range(RANK)]


def test_a_grid_search_with_no_labels_finds_the_planted_rank():
    search = GridSearchCV(
        CPDecomposition(random_state=0), {"n_components": [2, 3, 6]}, cv=2, refit=False
    )
    assert search.fit(ALL).best_params_ == {"n_components": RANK}
    assert search.best_score_ == pytest.approx(0.99, abs=0.003)  # the noise is a tenth


def test_mistakes_are_named(fitted):
    with pytest.raises(ValueError, match=r"shape \(20, 22\)"):
        fitted.transform(NEW[:, :, :5])
    with pytest.raises(ValueError, match="3 scores"):
        fitted.inverse_transform(np.ones((2, 4)))
    with pytest.raises(ValueError, match=r"shape \(22, 20\)"):
        CPDecomposition(sample_shape=(22, 20)).fit(X)
    with pytest.raises(ValueError, match="n_components"):
        CPDecomposition(0).fit(X)
    with pytest.raises(ValueError, match="toarray"):
        CPDecomposition().fit(sparse.csr_array([[np.nan, 1.0]]))
    with pytest.warns(ConvergenceWarning, match="max_sweeps=1"):
        CPDecomposition(max_sweeps=1).fit(X)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_digits_are_classified_in_a_searched_pipeline():
    images, labels = (own[:1796] for own in load_digits(return_X_y=True))
    reduce = CPDecomposition(sample_shape=(8, 8), l2=1e-4, random_state=0)
    pipeline = make_pipeline(reduce, StandardScaler(), LogisticRegression(max_iter=1000))
    # The score moves by a percent from key to key.
    keys = {"cpdecomposition__n_components": [20], "cpdecomposition__random_state": range(8)}
    search = GridSearchCV(
        pipeline, [{"cpdecomposition__n_components": [2]}, keys], cv=2, refit=False
    )
    assert search.fit(images, labels).best_params_["cpdecomposition__n_components"] == 20
    assert search.cv_results_["mean_test_score"][1:].mean() > 0.88


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_scikit_learns_own_checks_pass():
    # They fit some twenty shapes, and a short fit has the least to compile.
    results = check_estimator(CPDecomposition(max_sweeps=30), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_counts_are_scored_by_their_loss():
    counts, options, truth = noises.planted("poisson", 0, SHAPE, 2)
    estimator = CPDecomposition(2, random_state=0, **options).fit(counts)
    assert match(estimator, truth.factors) > 0.98
    holed = np.where(GAPS, np.nan, counts)
    holed[1] = np.nan
    rates = estimator.inverse_transform(estimator.transform(holed))
    assert np.isnan(rates[1]).all()
    totals = [np.delete(np.where(GAPS, 0, own).sum((1, 2)), 1) for own in (rates, counts)]
    np.testing.assert_allclose(*totals, rtol=1e-3)
    expected = np.nanmean(special.xlogy(counts, rates) - rates)
    assert estimator.score(counts) == pytest.approx(expected, rel=0.3)


@pytest.mark.slow
def test_entry_weights_and_symmetry_reach_the_fit_and_the_scores():
    rng = np.random.default_rng(0)
    factor, levels = rng.standard_normal((9, 2)), 10 ** rng.uniform(-2, 1, (12, 81))
    rows = rng.standard_normal((12, 2)) @ khatri_rao([factor] * 2).T + rng.normal(0, levels)
    estimator = CPDecomposition(2, sample_shape=(9, 9), symmetric=(1, 2), random_state=0)
    scores = estimator.fit_transform(rows, entry_weights=levels**-2)
    np.testing.assert_array_equal(*estimator.factors_)
    assert match(estimator, [None, factor, factor]) > 0.999
    design = estimator.components_.T / levels[0][:, None]
    np.testing.assert_allclose(scores[0], np.linalg.lstsq(design, rows[0] / levels[0])[0], 1e-3)
    with pytest.raises(ValueError, match="Mode 0 is the samples"):
        CPDecomposition(2, constraints={0: "orthogonal"}).fit(X)
