import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads

from kfjlt_jax.transforms.leverage import row_leverage, weighted_rows
from tests.sketches.cases import assert_close, normal


def reference(A):
    return np.sum(np.abs(scipy.linalg.orth(A)) ** 2, axis=1)


@pytest.mark.parametrize(
    "A", [normal(30, 3), normal(30, 3, dtype="F"), normal(2, 3), normal(30, 2)[:, [0, 1, 0]]]
)
@pytest.mark.parametrize("scales", [[1, 1, 1], [1e-30, 1, 1e30]])
def test_scores_match_scipy_at_any_rank_and_scale(A, scales):
    assert_close(row_leverage(A * np.float32(scales)), reference(A))


def test_zero_rows_and_columns_score_nothing():
    A = normal(30, 3) * np.float32([1, 0, 1])
    A[:4] = 0
    assert_close(row_leverage(A), reference(A))
    np.testing.assert_array_equal(row_leverage(A)[:4], 0)
    np.testing.assert_array_equal(row_leverage(0 * A), 0)


def test_gradient_is_right_at_repeated_singular_values_and_finite_at_low_rank(x64):
    A, w = np.tile(np.eye(2), (2, 1)), np.arange(4.0)
    check_grads(row_leverage, (jnp.asarray(A),), order=1, modes=["fwd"])
    gradient = jax.jit(jax.grad(lambda A: w @ row_leverage(A)))
    for deficient in (0 * A, np.ones((4, 2)), A * [1, 0]):
        assert np.isfinite(gradient(deficient)).all()


def test_rows_of_probability_zero_are_never_drawn():
    p = np.abs(normal(100000)) * (np.arange(100000) % 3 == 1)
    p /= p.sum()
    rows, chances = jax.jit(weighted_rows, static_argnums=2)(jax.random.key(0), p, 100000)
    assert (np.asarray(rows) % 3 == 1).all()
    # A count of tickets is rounded by half of one in about 2³².
    np.testing.assert_allclose(chances, p[rows], rtol=1e-5, atol=2.0**-32)
