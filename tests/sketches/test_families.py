"""What is particular to one family of sketches, and sizes at which the method changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from kfjlt_jax.sketches import contraction
from tests.sketches.cases import MAKERS, assert_close, normal
from tests.sketches.oracles import drawn, kron, matrix_of, unitary

KEY = jax.random.key(0)


@pytest.mark.parametrize("transform", ["dft", "dct", "hadamard"])
def test_all_rows_without_replacement_are_an_isometry(transform):
    m = 32 if transform == "hadamard" else 15
    matrix = np.asarray(kf.kfjlt(KEY, (3, 1, 5), m, transform=transform).to_dense())
    assert_close(matrix.conj().T @ matrix, np.eye(15))


def test_narrow_indices_reach_every_row_of_a_batch_that_they_cannot_count():
    S, x = kf.kfjlt(KEY, 255, 255, transform="dct"), normal(300, 255)
    matrix = matrix_of(S)
    y, back = jax.jit(lambda x: (S(x), S.adjoint(x)))(x)
    assert_close(y, x @ matrix.T)
    assert_close(back, x @ matrix)


def test_forty_modes_are_never_formed():
    S = kf.kfjlt(KEY, (8,) * 40, 20, transform="dct")
    factors = normal(40, 8)
    signs, rows, _ = drawn(lambda: S._draw(S.shape, np.float32))
    mixed = (np.sign(signs) * factors) @ unitary("dct", 8).T * 8**0.5
    expected = np.take_along_axis(mixed, np.stack(rows), axis=1).prod(axis=0) / 20**0.5
    assert_close(S(kf.Kron(list(factors))), expected)


@pytest.mark.parametrize("name", ["kfjlt", "trp", "tensor_sketch", "leverage_sampling"])
def test_structured_inputs_trace_beyond_64_bit_sizes(name):
    shape, factors = (2048,) * 6, [normal(2048, 2)] * 6
    result = jax.eval_shape(lambda: MAKERS[name](KEY, shape, 9)(kf.CP(None, factors)))
    assert result.shape == (9,)


@pytest.mark.parametrize("maker", [kf.trp, kf.random_projection])
def test_rows_made_in_chunks_are_the_same_matrix(maker, monkeypatch):
    monkeypatch.setattr(contraction, "_SCRATCH", 1)
    S, x = maker(KEY, (33, 2, 35), 47), normal(3, 33 * 2 * 35)
    assert_close(S(x), x @ matrix_of(S).T)


@pytest.mark.parametrize("maker", [kf.trp, kf.random_projection])
def test_memory_does_not_grow_as_the_matrix(maker, scratch):
    shape, m = (100, 100, 100), 2000
    x = jax.ShapeDtypeStruct(shape, np.float32)
    gradient = jax.grad(lambda x: jnp.sum(maker(KEY, shape, m)(x) ** 2))
    assert scratch(gradient, x) < 20 * 4 * x.size


def test_count_sketch_forms_a_batch_of_kronecker_vectors_once(scratch):
    S, x = kf.count_sketch(KEY, (32, 32, 32), 512), kf.Kron(list(normal(3, 64, 32)))
    assert scratch(lambda S, x: S(x), S, x) < 1.25 * 4 * 64 * 32**3


def test_fast_modewise_keeps_structure():
    S = kf.modewise(KEY, (5, 3), (2, 4), kind="hadamard")
    factors, weights = [normal(5, 2), normal(3, 2)], normal(2)
    cp = S(kf.CP(weights, factors))
    assert isinstance(cp, kf.CP)
    np.testing.assert_array_equal(cp.weights, weights)
    assert_close(kron(cp.factors), matrix_of(S) @ kron(factors))


def test_chain_passes_factors_on():
    first = kf.modewise(KEY, (5, 3), (4, 3))
    factors = [normal(5, 2), normal(3, 2)]
    S = kf.chain(first, kf.modewise(jax.random.key(1), (4, 3), (2, 2)))
    y = S(kf.Kron([f[:, 0] for f in factors]))
    assert_close(kron(y.factors), matrix_of(S) @ kron([f[:, 0] for f in factors]))
    S = kf.chain(first, kf.trp(jax.random.key(1), (4, 3), 6))
    cp = kf.CP(normal(2), factors)
    assert_close(S(cp), matrix_of(S) @ np.ravel(cp.to_dense()))


def test_chain_does_not_form_its_middle():
    first = kf.modewise(KEY, (2000,) * 5, (1000,) * 5)
    S = kf.chain(first, kf.tensor_sketch(jax.random.key(1), first.out_shape, 7))
    assert jax.eval_shape(S, kf.Kron([normal(2000)] * 5)).shape == (7,)
    assert jax.eval_shape(S, kf.CP(None, [normal(2000, 2)] * 5)).shape == (7,)


def test_sketch_of_one_long_vector_takes_any_factors_of_that_length():
    S, factors = kf.count_sketch(KEY, 12, 5), [normal(3), normal(4)]
    assert_close(S(kf.Kron(factors)), matrix_of(S) @ kron(factors))


def test_in_shape_wins_where_both_readings_fit():
    assert jax.eval_shape(kf.count_sketch(KEY, (1, 6), 2), normal(1, 6)).shape == (2,)


@pytest.mark.parametrize("exact", [False, True])
def test_leverage_probabilities_are_constants_in_a_gradient(exact):
    def total(factors, sampled):
        S = kf.leverage_sampling(KEY, kf.KhatriRao(sampled), 6, exact=exact)
        return jnp.sum(S @ kf.KhatriRao(factors))

    factors = [np.eye(4, 2, dtype=np.float32)]
    through_data, through_probabilities = jax.jit(jax.grad(total, (0, 1)))(factors, factors)
    assert_close(through_data[0].sum(axis=0), np.full(2, 6 / np.sqrt(6 * 0.5)))
    np.testing.assert_array_equal(through_probabilities[0], 0)


def test_exact_leverage_sampling_keeps_the_rank_that_the_factors_scores_lose():
    # Only 16 of the 4096 rows are not zero, and the factors' own scores are all equal.
    A = kf.KhatriRao([np.eye(16)] * 3)
    rough, exact = (kf.leverage_sampling(KEY, A, 400, exact=exact) @ A for exact in (False, True))
    assert np.linalg.matrix_rank(rough) < 10
    assert np.linalg.cond(exact) < 3


def test_leverage_sampling_of_nan_gives_nan():
    S = kf.leverage_sampling(KEY, kf.KhatriRao([np.float32([[1, 0], [np.nan, 1], [2, 2]])]), 4)
    assert np.isnan(S(np.ones(3))).all()


@pytest.mark.parametrize(
    ("n", "order", "shape"),
    [(784, 2, (28, 28)), (11, 2, (4, 3)), (1000, 3, (10,) * 3), (5, 1, (5,)), (2, 3, (2, 1, 1))],
)
def test_fold_pads_to_nearly_equal_modes(n, order, shape):
    x = normal(2, n)
    padded = np.pad(x, [(0, 0), (0, np.prod(shape) - n)])
    np.testing.assert_array_equal(kf.fold(x, order), padded.reshape(2, *shape))


@pytest.mark.parametrize("maker", [kf.kfjlt, kf.tensor_sketch])
def test_an_fft_runs_in_a_loop_beside_a_lapack_call(maker):
    """XLA's CPU backend fails at run time if LAPACK's layout reaches the FFT."""
    S, x = maker(jax.random.key(0), 30, 30), np.ones((4, 30), np.float32)

    def step(x, _):
        y = S.adjoint(x) if maker is kf.kfjlt else S(kf.Kron([x]))
        return jax.scipy.linalg.cho_solve((np.eye(4), True), 2 * y + x), None

    matrix = np.eye(30) + 2 * np.array(S.to_dense() if maker is kf.kfjlt else S.to_dense().T)
    np.testing.assert_allclose(jax.lax.scan(step, x, length=2)[0], x @ matrix @ matrix, atol=1e-3)
