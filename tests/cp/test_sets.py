"""`constraints` and `symmetric`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from tensorly.decomposition import constrained_parafac, symmetric_parafac_power_iteration

import kfjlt_jax as kf
from kfjlt_jax.cp.general.constraints.unimodal import Unimodal
from tests.cp.reference import KEY, RANK, SHAPE, als, dense, error, gaussian, noisy_cp


def noisy(weights, factors, noise=0.3, seed=0):
    clean = dense(weights, factors)
    extra = gaussian(np.random.default_rng(seed), clean.shape)
    return np.float32(clean + extra * noise * np.linalg.norm(clean) / np.linalg.norm(extra))


def is_unimodal(column):
    peak = column.argmax()
    return (np.diff(column[: peak + 1]) >= 0).all() and (np.diff(column[peak:]) <= 0).all()


def test_the_unimodal_projection_is_the_best_of_all_peaks():
    rows = np.random.default_rng(0).normal(0.5, 1, (200, 9)).round(1)
    for row, found in zip(
        rows, np.asarray(jax.jit(Unimodal().project)(np.float32(rows))), strict=True
    ):
        fits = [
            np.r_[isotonic_regression(row[:k]).x, isotonic_regression(row[k:], increasing=False).x]
            for k in range(1, len(row))
        ]
        least = min(np.sum((np.maximum(own, 0) - row) ** 2) for own in fits)
        assert np.sum((found - row) ** 2) == pytest.approx(least, abs=1e-4)
        assert is_unimodal(found)


def test_unimodal_factors_obey_exactly_and_fit_as_well_as_tensorlys():
    factors = noisy_cp(nonnegative=True)[1]
    factors[1] = np.exp(-(((np.arange(SHAPE[1])[:, None] - [[5, 9, 14]]) / 3) ** 2))
    X = noisy(None, factors)
    fit = kf.cp_als(KEY, X, RANK, nonnegative=[0, 2], constraints={1: "unimodal"})
    found = fit.cp.to_numpy().factors
    assert all(map(is_unimodal, found[1].T))
    assert min(own.min() for own in found) >= 0
    theirs = constrained_parafac(
        np.float64(X), RANK, unimodality={1: True}, non_negative={0: True, 2: True}, random_state=0
    )
    assert error(X, fit.cp) <= min(error(X, theirs), error(X, (None, factors)))


def test_orthogonal_factors_reach_the_error_of_procrustes_steps():
    X, factors = noisy_cp()
    fit = kf.cp_als(KEY, X, RANK, constraints={0: "orthogonal"})
    first = np.asarray(fit.cp.factors[0])
    np.testing.assert_allclose(first.T @ first, np.eye(RANK), atol=1e-6)
    weights = np.ones(RANK)
    for _ in range(100):
        u, _, vt = np.linalg.svd(np.einsum("ijk,jr,kr,r->ir", X, *factors[1:], weights), False)
        weights, factors = als(X, [u @ vt, *factors[1:]], 1, modes=[1, 2])
    assert error(X, fit.cp) < 1.0001 * error(X, (weights, factors))


def test_symmetric_modes_share_one_factor_and_beat_the_power_method():
    factor = gaussian(np.random.default_rng(0), (12, RANK))
    X = noisy([1, -1, 1], [factor] * 3, 0.1)
    fit = kf.cp_als(KEY, X, RANK, symmetric=(0, 1, 2))
    assert all(np.array_equal(own, fit.cp.factors[0]) for own in fit.cp.factors)
    weights, theirs = symmetric_parafac_power_iteration(np.float64(X), RANK)
    assert error(X, fit.cp) <= error(X, (weights, [theirs] * 3))
    assert error(X, fit.cp) <= error(X, ([1, -1, 1], [factor] * 3))


def test_a_sign_that_symmetric_modes_cannot_take_goes_to_the_weight():
    factor = np.linalg.qr(gaussian(np.random.default_rng(0), (12, RANK)))[0]
    X = np.float32(dense([3, -2, 1], [factor] * 2))
    fit = kf.cp_als(KEY, X, RANK, symmetric=(0, 1), constraints={0: "orthogonal"})
    np.testing.assert_allclose(fit.cp.weights, [3, -2, 1], atol=1e-3)


def test_a_projection_is_enough_for_a_constraint():
    def five_largest(factor):
        return jnp.where(abs(factor) >= jnp.sort(abs(factor), axis=0)[-5:-4], factor, 0)

    factors = noisy_cp()[1]
    factors[2] = np.asarray(five_largest(np.float32(factors[2])))
    X = noisy(None, factors)
    fit = kf.cp_als(KEY, X, RANK, constraints={2: five_largest})
    assert np.count_nonzero(fit.cp.factors[2], axis=0).tolist() == [5] * RANK
    assert error(X, fit.cp) <= error(X, (None, factors))


def test_nonnegative_is_one_of_the_constraints():
    X = noisy_cp(nonnegative=True)[0]
    named = kf.cp_als(KEY, X, RANK, constraints=dict.fromkeys(range(3), "nonnegative"))
    np.testing.assert_array_equal(named.cp[0], kf.cp_als(KEY, X, RANK, nonnegative=True).cp[0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"constraints": "unimodal"}, "Pass a dict"),
        ({"constraints": {0: "smooth"}}, "unimodal"),
        ({"constraints": {3: "unimodal"}}, "constraints"),
        ({"constraints": {2: "unimodal", -1: "orthogonal"}}, "mode 2 twice"),
        ({"constraints": {2: "orthogonal"}}, "too short for 3"),
        ({"constraints": {0: "orthogonal"}, "nonnegative": True}, "one set"),
        ({"constraints": {0: lambda f: f.T}}, "shape that it was given"),
        ({"symmetric": (0, 2)}, "modes of one length"),
        ({"symmetric": (0, 1), "constraints": {0: "unimodal", 1: "orthogonal"}}, "different"),
    ],
)
def test_constraints_that_cannot_hold_are_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        kf.cp_als(KEY, np.ones((4, 4, 2), np.float32), RANK, **options)
