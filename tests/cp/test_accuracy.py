import functools

import jax
import numpy as np
import pytest
import tensorly

import kfjlt_jax as kf
from bench.workloads import planted
from tests.cp.reference import KEY, RANK, SHAPE, als, best_error, dense, error, gaussian, noisy_cp

METHODS = ["exact", "kfjlt", "leverage"]


def check_fit(X, fit, best):
    true = error(X, fit.cp)
    assert true <= 1.01 * best
    assert float(fit.rel_error) == pytest.approx(true, rel=0.002)
    assert fit.status == kf.Status.CONVERGED


@pytest.mark.parametrize("sketch", METHODS)
class TestEveryMethod:
    def test_reaches_exact_als_and_reports_its_error(self, sketch):
        X, factors = noisy_cp()
        fit = kf.cp_als(KEY, X, RANK, sketch=sketch)
        check_fit(X, fit, best_error(X, factors))
        assert fit.sketch == sketch

    def test_result_is_in_canonical_form(self, sketch):
        X, _ = noisy_cp()
        fit = kf.cp_als(KEY, X, RANK, sketch=sketch)
        weights, factors = fit.cp
        assert np.all(np.diff(weights) <= 0)
        assert weights[-1] >= 0
        np.testing.assert_allclose([np.linalg.norm(f, axis=0) for f in factors], 1, rtol=1e-5)
        with jax.numpy_rank_promotion("allow"):  # TensorLy broadcasts
            np.testing.assert_allclose(tensorly.cp_to_tensor(fit.cp), dense(*fit.cp), atol=1e-4)
        tail = np.asarray(fit.history)[int(fit.n_sweeps) - 1 :]
        assert fit.history.shape == (1000,)
        assert np.all(tail == tail[0])
        assert tail[0] == pytest.approx(error(X, fit.cp), rel=0.1)

    def test_recovers_a_low_rank_tensor_to_rounding(self, sketch):
        X, _ = noisy_cp(noise=0)
        fit = kf.cp_als(KEY, X, RANK, sketch=sketch)
        assert max(error(X, fit.cp), fit.rel_error) < 2e-6
        assert fit.status == kf.Status.CONVERGED

    def test_crosses_a_swamp(self, sketch):
        X = planted(SHAPE, RANK, cosine=0.9, noise=0.01)
        assert error(X, kf.cp_als(KEY, X, RANK, sketch=sketch).cp) < 0.01

    @pytest.mark.parametrize("kind", ["rank two", "constant", "one entry"])
    def test_a_rank_above_the_tensors_own_fits_it(self, sketch, kind):
        X = {
            "rank two": noisy_cp(rank=2, noise=0)[0],
            "constant": np.full(SHAPE, 7, np.float32),
            "one entry": np.float32(np.arange(np.prod(SHAPE)).reshape(SHAPE) == 777),
        }[kind]
        fit = kf.cp_als(KEY, X, RANK, sketch=sketch)
        assert error(X, fit.cp) < 1e-4
        assert float(fit.rel_error) == pytest.approx(error(X, fit.cp), rel=0.02, abs=1e-6)

    def test_zero_tensor_has_zero_weights_and_error(self, sketch):
        fit = kf.cp_als(KEY, np.zeros(SHAPE, np.float32), RANK, sketch=sketch)
        assert (fit.rel_error, fit.status) == (0, kf.Status.CONVERGED)
        assert not fit.cp.weights.any()
        np.testing.assert_allclose(np.linalg.norm(fit.cp.factors[0], axis=0), 1, rtol=1e-5)

    @pytest.mark.parametrize("scale", [1e-20, 1e20])
    def test_scale_does_not_matter(self, sketch, scale):
        X, factors = noisy_cp()
        fit = kf.cp_als(KEY, X * np.float32(scale), RANK, sketch=sketch)
        check_fit(X * np.float64(scale), fit, best_error(X, factors))

    def test_complex_float64_is_recovered_to_rounding(self, sketch, x64):
        X, _ = noisy_cp(noise=0, dtype=np.complex128)
        fit = kf.cp_als(KEY, X, RANK, sketch=sketch)
        assert max(error(X, fit.cp), fit.rel_error) < 1e-13
        assert fit.cp.weights.dtype == np.float64


@pytest.mark.parametrize(
    ("shape", "rank", "sketch"),
    [
        ((101, 600), 4, "kfjlt"),
        ((7, 1, 131, 5, 3), 2, "kfjlt"),
        ((6, 5, 4, 7), 1, "leverage"),
        ((3, 2, 30000), 2, "kfjlt"),
    ],
)
def test_any_order_and_mode_sizes(shape, rank, sketch):
    X, factors = noisy_cp(shape, rank)
    check_fit(X, kf.cp_als(KEY, X, rank, sketch=sketch), best_error(X, factors))


@pytest.mark.parametrize("resample", [True, False])
@pytest.mark.parametrize("sketch", ["kfjlt", "leverage"])
def test_sketched_sweeps_alone_come_close_on_coherent_data(sketch, resample):
    """No polish can hide a bad sketch here. One component is a spike, one is constant."""
    X, factors = noisy_cp(noise=0)
    factors = [
        np.column_stack([f[:, 0], np.ones(len(f)), 4 * (np.arange(len(f)) == 1)]) for f in factors
    ]
    X = np.float32(dense(None, factors) + 0.1 * gaussian(np.random.default_rng(1), SHAPE))
    fit = kf.cp_als(KEY, X, RANK, sketch=sketch, resample=resample, polish=0)
    assert float(fit.rel_error) == pytest.approx(error(X, fit.cp), rel=1e-4)
    assert 1.0002 < error(X, fit.cp) / best_error(X, factors) < 1.03


@pytest.mark.parametrize(
    "maker", [kf.trp, functools.partial(kf.kfjlt, transform="dft"), kf.modewise]
)
def test_any_maker_serves_as_the_sketch(maker):
    X, factors = noisy_cp()
    fit = kf.cp_als(KEY, X, RANK, sketch=maker, sketch_size=150, polish=0)
    assert 1.0002 < error(X, fit.cp) / best_error(X, factors) < 1.06
    assert fit.sketch == getattr(maker, "func", maker).__name__


@pytest.mark.parametrize("l2", [0.0, 0.3])
def test_exact_sweeps_are_textbook_als(l2, x64):
    X, _ = noisy_cp(dtype=np.complex128)
    start = noisy_cp(dtype=np.complex128, seed=1)[1]
    fit = kf.cp_als(KEY, X, RANK, init=(None, start), max_sweeps=2, tol=0, l2=l2)
    expected = als(X, start, sweeps=2, l2=l2)
    np.testing.assert_allclose(dense(*fit.cp), dense(*expected), atol=1e-9)
    np.testing.assert_allclose(fit.rel_error, error(X, expected), rtol=1e-9)
    assert (fit.n_sweeps, fit.status) == (2, kf.Status.MAX_SWEEPS)


def test_ridge_has_the_same_strength_in_a_sketch():
    X, factors = noisy_cp()
    fit = kf.cp_als(KEY, X, RANK, sketch="kfjlt", polish=0, l2=0.2)
    np.testing.assert_allclose(fit.cp.weights, np.sort(als(X, factors, l2=0.2)[0])[::-1], rtol=0.05)


def test_never_worse_than_the_given_start():
    X, factors = noisy_cp()
    start = als(X, factors)
    fit = kf.cp_als(KEY, X, RANK, sketch="kfjlt", sketch_size=4, max_sweeps=5, polish=1, init=start)
    assert fit.history[-1] > 1.1 * error(X, start)
    assert error(X, fit.cp) <= error(X, start) * (1 + 1e-6)


def test_several_starts_return_the_best():
    X = gaussian(np.random.default_rng(0), (6, 6, 6))
    run = functools.partial(kf.cp_als, X=X, rank=5, max_sweeps=5, init="random")
    keys = jax.random.split(KEY, 5)
    one, many = (np.array([run(k, n_starts=n).rel_error for k in keys]) for n in (1, 6))
    assert np.all(many <= one * (1 + 1e-5))
    assert many.mean() < 0.99 * one.mean()


@pytest.mark.parametrize("sketch", ["kfjlt", "leverage"])
def test_sketched_sweeps_do_not_chase_rounding_at_a_surplus_rank(sketch):
    spike = np.zeros((6, 5, 7), np.float32)
    spike[0, 0, 0] = 1
    for X in (spike, np.ones_like(spike)):
        for seed in range(20):
            fit = kf.cp_als(jax.random.key(seed), X, 2, sketch=sketch, max_sweeps=30, polish=0)
            assert fit.rel_error < 1e-3
            assert fit.cancellation < 1.2
