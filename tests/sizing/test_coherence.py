import jax
import numpy as np
import pytest
from scipy import linalg

import kfjlt_jax as kf
from tests.linalg.oracles import assert_slope, khatri_rao, normal, probe, with_spectrum

FACTORS = [normal(k, n, 3, dtype=complex) for k, n in enumerate((4, 5))]


def expected(A):
    return np.linalg.norm(linalg.orth(A), axis=1) ** 2


@pytest.mark.parametrize("scale", [1, 1e-20, 1e20])
def test_scores_are_the_row_norms_of_an_orthonormal_basis(scale):
    A = khatri_rao(FACTORS)
    for matrix in (A, A[:, [0, 1, 0]], A * [1, 0, 1], 0 * A):
        np.testing.assert_allclose(kf.leverage_scores(scale * matrix), expected(matrix), atol=1e-5)
    structured = kf.KhatriRao([scale * f for f in FACTORS])
    np.testing.assert_allclose(kf.leverage_scores(structured), expected(A), atol=1e-5)
    np.testing.assert_allclose(kf.coherence(structured), expected(A).max(), atol=1e-5)


def test_a_tall_ill_conditioned_matrix_keeps_its_rank():
    A = with_spectrum(0, 20000, 4, np.logspace(0, -4, 4))
    np.testing.assert_allclose(kf.leverage_scores(A).sum(), 4, atol=1e-2)


def test_the_gradient_of_the_scores_is_right_at_tied_singular_values(x64):
    loss = jax.jit(jax.value_and_grad(lambda A: probe(kf.leverage_scores(A))))
    for values in ([3, 2, 1], [1, 1, 1]):
        assert_slope(loss, with_spectrum(0, 6, 3, values, complex))


@pytest.mark.parametrize("scale", [1, 1e-20, 1e20])
def test_modewise_coherence_is_the_largest_cosine(scale):
    largest = max(
        abs(np.vdot(f[:, i], f[:, j])) / np.linalg.norm(f[:, i]) / np.linalg.norm(f[:, j])
        for f in FACTORS
        for i, j in [(0, 1), (0, 2), (1, 2)]
    )
    model = kf.CP([1, 2, 3], [scale * f for f in FACTORS])
    np.testing.assert_allclose(kf.modewise_coherence(model), largest, rtol=1e-5)


def test_modewise_coherence_is_zero_without_a_pair_of_directions():
    assert kf.modewise_coherence(kf.KhatriRao([f[:, :1] for f in FACTORS])) == 0
    assert kf.modewise_coherence((None, [f * [1, 0, 0] for f in FACTORS])) == 0


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="non-empty matrix"):
        kf.leverage_scores(np.ones(5))
    with pytest.raises(ValueError, match="NaN or infinity"):
        kf.coherence(khatri_rao(FACTORS) * [1, np.nan, 1])
    with pytest.raises(ValueError, match="NaN or infinity"):
        kf.modewise_coherence((None, [f * [1, np.nan, 1] for f in FACTORS]))
    with pytest.raises(ValueError, match=r"too large.*each factor's scores"):
        kf.coherence(kf.KhatriRao([np.ones((8, 2))] * 40))
