"""`polynomial_features` beside the exact kernel."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.kernel_approximation import PolynomialCountSketch

import kfjlt_jax as kf
from tests.sketches.cases import assert_close, normal

KEY = jax.random.key(0)
DIGITS = np.float32(load_digits().data[:40] / 16)


def kernels(x, m, count, **options):
    keys = jax.random.split(KEY, count)
    z = np.float64(jax.vmap(lambda key: kf.polynomial_features(key, x, m, **options))(keys))
    return z @ z.mT


@pytest.mark.parametrize(("degree", "coef0", "m"), [(1, 0, 4), (2, 0, 10), (3, 0.5, 40)])
def test_it_is_exact_where_the_monomials_fit(degree, coef0, m):
    x = normal(6, 4)
    (found,) = kernels(x, m, 1, degree=degree, gamma=0.3, coef0=coef0)
    assert_close(found, (0.3 * x @ x.T + coef0) ** degree)


@pytest.mark.parametrize(("degree", "coef0", "m"), [(3, 0.7, 6), (2, 0, 4), (2, 1, 1), (1, 1, 3)])
def test_the_kernel_is_right_on_average(degree, coef0, m):
    x = np.abs(normal(3, 5)) / 2
    found = kernels(x, m, 4000, degree=degree, gamma=0.5, coef0=coef0)
    gaps = found.mean(0) - (0.5 * x @ x.T + coef0) ** degree
    assert (np.abs(gaps) < 5 * found.std(0) / 4000**0.5).all()


@pytest.mark.parametrize("m", [24, 256])
def test_on_real_images_its_error_is_below_scikit_learns(m):
    options = {"degree": 3, "gamma": 0.1, "coef0": 1.0}
    exact = (0.1 * DIGITS @ DIGITS.T + 1) ** 3
    peers = (PolynomialCountSketch(n_components=m, random_state=k, **options) for k in range(60))
    theirs = np.stack([peer.fit_transform(DIGITS) for peer in peers])
    ours = kernels(DIGITS, m, 60, **options)
    assert np.linalg.norm(ours - exact) < np.linalg.norm(theirs @ theirs.mT - exact)


def test_traced_numbers_batches_and_precisions_give_the_same_features(x64):
    x = np.float64(normal(2, 3, 4))
    traced = jax.jit(lambda x, g, c: kf.polynomial_features(KEY, x, 10, gamma=g, coef0=c))
    for coef0 in (0.0, 2.0):  # exact without the constant, and sketched with it
        single = kf.polynomial_features(KEY, np.float32(x[1]), 10, gamma=0.5, coef0=coef0)
        found = traced(x, 0.5, coef0)
        assert (single.dtype, found.dtype, found.shape) == (np.float32, np.float64, (2, 3, 10))
        assert_close(single, np.asarray(found[1]))
    assert np.isnan(traced(x, 0.5, -1.0)).any(-1).all()
    assert np.isnan(traced(x, -0.5, 0.0)).any(-1).all()


def test_gradients_are_those_of_the_kernel():
    def kernel(x, gamma, coef0):
        z = kf.polynomial_features(KEY, x, 20, gamma=gamma, coef0=coef0)
        return (z[0] * z[1]).sum()

    x = normal(2, 4) * np.float32([1, 0, 1, 1])
    found, base = jax.jit(jax.grad(kernel, (0, 1, 2)))(x, 0.5, 2.0), 0.5 * x[0] @ x[1] + 2
    for own, right in zip(found, [base * x[::-1], 2 * base * x[0] @ x[1], 2 * base], strict=True):
        assert_close(own, np.asarray(right))
    by_x, _, by_coef0 = jax.jit(jax.grad(kernel, (0, 1, 2)))(x, 0.5, 0.0)
    assert_close(by_x, (base - 2) * x[::-1])
    assert np.isnan(by_coef0)


@pytest.mark.parametrize(
    ("x", "options", "error", "message"),
    [
        (1.0, {}, ValueError, "last axis"),
        ([1j], {}, TypeError, "must be real"),
        ([1.0], {"degree": 0}, ValueError, "degree must be at least 1"),
        ([1.0], {"coef0": -1}, ValueError, "coef0 must be finite and at least 0"),
        ([1.0], {"gamma": "scale"}, TypeError, "gamma must be one real number"),
    ],
)
def test_bad_calls_are_refused(x, options, error, message):
    with pytest.raises(error, match=message):
        kf.polynomial_features(KEY, x, 4, **options)
