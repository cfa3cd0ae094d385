"""Bases for a mode's strongest directions, and a tensor's coordinates in them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kfjlt_jax.multilinear.cholesky import inverse_cholesky
from kfjlt_jax.multilinear.coordinates import coordinates
from kfjlt_jax.multilinear.subspace import leading as leading_of_modes
from tests.cp.reference import gaussian
from tests.sketches.cases import assert_close, normal


def spectrum(values, dtype=np.float32):
    """Fibres `(200, 50)` with these singular values, their directions, and a guess of 8 rows."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(gaussian(rng, (n, len(values)), dtype))[0] for n in (200, 50))
    return ((left * values) @ right.T).astype(dtype), right.T, gaussian(rng, (8, 50), dtype) / 7


def leading(fibres, guess, held=None, **options):
    held = None if held is None else held[None]
    return leading_of_modes((fibres,), jnp.asarray(guess[None], fibres.dtype), held, **options)[0]


def outside(rows, basis):
    return np.linalg.norm(rows - rows @ basis.conj().T @ basis, axis=1).max()


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize(
    "values",
    [[1] * 5 + [0.01] * 40, [1, 1e-3, 1e-3, 1e-3, 1e-3], [1], [0]],
    ids=["noisy", "one dominates", "one direction", "zero"],
)
def test_the_basis_is_orthonormal_and_holds_the_strong_directions(values, dtype):
    fibres, directions, guess = spectrum(values, dtype)
    basis = np.asarray(leading(fibres, guess))
    np.testing.assert_allclose(basis @ basis.conj().T, np.eye(8), atol=2e-6)
    assert not any(values) or outside(directions[:5], basis) < 2e-4


def test_held_rows_stay_in_the_basis_even_if_they_are_equal():
    fibres, directions, guess = spectrum([1] * 5 + [0.01] * 40)
    held = np.float32(np.eye(50)[[3, 3, 9]])
    basis = np.asarray(leading(fibres, guess, held))
    np.testing.assert_allclose(basis @ basis.T, np.eye(8), atol=2e-6)
    assert outside(held, basis) < 5e-5
    assert outside(directions[:5], basis) < 2e-3


def test_the_derivative_is_right_where_singular_values_repeat_or_vanish(x64):
    fibres, directions, guess = spectrum([1, 1, 1], np.float64)
    change = gaussian(np.random.default_rng(1), fibres.shape, np.float64)

    def projector(fibres):
        basis = leading(fibres, guess)[:3]
        return basis.T @ basis

    half = (np.eye(50) - directions.T @ directions) @ change.T @ fibres
    np.testing.assert_allclose(
        jax.jvp(projector, (fibres,), (change,))[1], half + half.T, atol=1e-8
    )


@pytest.mark.parametrize("room", [0, 1])
@pytest.mark.parametrize("modes", [(), (0,), (1,), (3,), (0, 2), (2, 3), (1, 2), (0, 1, 2, 3)])
def test_coordinates_are_products_with_the_conjugate_bases(modes, room):
    rng = np.random.default_rng(0)
    tensor = gaussian(rng, (37, 30, 32, 34), np.complex64)  # over one slab, with a remainder
    bases = {k: gaussian(rng, (3 + k, tensor.shape[k]), np.complex64) / 6 for k in modes}
    expected = tensor
    for mode, basis in bases.items():
        expected = np.moveaxis(np.tensordot(basis.conj(), expected, (1, mode)), 0, mode)
    found = coordinates(
        jnp.asarray(tensor), jax.tree.map(lambda x: jnp.asarray(x, np.complex64), bases), room
    )
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_a_rough_basis_is_one_power_step():
    fibres, _, guess = spectrum(np.linspace(1, 0.1, 45))
    expected = np.linalg.qr(fibres.T @ fibres @ guess.T)[0].T
    assert outside(expected, np.asarray(leading(fibres, guess, rough=True))) < 1e-4
    assert outside(expected, np.asarray(leading(fibres, guess))) > 0.1


@pytest.mark.parametrize(
    ("size", "dtype"), [(70, np.float32), (70, np.complex64), (200, np.float32)]
)
def test_a_large_cholesky_factor_is_inverted_by_blocks(size, dtype):
    rows = normal(2, size, 3 * size - 10, dtype=dtype)
    gram = rows @ rows.conj().mT
    assert_close(inverse_cholesky(gram), np.linalg.inv(np.linalg.cholesky(gram.astype(complex))))
