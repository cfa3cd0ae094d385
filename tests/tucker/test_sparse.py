"""`tucker` on sparse tensors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyttb
import sparse
from jax.experimental.sparse import BCOO

import kfjlt_jax as kf
from bench.workloads import spikes
from tests.tucker.reference import (
    KEY,
    RANKS,
    SHAPE,
    check,
    dense,
    error,
    gap,
    hooi,
    planted,
)


def thinned(dtype=np.float32):
    X = planted(dtype=dtype)
    return np.where(abs(X) > np.quantile(abs(X), 0.9), X, 0)


def listed(X):
    return kf.Sparse(np.argwhere(X), X[X != 0], X.shape)


X = thinned()
CONTAINERS = {
    "Sparse": listed,
    "BCOO": BCOO.fromdense,
    "COO": sparse.COO.from_numpy,
    "sptensor": lambda X: pyttb.sptensor(np.argwhere(X), X[X != 0][:, None], X.shape),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_sparse_container_is_fitted_as_its_dense_form_is(name):
    check(X, kf.tucker(KEY, CONTAINERS[name](X), RANKS))


def test_repeated_complex_entries_add_up_and_the_gradient_is_the_model_there():
    X = thinned(np.complex64)
    indices, values = np.tile(np.argwhere(X), (2, 1)), np.outer([3, -2], X[X != 0]).ravel()

    def energy(indices, values):
        fit = kf.tucker(KEY, kf.Sparse(indices, values, SHAPE), RANKS)
        return jnp.sum(jnp.abs(fit.tucker.core) ** 2) / 2, fit

    gradient, fit = jax.jit(jax.grad(energy, 1, has_aux=True))(indices, np.complex64(values))
    check(X, fit)
    assert gap(gradient.conj(), dense(*fit.tucker)[tuple(indices.T)]) < 1e-2


def test_the_largest_spikes_are_kept():
    for seed in range(20):
        X, values = spikes((64, 70, 76), 0.85, seed)
        fit = kf.tucker(jax.random.key(seed), listed(X), (12, 12, 12))
        assert fit.rel_error <= 1.01 * np.linalg.norm(values[12:]) / np.linalg.norm(values)


def test_a_tensor_far_too_large_to_form_has_its_true_error():
    small, n = planted((8, 9, 7), (2, 3, 2), 1e-4), 40_000
    places = [np.random.default_rng(k).permutation(n)[:m] for k, m in enumerate(small.shape)]
    indices = np.stack([own[i] for own, i in zip(places, np.nonzero(small), strict=True)], 1)
    fit = kf.tucker(KEY, kf.Sparse(indices, small.ravel(), (n, n, n)), (2, 3, 2))
    factors = [np.asarray(f)[own] for f, own in zip(fit.tucker.factors, places, strict=True)]
    true = error(small, (fit.tucker.core, factors))
    assert true <= 1.01 * error(small, hooi(small, (2, 3, 2)))
    assert fit.rel_error == pytest.approx(true, rel=0.01)


@pytest.mark.slow
def test_tol_and_a_tensor_with_no_entries():
    assert error(X, kf.tucker(KEY, listed(X), tol=0.5).tucker) <= 0.5
    empty = kf.tucker(KEY, kf.Sparse([], [], SHAPE), RANKS)
    assert (empty.rel_error, abs(empty.tucker.core).max()) == (0, 0)
