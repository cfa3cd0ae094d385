"""Masked tensors large enough to be read in chunks and finished on a core."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from bench.workloads import khatri_rao
from kfjlt_jax.cp.targets.masked import slice_grams
from kfjlt_jax.multilinear.chunks import is_chunked, lazy_mttkrp
from kfjlt_jax.multilinear.observed import Observed, scale_total_and_share
from tests.cp.reference import KEY, als, dense, error, gaussian, noisy_cp

SHAPE, RANK = (130, 128, 127), 4


def gaps(kind):
    rng, (i, j, _) = np.random.default_rng(1), np.indices(SHAPE, sparse=True)
    seen = {
        "half": rng.random(SHAPE) < 0.5,
        "most": rng.random(SHAPE) < 0.05,
        "fibres": rng.random((*SHAPE[:2], 1)) < 0.5,
        "block": (i < 70) | (j < 70),
        "band": abs(i - j) < 48,
    }
    return np.broadcast_to(seen[kind], SHAPE)


@pytest.mark.parametrize("kind", ["half", "most", "fibres", "block", "band"])
def test_it_reaches_least_squares_on_each_slice_whatever_the_gaps_hold(kind):
    (X, factors), mask = noisy_cp(SHAPE, RANK), gaps(kind)
    best = als(X, factors, 5, mask)
    for seed in range(3):
        fit = kf.cp_als(jax.random.key(seed), np.where(mask, X, np.nan), RANK, mask=mask)
        assert error(X, fit.cp, mask) <= 1.001 * error(X, best, mask)
        assert float(fit.rel_error) == pytest.approx(error(X, fit.cp, mask), rel=0.002)
        assert kf.factor_match_score(fit.cp, kf.CP(*best)) > 0.99
        assert fit.status == kf.Status.CONVERGED


@pytest.mark.parametrize("positive", [False, True])
def test_the_signs_agree_along_a_narrow_band(positive):
    X, factors = noisy_cp(SHAPE, RANK, nonnegative=positive)
    i, j, _ = np.indices(SHAPE)
    mask = abs(i - j) < 12
    fit = kf.cp_als(KEY, X, RANK, mask=mask)
    assert fit.rel_error < error(X, (np.ones(RANK), factors), mask)
    assert kf.factor_match_score(fit.cp, kf.CP(np.ones(RANK), factors)) > 0.95


def test_a_ridge_is_not_boosted_with_the_residual():
    (X, factors), mask, l2 = noisy_cp(SHAPE, RANK), gaps("half"), 0.05
    weights = np.sort(als(X, factors, 6, mask, l2)[0])[::-1]
    np.testing.assert_allclose(kf.cp_als(KEY, X, RANK, mask=mask, l2=l2).cp.weights, weights, 2e-3)


@pytest.mark.parametrize(("dtype", "nonnegative"), [(np.complex64, False), (np.float32, True)])
def test_complex_data_and_bounds(dtype, nonnegative):
    X, factors = noisy_cp(SHAPE, RANK, dtype=dtype, nonnegative=nonnegative)
    mask = gaps("half")
    fit = kf.cp_als(KEY, X, RANK, mask=mask, nonnegative=nonnegative)
    assert error(X, fit.cp, mask) <= 1.001 * error(X, als(X, factors, 3, mask), mask)
    assert not nonnegative or min(f.min() for f in fit.cp.factors) >= 0


@pytest.mark.parametrize("shape", [(131, 97, 89), (3, 5, 70001), (33, 31, 37, 29)])
def test_passes_by_chunks_are_numpys(shape):
    rng = np.random.default_rng(0)
    X, mask = gaussian(rng, shape), rng.random(shape) < 0.3
    factors = [gaussian(rng, (n, 2)) for n in shape]
    tensor = Observed(jnp.asarray(np.where(mask, X, np.nan)), jnp.asarray(mask))
    assert is_chunked(shape)
    for mode in (0, len(shape) - 1):
        design = khatri_rao(factors[:mode] + factors[mode + 1 :])
        expected = np.moveaxis(X * mask, mode, 0).reshape(shape[mode], -1) @ design
        found = lazy_mttkrp(tensor, tuple(jnp.asarray(f.T) for f in factors), mode, False)
        np.testing.assert_allclose(found.T, expected, atol=1e-4 * expected.std())
    scale, total, share = scale_total_and_share(False, tensor)
    assert float(scale**2 * total) == pytest.approx(np.sum(X[mask] ** 2), rel=1e-5)
    assert float(share) == pytest.approx(mask.mean(), rel=1e-6)


def test_the_fit_holds_less_than_one_copy_of_the_tensor(scratch):
    X, mask = (jax.ShapeDtypeStruct((300, 300, 300), dtype) for dtype in (np.float32, bool))
    assert scratch(lambda X, mask: kf.cp_als(KEY, X, 10, mask=mask), X, mask) < 4 * X.size


def test_the_gradient_of_the_squared_error_is_the_observed_residual():
    (X, factors), mask = noisy_cp(SHAPE, RANK), gaps("half")

    def squared_error(X):
        model = kf.cp_als(KEY, X, RANK, mask=mask).cp.to_dense()
        return jnp.sum(jnp.where(mask, X - model, 0) ** 2) / 2

    expected = mask * (X - dense(*als(X, factors, 5, mask)))
    gap = np.asarray(jax.grad(squared_error)(X)) - expected
    assert np.linalg.norm(gap) < 0.01 * np.linalg.norm(expected)


@pytest.mark.usefixtures("cpu")
def test_two_modes_share_their_pass_over_the_mask():
    """A pass is a loop over chunks, which carries a row for each of the 15 pairs of components."""
    X, mask = (jax.ShapeDtypeStruct(SHAPE, dtype) for dtype in (np.float32, bool))

    def fit(X, mask):
        return kf.cp_als(KEY, X, 5, mask=mask, sketch="exact", init="random", search=False)

    lines = jax.jit(fit).lower(X, mask).compile().as_text().splitlines()
    assert sum(" while(" in line and "f32[15," in line for line in lines) == 2


def test_gram_matrices_of_a_high_rank_are_numpys_though_they_take_several_passes():
    rng, shape, rank = np.random.default_rng(0), (2, 3, 40_000), 30
    mask, factors = rng.random(shape) < 0.5, [gaussian(rng, (n, rank)) for n in shape]
    observed = Observed(jnp.ones((), np.float32), jnp.asarray(mask))
    rows = tuple(jnp.asarray(f.T) for f in factors)
    found = slice_grams(lambda pairs: lazy_mttkrp(observed, pairs, 1, False), rows)
    design = khatri_rao([np.float64(factors[0]), np.float64(factors[2])])
    for j, gram in enumerate(found):
        seen = design[mask[:, j].ravel()]
        np.testing.assert_allclose(gram, seen.T @ seen, atol=1e-5 * len(seen))
