"""`PolynomialSketch` beside the exact kernel, and beside scikit-learn's `PolynomialCountSketch`."""

import pickle
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.kernel_approximation import PolynomialCountSketch
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics.pairwise import polynomial_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import normalize
from sklearn.utils.estimator_checks import check_estimator

from kfjlt_jax.estimators import PolynomialSketch
from kfjlt_jax.estimators.seeding import key_from
from tests.sketches.test_statistics import assert_mean

IMAGES, LABELS = load_digits(return_X_y=True)
DIGITS = normalize(IMAGES)
# For the 64 pixels: exact monomials, then the pixels as they are, hashed, and hashed to 2m.
SIZES = [2200, 100, 40, 16]


def kernels(maker, X, seeds, **options):
    features = (maker(random_state=seed, **options).fit_transform(X) for seed in range(seeds))
    return np.array([F @ F.T for F in features])


@pytest.mark.parametrize(
    ("degree", "coef0", "m"), [(1, 0, 4), (2, 0, 10), (3, 0.5, 35), (8, 2, 500)]
)
def test_it_is_exact_where_the_monomials_fit(degree, coef0, m):
    X, options = IMAGES[:20, 2:6] - 5, {"degree": degree, "gamma": 0.01, "coef0": coef0}
    found = kernels(PolynomialSketch, X, 1, n_components=m, **options)[0]
    np.testing.assert_allclose(found, polynomial_kernel(X, **options), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("degree", "coef0", "m"), [(3, 0, 6), (3, 0.7, 6), (2, 2, 5), (3, 0.7, 2), (2, 1, 1), (1, 1, 3)]
)
def test_the_kernel_is_right_on_average(degree, coef0, m):
    X = np.array([[1, 0, 0, 0, 0], [0, 0, 0, 0, 1], [0.6, 0.3, -0.4, 0.5, 0.2]])
    options = {"degree": degree, "gamma": 0.5, "coef0": coef0}
    found = kernels(PolynomialSketch, X, 400, n_components=m, **options)
    assert_mean(found, polynomial_kernel(X, **options))


@pytest.mark.parametrize(
    ("degree", "gamma", "coef0", "m"),
    [(2, 1, 0, 100), (2, 1, 1, 16), (4, 1, 1, 40), (8, 1, 0, 100), (8, 1 / 64, 1, 100)],
)
def test_kernel_error_is_below_scikit_learns(degree, gamma, coef0, m):
    X, options = DIGITS[:40], {"degree": degree, "gamma": gamma, "coef0": coef0}
    exact = polynomial_kernel(X, **options)
    ours, theirs = (
        np.linalg.norm(kernels(maker, X, 80, n_components=m, **options) - exact, axis=(1, 2))
        for maker in (PolynomialSketch, PolynomialCountSketch)
    )
    assert np.median(ours) < np.median(theirs)
    assert np.mean(ours**2) < np.mean(theirs**2)


@pytest.mark.parametrize("m", SIZES)
def test_a_row_gives_the_same_features_in_any_container_and_company(m):
    sketch = PolynomialSketch(coef0=1, n_components=m, random_state=0).fit(IMAGES)
    expected = sketch.transform(IMAGES)
    same = [
        IMAGES.astype(np.uint8),
        IMAGES.astype(np.float32),
        scipy.sparse.csc_matrix(IMAGES),
        scipy.sparse.coo_array(IMAGES.astype(np.int16)),
    ]
    for X in same:
        found = sketch.transform(X)
        assert (type(found), found.dtype) == (np.ndarray, np.float64)
        np.testing.assert_allclose(found, expected, atol=1e-9)
    np.testing.assert_allclose(sketch.transform(IMAGES[::-7]), expected[::-7], atol=1e-9)
    assert not jax.config.jax_enable_x64


def test_other_rows_seeds_and_coefficients_compile_nothing(compilations):
    PolynomialSketch(random_state=0).fit_transform(DIGITS[:5])
    compilations.clear()
    for count in (1, 77, 1797):
        PolynomialSketch(gamma=count, coef0=1, random_state=count).fit_transform(DIGITS[:count])
    assert compilations == []


@pytest.mark.usefixtures("cpu")  # a GPU is sent larger chunks
def test_a_wide_sparse_matrix_is_never_formed():
    X = normalize(scipy.sparse.random_array((20_000, 10**6), density=1e-5, format="csr", rng=0))
    sketch = PolynomialSketch(degree=3, random_state=0).fit(X)
    sketch.transform(X[:1])
    tracemalloc.start()
    features = sketch.transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * features.nbytes
    assert np.mean(np.sum(features**2, axis=1)) == pytest.approx(1, abs=0.05)


def test_random_state_is_read_as_scikit_learn_reads_it():
    def features(state):
        return PolynomialSketch(random_state=state).fit_transform(DIGITS[:2])

    state = np.random.RandomState(3)
    np.testing.assert_array_equal(features(3), features(state))
    for other in (4, state, None):
        assert not np.allclose(features(3), features(other))
    with jax.default_prng_impl("rbg"):
        key = key_from(3)
    assert key == key_from(3) != key_from(4)


@pytest.mark.parametrize("m", SIZES)
def test_a_pickle_and_a_clone_are_the_same_map(m):
    sketch = PolynomialSketch(coef0=1, n_components=m, random_state=0).fit(DIGITS)
    expected = sketch.transform(DIGITS[:3])
    np.testing.assert_array_equal(clone(sketch).fit_transform(DIGITS[:3]), expected)
    with jax.threefry_partitionable(False), jax.transfer_guard("disallow"):
        found = pickle.loads(pickle.dumps(sketch)).transform(DIGITS[:3])
    np.testing.assert_array_equal(found, expected)


def test_it_has_the_parameters_and_the_named_output_of_its_peer():
    assert PolynomialSketch().get_params() == PolynomialCountSketch().get_params()
    table = pd.DataFrame({"a": [1.0, 2.0], "b": [0.0, 3.0]}, index=[7, 9])
    found = PolynomialSketch(n_components=3).set_output(transform="pandas").fit_transform(table)
    assert list(found.columns) == [f"polynomialsketch{k}" for k in range(3)]
    assert list(found.index) == [7, 9]


def test_a_grid_search_prefers_a_cubic_kernel_to_a_linear_one():
    model = make_pipeline(PolynomialSketch(n_components=400, random_state=0), RidgeClassifier())
    search = GridSearchCV(model, {"polynomialsketch__degree": [1, 3]}, cv=2).fit(DIGITS, LABELS)
    linear, cubic = search.cv_results_["mean_test_score"]
    assert cubic > linear + 0.02


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("options", [{}, {"degree": 3, "coef0": 1, "n_components": 4}])
def test_scikit_learns_estimator_checks_pass(options):
    results = check_estimator(PolynomialSketch(**options))
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"degree": 0}, ValueError, "degree must be at least 1"),
        ({"degree": 2.5}, TypeError, "degree must be an integer"),
        ({"n_components": 0}, ValueError, "n_components must be at least 1"),
        ({"n_components": 10**13}, ValueError, "Lower n_components"),
        ({"coef0": -1}, ValueError, "coef0 must be finite and at least 0"),
        ({"gamma": np.nan}, ValueError, "gamma must be finite"),
        ({"gamma": "scale"}, TypeError, "gamma must be a real number"),
    ],
)
def test_a_bad_parameter_is_named(options, error, message):
    with pytest.raises(error, match=message):
        PolynomialSketch(**options).fit(DIGITS)


def test_scikit_learn_is_an_extra():
    program = (
        "import sys, kfjlt_jax; assert 'sklearn' not in sys.modules;"
        "sys.modules['sklearn'] = None; import kfjlt_jax.estimators"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "pip install 'kfjlt_jax[sklearn]'" in result.stderr.splitlines()[-1]
