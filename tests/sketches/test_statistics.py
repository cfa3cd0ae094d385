"""Claims about distributions, on fixed keys.

A mean is allowed 5.5 standard errors, which a correct sketch exceeds with chance 4·10⁻⁸. There
are under 2000 such means here, so new keys would fail once in 10⁴ runs.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.sketches.cases import MAKERS, SHAPE, assert_close

TRIALS = 4000


def trials(f):
    keys = jax.random.split(jax.random.key(7), TRIALS)
    return np.asarray(jax.jit(jax.vmap(f))(keys), complex)


def assert_mean(samples, expected):
    allowed = 5.5 * samples.std(axis=0) / np.sqrt(len(samples)) + 1e-5
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), allowed)


@pytest.mark.parametrize("name", MAKERS)
def test_gram_matrix_is_the_identity_on_average(name):
    basis = np.eye(12, dtype=np.float32)
    columns = trials(lambda key: MAKERS[name](key, SHAPE, 5) @ basis)
    assert_mean(columns.conj().swapaxes(1, 2) @ columns, basis)


def test_one_real_dft_output_is_unbiased():
    # Entry 0 of every DFT row is real, so without the coin this mean would be 2 or 0.
    x = np.float32([1, 0, 0])
    assert_mean(trials(lambda key: kf.kfjlt(key, 3, 1)(x)) ** 2, 1)


@pytest.mark.parametrize("transform", ["real_dft", "dct"])
def test_signs_spread_a_constant_vector(transform):
    # Unsigned, all its energy is in one row of 1024, and 16 rows miss that 98% of the time.
    x = kf.Kron([jnp.ones(32) / 32**0.5] * 2)
    norms = np.sum(trials(lambda key: kf.kfjlt(key, (32, 32), 16, transform=transform)(x)) ** 2, 1)
    # With signs the variance is below 8/16, so by Cantelli's inequality at most 47% are under 1/4.
    assert np.mean(norms.real < 0.25) < 0.47


def test_gaussian_trp_has_the_variance_of_a_product_of_normals():
    x = kf.Kron([np.float32([0.6, 0.8])] * 2)
    norms = np.sum(trials(lambda key: kf.trp(key, (2, 2), 50)(x)) ** 2, axis=1)
    assert_mean((norms - 1) ** 2, (3**2 - 1) / 50)


@pytest.mark.parametrize(
    ("maker", "dist", "density"),
    [
        (kf.random_projection, "rademacher", 1),
        (kf.random_projection, "sparse", 1 / 3),
        (kf.random_projection, "very_sparse", 1 / 6),
        (kf.trp, "sparse", 1 / 9),
        (kf.trp, "very_sparse", 1 / 6),
    ],
)
def test_entries_have_the_stated_density(maker, dist, density):
    matrix = np.asarray(maker(jax.random.key(3), (4, 9), TRIALS, dist=dist).to_dense(), float)
    assert_mean(np.mean(matrix != 0, axis=1), density)
    magnitudes = np.abs(matrix[matrix != 0])
    assert_close(magnitudes, np.full_like(magnitudes, (density * TRIALS) ** -0.5))


def test_leverage_sampling_is_unbiased_on_the_rows_that_it_can_draw():
    deficient = np.float32([[1, 2], [0, 0], [3, 6]])
    A = kf.KhatriRao([deficient, np.zeros((2, 2), np.float32)])
    matrix = np.asarray(kf.leverage_sampling(jax.random.key(0), A, TRIALS).to_dense(), float)
    assert not matrix[:, 2:4].any()
    assert_mean(TRIALS * matrix**2, [1, 1, 0, 0, 1, 1])
    assert_mean(matrix != 0, [0.05, 0.05, 0, 0, 0.45, 0.45])
