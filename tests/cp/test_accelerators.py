"""The branches of a fit that a GPU or TPU takes, run on the CPU, and the steps that they take."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import kfjlt_jax as kf
from bench.accelerator import SWEEPS, counts
from kfjlt_jax._jax.cpu import as_accelerator
from kfjlt_jax.cp.sweep.nonnegative import nonnegative_change
from kfjlt_jax.multilinear.cholesky import definite, inverse_cholesky
from tests.cp.reference import KEY, RANK, best_error, dense, error, gaussian, noisy_cp


@pytest.fixture(autouse=True)
def accelerator():
    with as_accelerator(True):
        yield


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_librarys_cholesky_factor_is_numpys(dtype):
    roots = gaussian(np.random.default_rng(0), (3, 7, 20), dtype)
    grams = roots @ roots.conj().swapaxes(1, 2)
    expected = np.linalg.inv(np.linalg.cholesky(grams))
    np.testing.assert_allclose(inverse_cholesky(grams.astype(dtype)), expected, atol=1e-6)


def test_a_matrix_that_rounding_made_indefinite_has_a_finite_factor():
    gram = np.ones((4, 4), np.float32) - np.float32(1e-5) * np.eye(4, dtype=np.float32)
    assert np.linalg.eigvalsh(definite(jnp.asarray(gram))).min() < 0
    assert np.isfinite(inverse_cholesky(definite(jnp.asarray(gram)))).all()


@pytest.mark.parametrize("for_each_column", [False, True])
def test_splitting_steps_never_lose_and_end_at_scipys_solution(x64, for_each_column):
    rng = np.random.default_rng(0)
    designs = rng.random((9, 30, 6)) if for_each_column else np.tile(rng.random((30, 6)), (9, 1, 1))
    data, rows = rng.standard_normal((9, 30)) + 0.5, rng.random((6, 9))
    grams, losses = designs.swapaxes(1, 2) @ designs, []
    for _ in range(30):
        gaps = data - np.einsum("imr,ri->im", designs, rows)
        losses.append(np.sum(gaps**2, axis=1))
        slope = np.einsum("imr,im->ri", designs, gaps)
        rows = rows + nonnegative_change(grams if for_each_column else grams[0], slope, rows)
    expected = np.array([scipy.optimize.nnls(A, b)[0] for A, b in zip(designs, data, strict=True)])
    assert (expected == 0).any()
    assert np.diff(losses, axis=0).max() < 1e-12
    np.testing.assert_allclose(rows.T, expected, atol=1e-8)


@pytest.mark.parametrize("kind", ["kfjlt", "leverage", "nonnegative", "masked", "sparse"])
def test_a_fit_finds_the_planted_factors(kind):
    shape = (110, 100, 105) if kind == "masked" else (24, 20, 22)
    X, planted = noisy_cp(shape, nonnegative=True)
    mask = np.random.default_rng(1).random(shape) < 0.5 if kind == "masked" else None
    options = {"sketch": kind} if kind in ("kfjlt", "leverage") else {}
    data = X
    if kind == "sparse":
        data = kf.Sparse(np.argwhere(X), X[X != 0], shape)
    fit = kf.cp_als(KEY, data, RANK, mask=mask, nonnegative=kind == "nonnegative", **options)
    found = error(X, fit.cp, True if mask is None else mask)
    assert fit.rel_error == pytest.approx(found, rel=1e-3)
    assert found < 1.005 * best_error(X, planted, mask)
    assert kf.factor_match_score(fit.cp, kf.CP(None, planted)) > 0.98
    assert kind != "nonnegative" or dense(*fit.cp).min() >= 0


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_takes_few_dependent_steps_at_any_rank(name, platform):
    with as_accelerator(False):
        few, many = (counts((400,) * 3, rank, platform, **SWEEPS[name])[1] for rank in (8, 48))
    assert 0 < few == many <= 50


def test_the_count_sees_the_loops_of_a_cpu():
    with as_accelerator(False):
        assert counts((400,) * 3, 48, "cpu", sketch="exact")[1] > 3 * 48
