"""Ranks of None, beside HOOI in NumPy."""

from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.cp.test_sparse import listed
from tests.tucker.reference import KEY, SHAPE, dense, double, error, gap, hooi, planted

X = planted(ranks=(6, 5, 7), decay=0.8)


def check(X, fit, ranks):
    core, factors = fit.tucker
    assert [f is None for f in factors] == [r is None for r in ranks]
    assert core.shape == tuple(r or n for r, n in zip(ranks, X.shape, strict=True))
    filled = fit.tucker.to_numpy()
    assert error(X, filled) <= 1.01 * error(X, hooi(X, core.shape, 10)) + 1e-6
    np.testing.assert_allclose(fit.rel_error, error(X, filled), rtol=2e-3, atol=1e-6)
    # The core's slices are those of the tensor, each in its own place.
    assert gap(core, dense(X, [f.conj().T for f in filled.factors])) < 1e-5


@pytest.mark.parametrize("ranks", [(None, 3, 5), (None, 3, None), (25, None, 30), (None,) * 3])
def test_a_dense_tensor(ranks):
    check(X, kf.tucker(KEY, X, ranks), ranks)


@pytest.mark.parametrize("ranks", [(4, None, 5), (None, 3, None)])
def test_a_sparse_and_complex_tensor(ranks):
    X = planted(dtype=np.complex64) * (np.random.default_rng(0).random(SHAPE) < 0.7)
    check(X, kf.tucker(KEY, listed(X), ranks), ranks)


def test_a_vast_sparse_tensor_has_no_matrix_for_its_whole_mode():
    rng, shape = np.random.default_rng(0), (50, 200_000, 40)
    a, c, weights = rng.random(2), rng.random(2), rng.random(30)
    indices = np.stack(np.meshgrid([3, 9], 6000 * np.arange(30), [1, 7], indexing="ij"), -1)
    values = np.einsum("i,j,k", a, weights, c).ravel()
    fit = kf.tucker(KEY, kf.Sparse(indices.reshape(-1, 3), values, shape), (1, None, 1))
    expected = weights * np.linalg.norm(a) * np.linalg.norm(c)
    np.testing.assert_allclose(fit.tucker.core[0, :180_000:6000, 0], expected, rtol=1e-5)
    assert fit.rel_error < 1e-5


@pytest.mark.parametrize(
    ("stored", "memory", "noise"),
    [(False, 400_000, 0.1), (True, 400_000, 0.01), (True, 72_000, 0.1)],
)
def test_a_tensor_that_is_read_in_blocks(stored, memory, noise, tmp_path):
    X = planted(noise=noise)
    with h5py.File(tmp_path / "X.h5", "w") as file:
        data = file.create_dataset("X", data=X, chunks=(10, 13, 17)) if stored else X
        check(X, kf.tucker(KEY, data, (None, 3, 5), max_memory=memory), (None, 3, 5))


def test_a_tensor_in_factors():
    model = kf.tucker(KEY, X, (6, 5, 7)).tucker
    check(np.asarray(model.to_dense()), kf.tucker(KEY, model, (4, None, 5)), (4, None, 5))


def test_batches_have_the_gradient_of_the_closed_form():
    def energy(X):
        model = kf.tucker(KEY, X, (None, 3, 5)).tucker
        return jnp.sum(model.to_dense() ** 2) / 2, model

    gradients, models = jax.jit(jax.vmap(jax.grad(energy, has_aux=True)))(np.stack([X, X[::-1]]))
    assert repr(models) == f"Tucker(batch=(2,), shape={SHAPE}, ranks=(30, 3, 5), dtype=float32)"
    assert gap(gradients, models.to_dense()) < 5e-3


def test_the_model_is_saved_sketched_and_added(tmp_path):
    fit = kf.tucker(KEY, X, (None, 3, 5))
    model, formed = fit.tucker, dense(*fit.tucker.to_numpy())
    assert "698 numbers" in repr(fit)
    assert gap((model + 2 * model).to_dense(), 3 * formed) < 1e-5
    assert float(model.norm()) == pytest.approx(np.linalg.norm(double(formed)), rel=1e-5)
    S = kf.trp(KEY, SHAPE, 5)
    assert gap(S(model), S(formed)) < 1e-5
    kf.save(tmp_path / "fit.npz", fit)
    assert np.load(tmp_path / "fit.npz")["kfjlt_jax_format"] == 4
    loaded = kf.load(tmp_path / "fit.npz").tucker
    assert loaded.factors[0] is None
    assert gap(loaded.to_dense(), formed) < 1e-5


def test_the_stored_model_opens():
    model = kf.load(Path(__file__).parents[1] / "io" / "format-4" / "partial_tucker.npz")
    assert model.factors[0] is None
    assert model.to_dense().tolist() == [[3, 4, 5], [6, 8, 10]]
