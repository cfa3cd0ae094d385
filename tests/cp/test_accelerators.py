"""The branches of a fit that a GPU or TPU takes, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import kfjlt_jax as kf
from kfjlt_jax._jax import steps
from kfjlt_jax._jax.cpu import as_accelerator
from kfjlt_jax._jax.memory import private_copy
from kfjlt_jax.cp.stages import progress
from kfjlt_jax.cp.sweep import solve
from kfjlt_jax.cp.sweep.nonnegative import nonnegative_change
from kfjlt_jax.cp.targets.base import Equations
from kfjlt_jax.hooi.inputs import as_blocks
from kfjlt_jax.multilinear import blocks
from kfjlt_jax.multilinear.cholesky import definite, inverse_cholesky
from tests.cp.reference import KEY, RANK, best_error, dense, error, gaussian, noisy_cp


@pytest.fixture(autouse=True)
def accelerator():
    with as_accelerator(True):
        yield


@pytest.mark.parametrize("size", [7, 20])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_cholesky_factor_is_numpys(dtype, size):
    roots = gaussian(np.random.default_rng(0), (3, size, 3 * size), dtype)
    grams = roots @ roots.conj().swapaxes(1, 2)
    expected = np.linalg.inv(np.linalg.cholesky(grams))
    np.testing.assert_allclose(inverse_cholesky(grams.astype(dtype)), expected, atol=1e-6)


@pytest.mark.parametrize("size", [4, 20])
def test_a_matrix_that_rounding_made_indefinite_has_a_finite_factor(size):
    gram = np.ones((size, size), np.float32) - np.eye(size, dtype=np.float32) * (size * 2.5e-6)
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


@pytest.mark.parametrize("scratch", [2**25, 2**13])
def test_slice_sums_of_several_chunks_a_step_are_numpys(scratch, monkeypatch):
    monkeypatch.setattr(steps, "SCRATCH", scratch)
    rng, shape, count = np.random.default_rng(0), (3000, 9, 8), 12_000
    indices, values = rng.integers(shape, size=(count, 3), dtype=np.int32), gaussian(rng, (count,))
    others = [jnp.asarray(gaussian(rng, (n, 2)), np.float32) for n in shape[1:]]
    order = np.argsort(indices[None, :, 0]).astype(np.int32)
    layout = blocks.lay_out(jnp.asarray(indices[None]), jnp.asarray(order), 0, shape[0])
    assert layout.slices.shape[1] == 8  # chunks, which go all at once or two at a time
    arranged = layout.arranged(jnp.asarray(values[None], np.float32))
    found = blocks.slice_sums(lambda v, rows: v[:, None] * rows, layout, arranged, others, shape[0])
    expected, (b, c) = np.zeros((shape[0], 2)), map(np.asarray, others)
    np.add.at(expected, indices[:, 0], values[:, None] * b[indices[:, 1]] * c[indices[:, 2]])
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_many_slices_are_solved_in_shares(monkeypatch):
    monkeypatch.setattr(solve, "SCRATCH", 100)
    rng = np.random.default_rng(0)
    roots, rhs = np.float32(gaussian(rng, (37, 3, 12))), np.float32(gaussian(rng, (3, 37)))
    grams = roots @ roots.swapaxes(1, 2)
    found = solve.solve(Equations(grams, rhs), np.zeros_like(rhs), 1.0, 0.0, False)[0]
    np.testing.assert_allclose(found.T, np.linalg.solve(grams, rhs.T[..., None])[..., 0], atol=1e-5)


def test_a_strided_array_is_copied_before_it_is_sent():
    buffer = np.ones((5, 4), np.float32)
    assert not np.shares_memory(private_copy(buffer.T, np.float32), buffer)


def test_tucker_sends_an_array_that_fits_once():
    X = noisy_cp((128, 120, 110))[0]
    assert as_blocks(X, None, None, False) is None
    assert as_blocks(X, None, X.nbytes, False) is not None


def test_outside_a_trace_nothing_needs_a_callback(monkeypatch, capsys):
    """JAX_PLATFORMS=cuda leaves out the backend that callbacks run on."""
    X, planted = noisy_cp((9, 8, 7))
    monkeypatch.setattr(progress, "_calls_back", lambda: False)
    monkeypatch.delattr(jax, "pure_callback")
    monkeypatch.delattr(jax.debug, "callback")
    fit = kf.cp_als(KEY, X, RANK, progress=True)
    assert f"{fit.n_sweeps} sweeps" in capsys.readouterr().err
    assert kf.factor_match_score(fit.cp, kf.CP(None, planted)) > 0.98
