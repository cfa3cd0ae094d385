"""How near `tucker` comes to converged HOOI, and to the tolerance that it is given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyttb
from tensorly.datasets import load_covid19_serology
from tensorly.decomposition import tucker as tensorly_tucker

import kfjlt_jax as kf
from bench import workloads
from bench.workloads import spikes
from kfjlt_jax.hooi.inputs import dense_source
from tests.cp.reference import gaussian
from tests.tucker.reference import (
    KEY,
    RANKS,
    SHAPE,
    check,
    dense,
    double,
    error,
    gap,
    hooi,
    planted,
    unfolded,
)

KEYS = [jax.random.key(seed) for seed in range(5)]
LARGER, TWELVE = (64, 70, 76), (12, 12, 12)
HARD = {
    "a flat spectrum": lambda: planted(LARGER, (24, 24, 24), 0.01),
    "a slow decay": lambda: planted(LARGER, (50, 50, 50), 0.01, decay=0.95),
    "equal components": lambda: workloads.planted(LARGER, 30, 0.5, 0.1),
    "a dominant mean": lambda: workloads.planted(LARGER, 14, 0.9, 0.01),
    "a slow decay under a large mean": lambda: HARD["a slow decay"]() + np.float32(1.7),
    "mostly noise": lambda: planted(LARGER, TWELVE, 3),
    "pines": lambda: workloads.pines()[:64, :70, :76],
}


@pytest.mark.parametrize("name", HARD)
def test_every_key_comes_within_a_percent_of_hooi_and_tells_the_true_error(name):
    X = HARD[name]()
    best = error(X, hooi(X, TWELVE))
    for key in KEYS:
        fit = kf.tucker(key, X, TWELVE)
        assert error(X, fit.tucker) <= 1.01 * best
        assert fit.rel_error == pytest.approx(error(X, fit.tucker), rel=1e-3)


@pytest.mark.parametrize(
    ("shape", "max_memory"),
    [((22, 24, 26, 28), None), ((22, 24, 26, 28), 2**20), ((10, 11, 12, 13), None)],
    ids=["sweeps", "all modes together", "no mode cut"],
)
def test_equal_components_do_not_leave_a_fit_on_the_saddle_of_the_hosvd(shape, max_memory):
    X, ranks = workloads.planted(shape, 7, 0.3, 0.05), (3, 3, 3, 3)
    best = error(X, tensorly_tucker(X, ranks, init="random", n_iter_max=30, tol=0, random_state=0))
    assert error(X, hooi(X, ranks, sweeps=10)) > 1.02 * best
    for key in KEYS:
        fit = kf.tucker(key, X, ranks, max_memory=max_memory)
        assert error(X, fit.tucker) <= 1.01 * best
        assert fit.rel_error == pytest.approx(error(X, fit.tucker), rel=1e-3)


def test_of_nearly_equal_spikes_the_largest_are_kept():
    X, values = spikes((22, 24, 26, 28), 0.97, seed=1)
    best = np.linalg.norm(values[3:]) / np.linalg.norm(values)
    for seed in range(30):
        assert kf.tucker(jax.random.key(seed), X, (3, 3, 3, 3)).rel_error <= 1.01 * best


def test_spikes_that_share_a_bucket_of_the_sketch_are_not_lost():
    for seed in range(40):
        X, values = spikes(LARGER, 0.85, seed)
        best = np.linalg.norm(values[12:]) / np.linalg.norm(values)
        assert kf.tucker(jax.random.key(seed), X, TWELVE).rel_error <= 1.01 * best


def test_indian_pines_is_within_a_quarter_of_a_percent_of_tensorly():
    X, ranks = workloads.pines(), (30, 30, 10)
    best = error(X, tensorly_tucker(X, ranks, init="random", n_iter_max=8, tol=0, random_state=0))
    assert max(error(X, kf.tucker(key, X, ranks).tucker) for key in KEYS) <= 1.0025 * best


def test_a_mode_that_is_held_may_turn_within_its_span():
    Z, rng = planted(dtype=np.complex64), np.random.default_rng(0)

    def rows(count, length):
        return np.linalg.qr(gaussian(rng, (length, count), Z.dtype))[0].T

    bases = [rows(8, n) for n in SHAPE]
    held = dense_source(Z)[0].holding(bases, 2)
    bases[2] = rows(8, 8) @ bases[2]
    expected = np.einsum("ijk,bj,ck->ibc", Z, bases[1].conj(), bases[2].conj())
    assert gap(held.unfolding(bases, 0).matrix, unfolded(expected, 0)) < 1e-5


def test_real_data_with_one_long_mode():
    X = np.float32(load_covid19_serology().tensor)
    for key in KEYS:
        check(X, kf.tucker(key, X, (6, 3, 4)), (6, 3, 4), sweeps=60)


def test_a_matrix_gives_its_truncated_svd():
    X = planted((60, 45), (30, 30), 0.01, decay=0.8)
    fit, values = kf.tucker(KEY, X, (5, 5)), np.linalg.svd(X, compute_uv=False)
    np.testing.assert_allclose(abs(fit.tucker.core), np.diag(values[:5]), atol=1e-4 * values[0])


@pytest.mark.parametrize(
    ("shape", "ranks", "dtype"),
    [((16, 3, 18, 1, 15), (3, 3, 2, 1, 2), np.float32), (SHAPE, RANKS, np.complex64)],
)
def test_high_orders_short_modes_and_complex_data(shape, ranks, dtype):
    X = planted(shape, ranks, 0.3, dtype)
    check(X, fit := kf.tucker(KEY, X, ranks), ranks)
    assert (fit.tucker.core.dtype, fit.rel_error.dtype) == (dtype, np.float32)


def test_double_precision_reaches_its_own_rounding(x64):
    X = planted(noise=1e-11, dtype=np.float64)
    check(X, kf.tucker(KEY, X, RANKS))


def test_the_core_is_an_hosvd_with_fixed_signs_so_keys_agree():
    first, second = (kf.tucker(key, planted(), RANKS).tucker for key in KEYS[:2])
    for mode, factor in enumerate(map(np.asarray, first.factors)):
        slices = unfolded(double(first.core), mode)
        gram = slices @ slices.T
        np.testing.assert_allclose(
            gram, np.diag(np.sort(np.diag(gram))[::-1]), atol=1e-5 * gram[0, 0]
        )
        assert (factor.max(0) >= -factor.min(0)).all()
    assert gap(first.core, second.core) < 1e-3


@pytest.mark.parametrize("ranks", [RANKS, (2, 2, 2), (1, 1, 1)], ids=str)
def test_a_tensor_of_these_ranks_or_lower_is_reproduced(ranks):
    X = planted(ranks=ranks, noise=0)
    fit = kf.tucker(KEY, X, RANKS)
    assert max(error(X, fit.tucker), fit.rel_error) < 3e-6
    for factor, rank in zip(map(np.asarray, fit.tucker.factors), RANKS, strict=True):
        np.testing.assert_allclose(factor.T @ factor, np.eye(rank), atol=2e-6)


def test_the_zero_tensor_has_no_error_and_orthonormal_factors():
    fit = kf.tucker(KEY, np.zeros(SHAPE), RANKS)
    assert (fit.rel_error, abs(fit.tucker.core).max()) == (0, 0)
    factor = np.asarray(fit.tucker.factors[0])
    np.testing.assert_allclose(factor.T @ factor, np.eye(4), atol=2e-6)


@pytest.mark.parametrize("scale", [1e-28, 1e28])
def test_the_scale_does_not_matter(scale):
    X = planted() * np.float32(scale)
    check(X, kf.tucker(KEY, X, RANKS))


@pytest.mark.parametrize("tol", [0.5, 0.1, 0.04, 0.01, 1e-4])
def test_tol_is_met_with_a_core_no_larger_than_pyttb_needs(tol):
    X = planted(ranks=(20, 20, 20), noise=0, decay=0.6)
    fit = kf.tucker(KEY, X, tol=tol)
    assert max(error(X, fit.tucker), fit.rel_error) <= tol
    theirs = pyttb.hosvd(pyttb.tensor(double(X)), tol, verbosity=0).core.shape
    assert fit.tucker.core.size <= 1.5 * np.prod(theirs)


def test_tol_is_met_when_it_is_a_hair_below_what_a_core_gives():
    X = planted(ranks=(20, 20, 20), noise=0, decay=0.6) + np.float32(0.01)
    for tol in (0.3, 0.1, 0.05, 0.02):
        tight = error(X, kf.tucker(KEY, X, tol=tol).tucker) * (1 - 1e-6)
        assert error(X, kf.tucker(KEY, X, tol=tight).tucker) <= tight


def test_tol_finds_planted_ranks_and_keeps_all_of_noise():
    assert kf.tucker(KEY, planted(), tol=0.11).tucker.core.shape == RANKS
    noise = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    assert gap(dense(*kf.tucker(KEY, noise, tol=1e-3).tucker), noise) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("tol", [0.1, 0.05, 0.03])
def test_tol_on_indian_pines(tol):
    X = workloads.pines()
    model = kf.tucker(KEY, jnp.asarray(X), tol=tol).tucker
    theirs = pyttb.hosvd(pyttb.tensor(double(X)), tol, verbosity=0).core.shape
    assert error(X, model) <= tol
    assert model.core.size <= 1.5 * np.prod(theirs)
