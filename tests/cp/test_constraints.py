import jax
import numpy as np
import pytest
from scipy.optimize import nnls
from tensorly.datasets import load_kinetic
from tensorly.decomposition import non_negative_parafac_hals

import kfjlt_jax as kf
from bench.workloads import khatri_rao
from tests.cp.reference import KEY, RANK, SHAPE, als, best_error, dense, error, noisy_cp


def gaps(kind):
    i, j, k = np.indices(SHAPE)
    return {
        "half": np.random.default_rng(0).random(SHAPE) < 0.5,
        "nine tenths": np.random.default_rng(0).random(SHAPE) < 0.1,
        "triangle": j + k > 12,
        "slice": i != 3,
    }[kind]


@pytest.mark.parametrize("sketch", ["exact", "leverage"])
@pytest.mark.parametrize("kind", ["half", "nine tenths", "triangle", "slice"])
def test_masked_fit_minimises_the_observed_error(kind, sketch):
    (X, factors), mask = noisy_cp(), gaps(kind)
    fit = kf.cp_als(KEY, np.where(mask, X, np.nan), RANK, mask=mask, sketch=sketch)
    assert error(X, fit.cp, mask) <= 1.01 * best_error(X, factors, mask)
    assert float(fit.rel_error) == pytest.approx(error(X, fit.cp, mask), rel=0.002)


def test_masked_sweep_is_least_squares_for_each_slice(x64):
    (X, _), mask = noisy_cp(dtype=np.complex128), gaps("triangle")[0]
    start = noisy_cp(dtype=np.complex128, seed=1)[1]
    fit = kf.cp_als(KEY, X, RANK, mask=mask * 1, init=(None, start), max_sweeps=2, tol=0)
    np.testing.assert_allclose(dense(*fit.cp), dense(*als(X, start, 2, mask)), atol=1e-8)


def test_masked_array_brings_its_own_mask():
    (X, _), mask = noisy_cp(), gaps("half")
    expected = kf.cp_als(KEY, X, RANK, mask=mask, sketch="exact")
    fit = kf.cp_als(KEY, np.ma.masked_array(np.where(mask, X, 1e9), ~mask), RANK, sketch="exact")
    np.testing.assert_allclose(dense(*fit.cp), dense(*expected.cp), atol=1e-3)


@pytest.mark.parametrize("sketch", ["exact", "kfjlt"])
def test_nonnegative_fit_matches_tensorly(sketch):
    X, _ = noisy_cp(noise=0.3, nonnegative=True)
    fit = kf.cp_als(KEY, X, RANK, nonnegative=True, sketch=sketch)
    peer = non_negative_parafac_hals(X.astype(float), RANK, n_iter_max=50)
    assert min(f.min() for f in fit.cp.factors) == 0
    assert error(X, fit.cp) <= 1.001 * error(X, peer)


def test_nonnegative_in_some_modes_with_a_mask():
    (X, factors), mask = noisy_cp(nonnegative=True), gaps("half")
    X[::2] *= -1
    factors[0][::2] *= -1
    fit = kf.cp_als(KEY, X, RANK, nonnegative=[1, -1], mask=mask, sketch="leverage")
    assert [bool(f.min() >= 0) for f in fit.cp.factors] == [False, True, True]
    assert error(X, fit.cp, mask) <= error(X, (None, factors), mask)


def test_projecting_on_fixed_modes_is_nonnegative_least_squares():
    X, factors = noisy_cp(noise=1, nonnegative=True)
    factors = [np.float32(f) for f in factors]
    init = (None, [np.zeros_like(factors[0]), *factors[1:]])
    fit = kf.cp_als(KEY, X, RANK, init=init, fixed_modes=(1, 2), nonnegative=True)
    expected = [nnls(khatri_rao(factors[1:]), x.ravel())[0] for x in X]
    np.testing.assert_allclose(fit.cp.factors[0] * fit.cp.weights[None], expected, atol=1e-4)
    for mode in (1, 2):
        np.testing.assert_array_equal(fit.cp.factors[mode], factors[mode])


def test_one_fixed_mode_in_a_sketched_fit():
    X, factors = noisy_cp()
    start = [*noisy_cp(seed=1)[1][:2], factors[2]]
    fit = kf.cp_als(KEY, X, RANK, init=(None, start), fixed_modes=[2], sketch="kfjlt")
    assert error(X, fit.cp) <= 1.001 * error(X, als(X, factors, modes=(0, 1)))
    np.testing.assert_array_equal(fit.cp.factors[2], np.float32(factors[2]))


@pytest.mark.slow
def test_masked_fit_of_real_data_is_not_stopped_by_a_ripple_of_momentum():
    data = load_kinetic()
    mask = ~data.missing_values_position
    fits = [kf.cp_als(jax.random.key(seed), data.tensor, 3, mask=mask) for seed in range(4)]
    # TensorLy's masked parafac reaches 0.03473 in 400 sweeps from random starts.
    assert max(error(data.tensor, fit.cp, mask) for fit in fits) < 1.01 * 0.03473


def test_five_observations_for_each_unknown_rarely_end_in_a_bad_minimum():
    """Without the fading ridge, three fits in four diverge here."""
    X, mask = noisy_cp()[0], gaps("nine tenths")
    fits = [kf.cp_als(jax.random.key(s), X, RANK, mask=mask, sketch="exact") for s in range(20)]
    assert sum(float(fit.rel_error) < 0.1 for fit in fits) >= 15
