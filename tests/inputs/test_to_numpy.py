"""`cp.to_numpy()` is what TensorLy's and pyttb's functions take."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyttb
import tensorly.decomposition
from tensorly.cp_tensor import cp_flip_sign, cp_mode_dot

import kfjlt_jax as kf

FACTORS = [np.float32(np.random.default_rng(n).random((n, 2))) for n in (4, 5, 6)]
MODEL = kf.CP(jnp.array([2.0, 1.0]), [jnp.asarray(f) for f in FACTORS])
X = np.einsum("r,ir,jr,kr->ijk", [2.0, 1.0], *FACTORS)


@pytest.mark.parametrize("copied", [False, True])
def test_tensorly_multiplies_a_mode(copied):
    for operand in (np.arange(15.0).reshape(3, 5), np.arange(5.0)):
        found = cp_mode_dot(copy.deepcopy(MODEL.to_numpy()), operand, 1, copy=copied)
        expected = tensorly.tenalg.mode_dot(X, operand, 1)
        np.testing.assert_allclose(tensorly.cp_to_tensor(found), expected, rtol=1e-6)


def test_tensorly_flips_signs_and_starts_from_it():
    start = MODEL.to_numpy()
    for found in (
        cp_flip_sign(MODEL.to_numpy()),
        tensorly.decomposition.non_negative_parafac(X, 2, init=start, n_iter_max=2),
        tensorly.decomposition.non_negative_parafac_hals(X, 2, init=start, n_iter_max=1),
    ):
        np.testing.assert_allclose(tensorly.cp_to_tensor(found), X, rtol=1e-5)


def test_pyttb_starts_from_it():
    weights, factors = MODEL.to_numpy()
    start = pyttb.ktensor(factors, weights)
    found = pyttb.cp_als(pyttb.tensor(X), 2, init=start, maxiters=1, printitn=0)[0]
    for model in (start, found):
        np.testing.assert_allclose(model.full().data, X, rtol=1e-5)


def test_it_is_a_copy_that_loses_nothing_and_is_still_a_model():
    factor = np.full((3, 1), np.pi + 1j)
    host = kf.CP(None, [factor]).to_numpy()
    assert (host.weights[0], host.factors[0][0, 0]) == (1, np.pi + 1j)
    assert not np.shares_memory(host.factors[0], factor)
    np.testing.assert_allclose(MODEL.to_numpy().to_dense(), X, rtol=1e-5)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(kf.CP.to_numpy)(MODEL)
