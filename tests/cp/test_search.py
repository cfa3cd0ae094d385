"""Tensors on which sweeps alone lose a component, or stop early, and call it convergence."""

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from bench import family
from bench.family import match
from bench.workloads import pines
from kfjlt_jax.cp.stages import search
from tests.cp.reference import KEY, dense, error, gaussian

SMALL, LARGE = (60, 70, 50), (130, 128, 127)


def planted(shape, rank, cosine, noise, weakest=1.0):
    """The tensor, and whether a fit's factors are as near the planted ones as the optimum's are."""
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(rank))
    factors = [np.linalg.qr(gaussian(rng, (n, rank)))[0] @ root.T for n in shape]
    factors[0] *= np.geomspace(1, weakest, rank)
    X = dense(None, factors)
    X = np.float32(X + noise * np.sqrt(np.mean(X**2)) * gaussian(rng, shape))
    best = match(family.from_planted(family.Problem("", X, factors, None, False), 15), factors)
    assert best > 0.9
    return X, rank, {}, lambda fit: match(fit.cp.factors, factors) > best - 0.005


def within(bound, X, rank, **options):
    return X, rank, options, lambda fit: error(X, fit.cp, options.get("mask", True)) <= bound


def thin():
    rng = np.random.default_rng(0)
    factors = [gaussian(rng, (n, 3)) @ gaussian(rng, (3, 5)) for n in SMALL]
    return within(1e-4, np.float32(dense(None, factors)), 5)


def bumps():
    X = np.full((20, 24, 16), -0.3, np.float32)
    X[:4, :5, :3] = X[8:11, 12:16, 8:11] = 1
    floor = np.linalg.norm(np.minimum(X, 0)) / np.linalg.norm(X)
    return within(1.0001 * floor, X, 2, nonnegative=True)


def blocks():
    X = np.zeros((40, 40, 40), np.float32)
    for start, side in [(0, 24), (24, 9), (33, 4), (37, 2)]:
        X[start : start + side, start : start + side, start : start + side] = side**-1.5
    mask = np.random.default_rng(0).random(X.shape) < 0.8
    return within(1e-4, X, 4, mask=mask, init="random")


def three_slices():
    rng = np.random.default_rng(3)
    factors = [gaussian(rng, (n, 5)) for n in LARGE]
    factors[1][3:] = 0
    X, noise = dense(None, factors), 0.01 * gaussian(rng, (LARGE[0], 3, LARGE[2]))
    X[:, :3] += noise
    return within(np.linalg.norm(noise) / np.linalg.norm(X), np.float32(X), 5)


CASES = {
    "weak components": lambda: planted(SMALL, 6, 0.5, 0.1, weakest=0.03),
    "weak components in a large tensor": lambda: planted(LARGE, 8, 0.5, 0.2, weakest=0.03),
    "faint components in little noise": lambda: planted(LARGE, 8, 0.5, 0.05, weakest=0.01),
    "faint and collinear components": lambda: planted(SMALL, 6, 0.7, 0.1, weakest=0.05),
    "heavy noise": lambda: planted(LARGE, 8, 0.0, 8.0),
    "collinear columns in noise": lambda: planted(LARGE, 8, 0.9, 0.4),
    "a rank above every unfolding's": thin,
    "bumps on a negative baseline": bumps,
    "a small block, masked": blocks,
    "three slices that are not zero": three_slices,
}


@pytest.mark.parametrize("name", CASES)
def test_the_search_finds_what_sweeps_alone_lose(name):
    X, rank, options, solved = CASES[name]()
    found = kf.cp_als(KEY, X, rank, **options)
    assert solved(found)
    assert found.status == kf.Status.CONVERGED
    true = error(X, found.cp, options.get("mask", True))
    assert float(found.rel_error) == pytest.approx(true, rel=1e-3, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_nine_keys_in_ten_find_it(name):
    X, rank, options, solved = CASES[name]()
    assert sum(solved(kf.cp_als(jax.random.key(s), X, rank, **options)) for s in range(10)) >= 9


def test_the_search_runs_under_jit_and_vmap_beside_a_fit_that_needs_none():
    X, rank, _, solved = CASES["weak components"]()
    easy, _, _, easy_solved = planted(SMALL, rank, 0.0, 0.1)
    tensors, keys = np.stack([easy, *[X] * 5]), jax.random.split(KEY, 6)
    fits = jax.jit(jax.vmap(lambda key, X: kf.cp_als(key, X, rank)))(keys, tensors)
    first, *rest = (jax.tree.map(lambda x, i=i: x[i], jax.device_get(fits)) for i in range(6))
    assert easy_solved(first)
    assert all(map(solved, rest))


def test_a_given_start_with_a_split_and_a_dead_component_is_mended():
    X, rank, _, solved = CASES["weak components"]()
    weights, factors = kf.cp_als(KEY, X, rank).cp.to_numpy()
    order = [0, 0, 1, 2, 3, 3]
    start = (weights[order] * [0.5, 0.5, 1, 1, 1, 0], [f[:, order] for f in factors])
    assert solved(kf.cp_als(KEY, X, rank, init=start))


def test_a_warm_start_on_real_data_stops_soon():
    X = pines()[:60, :60, ::4]
    fit = kf.cp_als(KEY, X, 8, init=kf.cp_als(KEY, X, 8))
    assert fit.status == kf.Status.CONVERGED
    assert fit.n_sweeps < 200


@pytest.mark.parametrize("seed", [132, 228])
def test_a_large_offset_behind_a_mask_takes_one_component(seed):
    problem = family.problem(seed)
    assert problem.kind == "offset"
    for key in jax.random.split(KEY, 3):
        fit = kf.cp_als(key, problem.X, problem.rank, mask=problem.mask)
        assert match(fit.cp.factors, problem.factors) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rank", "nonnegative"), [(2, False), (20, False), (50, False), (20, True)]
)
def test_an_ordinary_fit_of_real_data_does_not_pay_for_the_search(rank, nonnegative, monkeypatch):
    searches, holds = [], search.holds
    monkeypatch.setattr(search, "holds", lambda flag: searches.append(holds(flag)) or holds(flag))
    for key in jax.random.split(KEY, 5):
        kf.cp_als(key, pines(), rank, nonnegative=nonnegative)
    assert len(searches) >= 5
    assert sum(searches) <= 1


def test_complex_components_are_found():
    rng = np.random.default_rng(0)
    factors = [gaussian(rng, (n, 3), complex) @ gaussian(rng, (3, 5), complex) for n in (9, 8, 7)]
    X = dense(None, factors).astype(np.complex64)
    assert error(X, kf.cp_als(KEY, X, 5).cp) < 1e-4


def test_a_short_fit_searches_if_it_is_asked_to():
    X, rank, _, solved = CASES["bumps on a negative baseline"]()
    assert solved(kf.cp_als(KEY, X, rank, nonnegative=True, max_sweeps=30, search=True))


@pytest.mark.parametrize("seed", [92, 140, 188])
def test_a_spike_behind_a_mask_does_not_spread_over_the_gaps(seed):
    problem = family.problem(seed)
    assert problem.kind == "spike"
    fit = kf.cp_als(KEY, problem.X, problem.rank, mask=problem.mask)
    assert match(fit.cp.factors, problem.factors) > 0.98


def test_a_spike_does_not_move_into_the_gaps_to_fit_noise():
    """At the least squared error it has, and these matches are 0.68 to 0.86."""
    for seed in (7004, 7022, 7031, 7036, 7065):
        problem = family.problem(seed, [((40, 50, 30), 0.5, False)], ["spike"])
        fit = kf.cp_als(jax.random.key(seed), problem.X, problem.rank, mask=problem.mask)
        assert match(fit.cp.factors, problem.factors) > 0.96


@pytest.mark.slow
@pytest.mark.parametrize("seed", [144, 109])
def test_components_that_share_a_spike_and_differ_in_the_gaps_are_not_taken_for_real_data(seed):
    problem = family.problem(seed, [((130, 128, 127), 0.5, False)], ["spike"])
    fit = kf.cp_als(jax.random.key(seed), problem.X, problem.rank, mask=problem.mask)
    # The gaps leave the spike's own factors open.
    assert match([f[:, 1:] for f in problem.factors], fit.cp.factors) > 0.98


def test_a_fit_is_converged_only_if_it_stopped_by_itself():
    X = np.float32(gaussian(np.random.default_rng(0), SMALL))
    for l2 in (0, 1e-4):
        fit = kf.cp_als(KEY, X, 6, max_sweeps=31, l2=l2)
        assert (fit.n_sweeps, fit.status) == (31, kf.Status.MAX_SWEEPS)


@pytest.mark.slow
def test_most_of_a_planted_family_is_solved():
    small = [s for s in range(96) if s % len(family.SETTINGS) in (0, 2, 5)]
    verdicts = []
    for problem in map(family.problem, small):
        if wanted := family.wanted_match(problem):
            fit = kf.cp_als(KEY, problem.X, problem.rank, nonnegative=problem.nonnegative)
            verdicts.append(match(fit.cp.factors, problem.factors) >= wanted)
    assert len(verdicts) > 30
    assert np.mean(verdicts) >= 0.95


def test_cancellation_is_the_weights_norm_over_the_models():
    rng = np.random.default_rng(0)
    factors = [gaussian(rng, (n, 1), complex) + 0.05 * gaussian(rng, (n, 2)) for n in (4, 5, 6)]
    weights = np.array([3e20, 3e20])
    factors[0] *= [2, -2]  # as `fixed_modes` may leave them
    sizes = weights * np.prod([np.linalg.norm(f, axis=0) for f in factors], axis=0)
    expected = np.linalg.norm(sizes) / np.linalg.norm(dense(weights, factors))
    eyes = [np.eye(len(f), 2, dtype=complex) for f in factors]
    models = [kf.CP(weights, factors), kf.CP(weights, eyes), kf.CP(0 * weights, eyes)]
    batch = kf.Fit(jax.tree.map(lambda *x: np.stack(x), *models), None, None, None, None, "exact")
    assert expected > 5
    np.testing.assert_allclose(batch.cancellation, [expected, 1, 1], rtol=1e-3)


def test_components_do_not_run_apart_at_a_rank_above_the_modes_lengths():
    """Without the restraint they cancel 7-fold to 12-fold."""
    X = np.float32(gaussian(np.random.default_rng(0), (24, 24, 3, 3)))
    assert all(kf.cp_als(key, X, 48).cancellation < 6 for key in jax.random.split(KEY, 4))


def test_a_fit_that_ran_out_of_sweeps_starts_no_round_on_what_they_left(monkeypatch):
    searches, holds = [], search.holds
    monkeypatch.setattr(search, "holds", lambda flag: searches.append(holds(flag)) or holds(flag))
    X = pines()[:24, :24, :90:10].reshape(24, 24, 3, 3)
    for key in jax.random.split(KEY, 4):
        assert kf.cp_als(key, X, 48, max_sweeps=100).status == kf.Status.MAX_SWEEPS
    assert sum(searches) == 4  # each looks at its residual, and no further


def test_components_that_truly_cancel_end_at_the_unpenalised_optimum():
    rng, shape = np.random.default_rng(0), (9, 8, 7)
    factors = [gaussian(rng, (n, 1)) + 0.2 * gaussian(rng, (n, 2)) for n in shape]
    factors[0][:, 1] *= -1
    X = dense(None, factors)
    X = np.float32(X + 0.05 * np.sqrt(np.mean(X**2)) * gaussian(rng, shape))
    best = family.from_planted(family.Problem("", X, factors, None, False), 5000)
    fit = kf.cp_als(KEY, X, 2)
    assert fit.cancellation > 2
    assert error(X, fit.cp) < (1 + 5e-4) * error(X, (None, best))
