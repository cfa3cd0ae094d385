"""The sampler against dense leverage scores. A χ² test here fails by chance once in 10⁶."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from kfjlt_jax.transforms.product_leverage import exact_rows
from tests.sketches.cases import normal

M = 100_000


def words(*shape, seed=0):
    return np.random.default_rng(seed).integers(2**32, size=shape, dtype=np.uint32)


def probabilities(factors):
    A = functools.reduce(scipy.linalg.khatri_rao, [np.asarray(f, complex) for f in factors])
    lengths = np.linalg.norm(A, axis=0)
    scores = np.sum(abs(scipy.linalg.orth(A / np.where(lengths, lengths, 1), 1e-6)) ** 2, axis=1)
    return np.where(A.any(axis=1), scores, 0) / scores.sum()


def draw(factors, m=M):
    rows, chances = exact_rows(factors, words(len(factors), m))
    assert {r.dtype for r in rows} == {np.dtype(np.int32)}
    return np.ravel_multi_index(rows, [len(f) for f in factors]), np.prod(chances, 0, float)


def assert_follows(rows, p):
    assert p[rows].all()
    # The rows, from the rarest up, are pooled so that each pool expects at least 20 draws.
    order = np.argsort(p)
    pools = np.empty(len(p), int)
    pools[order] = np.unique(np.cumsum(p[order][::-1])[::-1] * len(rows) // 40, False, True)[1]
    pools = np.minimum(pools, pools.max() - 1)
    expected = np.bincount(pools, p) * len(rows)
    counts = np.bincount(pools[rows], minlength=len(expected))
    assert scipy.stats.chisquare(counts, expected).pvalue > 1e-6


def plain(dtype="f"):
    return [normal(n, 4, dtype=dtype) for n in (3, 11, 6)]


def with_zeros():
    a, b, c = plain()
    b[[0, 4, 10]], c[:, 2], a[1] = 0, 0, 0
    return [a, b, c]


CASES = {
    "real": plain(),
    "complex": plain("F"),
    "rank deficient": [f[:, [0, 1, 0, 2]] * np.float32([1, 1, -3, 1]) for f in plain()],
    "complex and deficient": [f[:, [0, 1, 0, 1]] * np.complex64([1, 1, 3j, 7]) for f in plain("F")],
    "zero rows and columns": with_zeros(),
    "badly scaled": [f * np.float32([1e-30, 1, 1e30, 1e-10]) for f in plain()],
    "wider than tall": [normal(2, 7), normal(3, 7)],
    "one factor": [normal(50, 3)],
    "deep uneven trees": [normal(1200, 3) ** 3, normal(1300, 3) ** 3],
}


@pytest.mark.parametrize("name", CASES)
def test_rows_and_chances_follow_the_dense_leverage_scores(name):
    p = probabilities(CASES[name])
    rows, chances = draw(CASES[name])
    assert_follows(rows, p)
    np.testing.assert_allclose(chances, p[rows], rtol=2e-3)


def test_the_product_of_the_factors_scores_can_be_far_off():
    # Each factor is orthogonal, so its scores are equal. Only n of the n³ rows are not zero.
    factors = [np.eye(16, dtype=np.float32)] * 3
    p, guess = probabilities(factors), functools.reduce(np.kron, map(probabilities, zip(factors)))
    assert guess[p > 0].sum() == pytest.approx(1 / 256)
    assert_follows(draw(factors, 2000)[0], p)


def test_chances_are_those_of_the_draws_even_where_rounding_spoils_the_scores():
    factors = [1 + np.float32(2e-3) * f for f in plain()]
    rows, chances = draw(factors)
    p = np.zeros(3 * 11 * 6)
    p[rows] = chances
    assert p.sum() == pytest.approx(1, abs=1e-3)
    assert_follows(rows, p / p.sum())


def test_double_precision_resolves_nearly_parallel_columns(x64):
    factors = [1 + 1e-4 * f for f in plain("d")]
    rows, chances = draw(factors, 1000)
    np.testing.assert_allclose(chances, probabilities(factors)[rows], rtol=1e-4)


def test_a_zero_product_is_sampled_uniformly():
    a, b, c = plain()
    rows, chances = draw([a * np.float32([1, 1, 0, 0]), b * np.float32([0, 0, 1, 1]), c])
    assert_follows(rows, np.full(198, 1 / 198))
    np.testing.assert_allclose(chances, 1 / 198, rtol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_value_that_is_not_finite_gives_nan_chances_and_rows_that_exist(bad):
    factors = plain()
    factors[2][1, 1] = bad
    assert np.isnan(draw(factors)[1]).all()


def test_a_product_beyond_64_bit_sizes_has_the_right_chances():
    factors = [normal(2000, 3, seed=k) for k in range(6)]
    rows, chances = exact_rows(factors, words(6, 50))
    a = np.prod([f[i] for f, i in zip(factors, rows, strict=True)], 0, float)
    gram = np.prod([np.float64(f).T @ f for f in factors], axis=0)
    expected = np.sum(a @ np.linalg.inv(gram) * a, axis=1) / 3
    np.testing.assert_allclose(np.prod(chances, 0, float), expected, rtol=1e-4)


def test_mapped_and_scanned_draws_are_those_made_alone():
    stack, uniforms = [normal(2, 5, 3), normal(2, 4, 3)], words(2, 2, 30)
    alone = exact_rows([f[1] for f in stack], uniforms[1])
    mapped = jax.vmap(exact_rows)(stack, uniforms)
    scanned = jax.lax.map(lambda pair: exact_rows(*pair), (stack, uniforms))
    for batch in (mapped, scanned):
        np.testing.assert_allclose(np.array(batch)[:, :, 1], np.array(alone), rtol=1e-4)
