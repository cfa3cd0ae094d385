"""The unrolled derivative of a large tensor's last few sweeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.cp.reference import KEY, gaussian, noisy_cp
from tests.cp.test_gradients import check_against_differences, random_like, summary

pytestmark = pytest.mark.usefixtures("x64")
CUBE, RANK = (130, 128, 127), 2


def problem(shape, dtype=np.float64):
    """The start is far off, so that every sweep of the polish counts."""
    X, factors = noisy_cp(shape, RANK, dtype=dtype)
    start = [f + gaussian(np.random.default_rng(1), f.shape, dtype) for f in factors]
    return X, kf.CP(np.ones(RANK, dtype), start), np.float64(0.05)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        (CUBE, np.float64, {"sketch": "kfjlt", "tol": 0}),
        ((40, 38, 39, 37), np.complex128, {"sketch": "exact", "polish": 3}),
        (CUBE, np.float64, {"sketch": "exact", "polish": 2, "fixed_modes": (1,)}),
        (CUBE, np.float64, {"sketch": "exact", "polish": 2, "nonnegative": (0,)}),
    ],
)
def test_gradient_in_tensor_start_and_ridge(shape, dtype, options):
    def loss(X, init, l2):
        return summary(kf.cp_als(KEY, X, RANK, init=init, l2=l2, max_sweeps=1, **options))

    # The loss sums a thousand terms, whose rounding would swamp a shorter step.
    check_against_differences(loss, problem(shape, dtype), step=3e-5)


def test_forward_mode_second_derivatives_and_batches():
    X, init, _ = problem(CUBE)

    def loss(t, X, direction):
        options = {"init": init, "sketch": "exact", "max_sweeps": 1, "polish": 2}
        return jnp.sin(kf.cp_als(KEY, X + t * direction, RANK, **options).cp.weights[0] / 100)

    def both(t, *args):
        return jax.jvp(lambda t: jax.value_and_grad(loss)(t, *args), (t,), (1.0,))

    steps = jnp.array([0, 1e-4, -1e-4])
    batch = jax.jit(jax.vmap(both, (0, None, None)))(steps, X, random_like(X))
    (values, reverse), (forward, second) = batch
    np.testing.assert_allclose(forward, reverse, rtol=1e-9)
    np.testing.assert_allclose(reverse[0], (values[1] - values[2]) / 2e-4, rtol=1e-5)
    np.testing.assert_allclose(second[0], (reverse[1] - reverse[2]) / 2e-4, rtol=1e-5)
