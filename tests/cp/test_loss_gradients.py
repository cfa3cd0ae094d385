"""The derivative of an optimum under each loss and constraint, against differences of refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from bench import noises
from tests.cp.reference import KEY, dense

SHAPE, RANK = (7, 7, 6), 2
RNG = np.random.default_rng(0)
PROBE, LEVELS = RNG.standard_normal(SHAPE), RNG.uniform(0.5, 2, SHAPE)
EVERYWHERE = np.argwhere(np.ones(SHAPE))
slow = pytest.mark.slow


def given(**options):
    return lambda X: (X, options)


def sparse(**options):
    return lambda X: (kf.Sparse(EVERYWHERE[::2], X.ravel()[::2], SHAPE), options)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("gamma", sparse(loss="poisson")),
        ("huber", lambda X: (PROBE + LEVELS, {"entry_weights": 1 + X**2 / (1 + X**2), "l2": 0.1})),
        pytest.param("gamma", given(loss="gamma", mask=LEVELS < 1.8), marks=slow),
        pytest.param("huber", given(loss="huber"), marks=slow),
        pytest.param(
            "huber", lambda X: (jax.nn.sigmoid(jnp.tanh(X)), {"loss": "bernoulli"}), marks=slow
        ),
        pytest.param("gamma", given(constraints={0: "orthogonal", 1: "unimodal"}), marks=slow),
        pytest.param("gamma", given(symmetric=(0, 1), nonnegative=True), marks=slow),
    ],
    ids=["sparse poisson", "weights", "gamma", "huber", "bernoulli", "constraints", "symmetric"],
)
def test_the_gradient_is_that_of_the_optimum(x64, kind, arguments):
    X = np.float64(noises.planted(kind, 1, SHAPE, RANK)[0])

    def measure(X):
        data, options = arguments(X)
        fit = kf.cp_als(KEY, data, RANK, tol=0, max_sweeps=600, **options)
        return jnp.vdot(PROBE, fit.cp.to_dense()) + 0.1 * fit.loss + fit.rel_error

    both = jax.jit(jax.value_and_grad(measure))
    step = 1e-5 * np.abs(X) * np.random.default_rng(1).standard_normal(SHAPE)
    expected = (both(X + step)[0] - both(X - step)[0]) / 2
    assert np.vdot(both(X)[1], step) == pytest.approx(float(expected), rel=2e-3)


@slow
def test_the_derivative_stays_on_the_constraints_set():
    X, _, truth = noises.planted("gamma", 1, SHAPE, RANK)
    X = X + np.float32(dense(*truth))

    def factors(X):
        return kf.cp_als(KEY, X, RANK, symmetric=(0, 1), constraints={0: "orthogonal"}).cp.factors

    found, moved = jax.device_get(jax.jvp(factors, (X,), (np.float32(PROBE),)))
    np.testing.assert_array_equal(moved[0], moved[1])
    turn = found[0].T @ moved[0]
    assert np.abs(turn + turn.T).max() < 1e-3 * np.abs(moved[0]).max()
