import itertools

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.cp.reference import als, dense, noisy_cp
from tests.cp.test_sparse import listed

SHAPE = (6, 5, 7)


def test_match_ignores_order_sign_and_scale():
    factors = noisy_cp(SHAPE, 4, dtype=np.complex64)[1]
    other = [f[:, [2, 0, 3, 1]] * [-1e15, 2j, 1e-15, 1] for f in factors]
    assert kf.factor_match_score((None, factors), ([4, 3, 2, 1], other)) == pytest.approx(1)


@pytest.mark.parametrize("rank", [3, 5])
def test_match_is_the_best_of_all_permutations(rank):
    for seed in range(1, 9):
        a, b = noisy_cp(SHAPE, 5)[1], noisy_cp(SHAPE, rank, seed=seed)[1]
        unit = [[f / np.linalg.norm(f, axis=0) for f in model] for model in (b, a)]
        scores = np.abs(np.prod([f.T @ g for f, g in zip(*unit, strict=True)], axis=0))
        best = max(scores[range(rank), p].mean() for p in itertools.permutations(range(5), rank))
        assert kf.factor_match_score((None, a), (None, b)) == pytest.approx(best, rel=1e-5)


def test_core_consistency_of_a_known_core():
    factors = [f / np.linalg.norm(f, axis=0) for f in noisy_cp(SHAPE, 2)[1]]
    core = np.zeros((2, 2, 2))
    core[0, 0, 0], core[1, 1, 1], core[0, 1, 1] = 1, 1, 0.5
    X = np.einsum("abc,ia,jb,kc->ijk", core, *[f * [2, 3] for f in factors])
    assert kf.core_consistency(X, ([8, 27], factors)) == pytest.approx(100 * (1 - 0.25 / 2), 1e-4)


def test_core_consistency_falls_past_the_true_rank_and_takes_a_mask():
    X, factors = noisy_cp(SHAPE, 2, noise=0.05)
    assert kf.core_consistency(X, als(X, noisy_cp(SHAPE, 4, seed=1)[1], 200)) < 70
    mask = np.random.default_rng(0).random(SHAPE) < 0.7
    holed = np.where(mask, X, np.nan)
    assert kf.core_consistency(holed, als(X, factors, mask=mask), mask=mask) > 99
    with pytest.raises(ValueError, match="mask="):
        kf.core_consistency(holed, (None, factors))


def test_both_work_under_jit_vmap_and_grad():
    factors = noisy_cp(SHAPE, 2)[1]

    def scores(shift):
        cp = kf.CP(None, [f + shift for f in factors])
        return kf.factor_match_score(cp, (None, factors)) + kf.core_consistency(X, cp) / 100

    X = dense(None, factors)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(scores)))(np.float32([0, 0.19, 0.2, 0.21]))
    assert values[0] == pytest.approx(2)
    assert slopes[2] == pytest.approx(float(values[3] - values[1]) / 0.02, rel=1e-2)


def test_models_of_other_shapes_are_refused():
    a, b = (None, noisy_cp(SHAPE, 2)[1]), (None, noisy_cp((6, 5, 8), 2)[1])
    with pytest.raises(ValueError, match="one shape"):
        kf.factor_match_score(a, b)
    with pytest.raises(ValueError, match="fitted to"):
        kf.core_consistency(dense(*a), b)


@pytest.mark.parametrize(("shape", "rank"), [(SHAPE, 2), ((9, 10, 9, 11), 9)])
def test_core_consistency_of_a_sparse_tensor_is_that_of_its_array(shape, rank):
    X, factors = noisy_cp(shape, rank, dtype=np.complex64)
    X[np.random.default_rng(0).random(shape) < 0.2] = 0
    expected = float(kf.core_consistency(X, (None, factors)))
    assert kf.core_consistency(listed(X), (None, factors)) == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ValueError, match="no mask"):
        kf.core_consistency(listed(X), (None, factors), mask="stored")
