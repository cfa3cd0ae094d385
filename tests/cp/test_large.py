"""Tensors large enough to be projected before the mixing and polished on a core."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from bench.workloads import WORKLOADS, planted
from tests.cp.reference import KEY, als, dense, error, gaussian, noisy_cp

SHAPE, RANK = (130, 128, 127), 4


def weighted(weights, noise, shape=SHAPE):
    rng = np.random.default_rng(0)
    factors = [gaussian(rng, (n, len(weights)), np.float64) / n**0.5 for n in shape]
    X = dense(np.asarray(weights, float), factors)
    return np.float32(X + noise * X.std() * gaussian(rng, shape)), factors


def best(X, factors):
    return error(X, als(X, factors, sweeps=6))


@pytest.mark.parametrize("sketch", ["auto", "leverage"])
class TestBothSamplers:
    @pytest.mark.parametrize("noise", [1e-3, 0.1, 3])
    def test_reaches_exact_als_and_tracks_its_error(self, sketch, noise):
        X, factors = weighted([1] * RANK, noise)
        fit = kf.cp_als(KEY, X, RANK, sketch=sketch)
        assert error(X, fit.cp) <= 1.0005 * best(X, factors)
        assert float(fit.rel_error) == pytest.approx(error(X, fit.cp), rel=0.002)
        assert float(fit.history[-1]) == pytest.approx(error(X, fit.cp), rel=0.05)
        assert (fit.status, fit.sketch) == (kf.Status.CONVERGED, sketch.replace("auto", "kfjlt"))

    @pytest.mark.parametrize("weights", [[1, 0.1, 0.01, 0.001], [1, 1], [0]])
    def test_faint_surplus_or_no_components_are_fitted_to_rounding(self, sketch, weights):
        X, _ = weighted(weights, 0)
        fit = kf.cp_als(KEY, X, RANK, sketch=sketch)
        assert np.linalg.norm(dense(*fit.cp) - X) <= 1e-5 * np.linalg.norm(X)
        np.testing.assert_allclose(np.linalg.norm(fit.cp.factors[1], axis=0), 1, rtol=1e-5)

    @pytest.mark.parametrize("kind", ["offset", "spike"])
    def test_a_constant_or_a_single_entry_does_not_hide_the_rest(self, sketch, kind):
        X, factors = weighted([1] * (RANK - 1), 0.1)
        extra = [np.ones(n) if kind == "offset" else np.eye(n)[5] for n in SHAPE]
        X += np.float32(functools.reduce(np.multiply.outer, extra))
        factors = list(map(np.column_stack, zip(factors, extra, strict=True)))
        assert error(X, kf.cp_als(KEY, X, RANK, sketch=sketch).cp) <= 1.001 * best(X, factors)

    @pytest.mark.parametrize("scale", [1e-25, 1e35])
    def test_scale_does_not_matter(self, sketch, scale):
        X, factors = weighted([1] * RANK, 0.1)
        fit = kf.cp_als(KEY, X * np.float32(scale), RANK, sketch=sketch)
        assert error(X * np.float64(scale), fit.cp) <= 1.0005 * best(X, factors)

    def test_crosses_a_swamp(self, sketch):
        X = planted(SHAPE, RANK, cosine=0.9, noise=0.01)
        assert error(X, kf.cp_als(KEY, X, RANK, sketch=sketch).cp) < 0.01

    def test_gradient_is_the_derivative_of_what_was_computed(self, sketch, x64):
        X = np.float64(weighted([1, 1, 1, 0.5], 0.3)[0])
        change = gaussian(np.random.default_rng(1), SHAPE, np.float64) * X.std()

        def loss(X):
            fit = kf.cp_als(KEY, X, 3, sketch=sketch, gradient="unrolled")
            return jnp.sin(20 * fit.cp.factors[2]).sum() + fit.rel_error + fit.history[:3].sum()

        both, step = jax.jit(jax.value_and_grad(loss)), 1e-6
        expected = (both(X + step * change)[0] - both(X - step * change)[0]) / (2 * step)
        assert np.vdot(both(X)[1], change) == pytest.approx(float(expected), rel=1e-5)


def test_real_data_ends_below_converged_plain_als():
    pines = WORKLOADS["pines"]
    X = pines.load()
    assert error(X, kf.cp_als(KEY, X, pines.rank).cp) < 0.99 * pines.reference


def test_nonnegative_fits_of_real_data_are_good_on_every_key():
    X = WORKLOADS["pines"].load()
    fits = [kf.cp_als(jax.random.key(k), X, 10, nonnegative=True, polish=0) for k in range(5)]
    # Beside TensorLy's non_negative_parafac_hals. The sweeps alone may stop on a plateau.
    assert max(error(X, fit.cp) for fit in fits) < 1.07 * 0.0820
    fits = [kf.cp_als(jax.random.key(k), X, 10, nonnegative=True) for k in range(5)]
    assert max(error(X, fit.cp) for fit in fits) < 1.01 * 0.0820


def test_the_sweeps_alone_come_close():
    X, factors = weighted([1] * RANK, 0.3)
    fit = kf.cp_als(KEY, X, RANK, polish=0)
    assert 1.0002 < error(X, fit.cp) / best(X, factors) < 1.01
    assert float(fit.history[-1]) == pytest.approx(error(X, fit.cp), rel=0.01)


@pytest.mark.parametrize(
    ("shape", "dtype", "sketch"),
    [
        (SHAPE, np.complex64, "kfjlt"),
        ((10, 470, 460), np.float32, "kfjlt"),
        ((70, 100, 102, 3), np.float32, "kfjlt"),
        ((39, 38, 40, 41), np.complex64, "kfjlt"),
        ((840, 850, 3), np.float32, "exact"),
    ],
)
def test_other_shapes_and_complex_data(shape, dtype, sketch):
    X, factors = noisy_cp(shape, 3, dtype=dtype)
    fit = kf.cp_als(KEY, X, 3)
    assert error(X, fit.cp) <= 1.0005 * best(X, factors)
    assert float(fit.history[-1]) == pytest.approx(error(X, fit.cp), rel=0.05)
    assert (fit.status, fit.sketch) == (kf.Status.CONVERGED, sketch)


@pytest.mark.parametrize(("shape", "sketch"), [((14,) * 6, "leverage"), ((19,) * 5, "exact")])
def test_many_short_modes_are_mixed_only_where_no_search_follows(shape, sketch):
    X, factors = noisy_cp(shape, 3)
    fits = [kf.cp_als(key, X, 3) for key in jax.random.split(KEY, 5)]
    assert max(error(X, fit.cp) for fit in fits) <= 1.0005 * best(X, factors)
    assert {(int(fit.status), fit.sketch) for fit in fits} == {(kf.Status.CONVERGED, sketch)}
    assert jax.eval_shape(lambda X: kf.cp_als(KEY, X, 3, polish=2), X).sketch == "kfjlt"


@pytest.mark.parametrize(
    ("options", "sketch"),
    [
        ({}, "kfjlt"),
        ({"polish": 0}, "exact"),
        ({"gradient": "implicit", "resample": True}, "exact"),
    ],
)
def test_rank_two_is_sketched_only_before_the_default_polish(options, sketch):
    X = jax.ShapeDtypeStruct(SHAPE, np.float32)
    assert jax.eval_shape(lambda X: kf.cp_als(KEY, X, 2, **options), X).sketch == sketch


def test_constraints_hold_on_the_core():
    X, factors = noisy_cp(SHAPE, 3, nonnegative=True)
    start = [np.float32(factors[0]), np.ones_like(factors[1]), np.ones_like(factors[2])]
    fit = kf.cp_als(KEY, X, 3, init=(None, start), fixed_modes=[0], nonnegative=True)
    np.testing.assert_array_equal(fit.cp.factors[0], start[0])
    assert min(f.min() for f in fit.cp.factors) >= 0
    assert error(X, fit.cp) <= error(X, (None, factors))


def test_a_batch_gives_what_a_loop_gives_and_shows_a_bad_value():
    X = np.stack([weighted([1] * RANK, 0.1)[0]] * 2)
    X[1, 1, 2, 3] = np.nan
    fits = jax.vmap(lambda X: kf.cp_als(KEY, X, RANK))(X)
    assert fits.status.tolist() == [kf.Status.CONVERGED, kf.Status.NONFINITE]
    assert np.isnan(fits.cp.factors[0][1]).all()
    first = jax.tree.map(lambda x: x[0], fits.cp)
    chex.assert_trees_all_close(first, kf.cp_als(KEY, X[0], RANK).cp, atol=1e-3)


def test_single_precision_gradient_matches_the_closed_form_with_and_without_noise():
    def energy(X):
        model = kf.cp_als(KEY, X, RANK).cp.to_dense()
        return jnp.sum(model**2) / 2, model

    gradient = jax.jit(jax.grad(energy, has_aux=True))
    for noise in (0, 0.1):
        found, model = gradient(weighted([1] * RANK, noise)[0])
        assert np.linalg.norm(found - model) < 1e-3 * np.linalg.norm(model)


def test_fit_and_gradient_lower_for_accelerators():
    both = jax.jit(jax.value_and_grad(lambda X: kf.cp_als(KEY, X, RANK).rel_error))
    X = jax.ShapeDtypeStruct(SHAPE, np.float32)
    module = jax.export.export(both, platforms=["cuda", "tpu"])(X).mlir_module()
    products = [line for line in module.splitlines() if "dot_general " in line]
    assert products
    assert all("HIGHEST" in line for line in products)
