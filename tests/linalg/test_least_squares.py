import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.linalg.oracles import (
    assert_slope,
    explicit,
    khatri_rao,
    normal,
    probe,
    same_rank_directions,
    with_spectrum,
)

KEY, SHAPE, SIZE = jax.random.key(0), (4, 6), 24


def sketch(m=12, dtype=float):
    return explicit(SHAPE, m, dtype=dtype)


def expected(S, A, b, l2=0.0):
    dense = np.asarray(S.to_dense())
    SA, Sb = dense @ np.asarray(A, np.result_type(A, float)), dense @ b
    if np.isrealobj(A) and np.isrealobj(b):
        SA, Sb = np.concatenate([SA.real, SA.imag]), np.concatenate([Sb.real, Sb.imag])
    rank = A.shape[1]
    stacked = np.concatenate([SA, np.sqrt(l2) * np.eye(rank)])
    return np.linalg.lstsq(stacked, np.concatenate([Sb, np.zeros((rank, *b.shape[1:]))]))[0]


def factors(seed, rank, dtype=np.float64):
    return [normal(seed + k, n, rank, dtype=dtype) for k, n in enumerate(SHAPE)]


@pytest.mark.parametrize(
    ("s_type", "a_type", "b_type"),
    [
        (complex, float, float),
        (complex, float, complex),
        (float, complex, float),
    ],
)
def test_it_minimises_the_sketched_ridge_objective(x64, s_type, a_type, b_type):
    S, A, b = sketch(12, s_type), normal(0, SIZE, 3, dtype=a_type), normal(1, SIZE, dtype=b_type)
    for l2 in (0.0, 2.5):
        x = kf.lstsq(S, A, b, l2=l2)
        assert x.dtype == np.result_type(a_type, b_type)
        np.testing.assert_allclose(x, expected(S, A, b, l2), rtol=1e-11)


WEIGHTS, COLUMNS = np.array([2.0, -0.5]), khatri_rao(factors(5, 2))
TARGETS = {
    "matrix": (COLUMNS, COLUMNS),
    "tensor": (COLUMNS[:, 0].reshape(SHAPE), COLUMNS[:, 0]),
    "Kron": (kf.Kron([f[:, 0] for f in factors(5, 2)]), COLUMNS[:, 0]),
    "KhatriRao": (kf.KhatriRao(factors(5, 2)), COLUMNS),
    "CP": (kf.CP(WEIGHTS, factors(5, 2)), COLUMNS @ WEIGHTS),
}


@pytest.mark.parametrize("kind", TARGETS)
def test_every_kind_of_target_gives_the_dense_answer(x64, kind):
    (b, dense), S = TARGETS[kind], sketch()
    if kind == "CP":  # the modewise paper's fit of weights
        S = kf.modewise(KEY, SHAPE, (3, 4))
    x = kf.lstsq(S, kf.KhatriRao(factors(0, 3)), b)
    np.testing.assert_allclose(x, expected(S, khatri_rao(factors(0, 3)), dense), rtol=1e-10)


def test_it_recovers_weights_where_the_tensor_could_never_be_formed():
    modes = [1e-20 * normal(k, 4096, 2) for k in range(4)]
    x = kf.lstsq(kf.tensor_sketch(KEY, (4096,) * 4, 32), kf.KhatriRao(modes), kf.CP(WEIGHTS, modes))
    np.testing.assert_allclose(x, WEIGHTS, rtol=1e-4)


def test_it_is_accurate_at_condition_number_1e4_in_float32():
    A, x = with_spectrum(0, 2048, 10, np.logspace(0, -4, 10)), normal(2, 10)
    found = kf.lstsq(explicit((2048,), 2048), np.float32(A), np.float32(A @ x))
    eps = np.finfo(np.float32).eps
    assert found.dtype == np.float32
    assert np.linalg.norm(found - x) <= 1e4 * eps * np.linalg.norm(x)
    assert np.linalg.norm(A @ (np.float64(found) - x)) <= 4 * eps * np.linalg.norm(x)


A3, B = normal(0, SIZE, 3), normal(1, SIZE)
DEFICIENT = {
    "zero column": A3 * [1, 0, 1],
    "repeated column": A3[:, [0, 1, 0]],
    "dependent column": A3 @ [[1, 0, 10], [0, 1, 30], [0, 0, 0]],
    "zero": 0 * A3,
}


@pytest.mark.parametrize("kind", DEFICIENT)
def test_deficient_rank_gives_the_solution_of_least_norm(kind):
    A = DEFICIENT[kind]
    np.testing.assert_allclose(kf.lstsq(sketch(), A, B), expected(sketch(), A, B), atol=1e-5)


@pytest.mark.parametrize(
    ("a_scale", "b_scale"), [(1e-20, 1e-20), (1e20, 1e20), (1e-20, 1), ([1e-12, 1, 1e12], 1)]
)
def test_units_do_not_change_the_answer(a_scale, b_scale):
    x = kf.lstsq(sketch(), A3 * a_scale, B * b_scale)
    np.testing.assert_allclose(np.float64(x) * a_scale / b_scale, expected(sketch(), A3, B), 1e-4)


def test_a_tiny_column_is_kept_at_deficient_rank():
    A = A3[:, [0, 1, 0]]
    x = kf.lstsq(sketch(), A * [1, 1e-12, 1], B)
    np.testing.assert_allclose(np.float64(x) * [1, 1e-12, 1], expected(sketch(), A, B), rtol=1e-4)


def test_a_ridge_that_dwarfs_the_matrix_keeps_relative_accuracy():
    dense = np.float64(sketch().to_dense())
    x = kf.lstsq(sketch(), 1e-20 * A3, B, l2=1.0)
    np.testing.assert_allclose(x, 1e-20 * (dense @ A3).T @ dense @ B, rtol=1e-4)


def test_too_few_rows_need_a_ridge():
    with pytest.raises(ValueError, match=r"at least as many rows.*l2 > 0"):
        kf.lstsq(sketch(2), A3, B)
    x = jax.vmap(lambda l2: kf.lstsq(sketch(2), A3, B, l2=l2))(jnp.array([0.5, 0, -1]))
    np.testing.assert_allclose(x[0], expected(sketch(2), A3, B, 0.5), rtol=1e-4)
    assert np.isnan(x[1:]).all()


def test_a_complex_row_counts_twice_for_real_data():
    S = sketch(2, complex)
    np.testing.assert_allclose(kf.lstsq(S, A3, B), expected(S, A3, B), rtol=1e-3)


def test_ordinary_inputs_give_the_same_answer():
    A = np.random.default_rng(0).integers(0, 256, (SIZE, 3), np.uint8)
    clean = kf.lstsq(sketch(), np.float32(A), np.float32(B > 0))
    for same in (A, A.tolist(), A.astype(">f4"), np.asfortranarray(A), A.astype(np.float16)):
        np.testing.assert_array_equal(kf.lstsq(sketch(), same, B > 0), clean)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"S": kf.kfjlt}, TypeError, "must be a sketch"),
        ({"A": A3.T}, ValueError, r"A must have shape \(24, R\)"),
        ({"A": kf.CP(None, factors(0, 3))}, TypeError, "KhatriRao"),
        ({"A": kf.KhatriRao(factors(0, 3)[::-1])}, ValueError, r"\(4, 6\)"),
        ({"b": B[1:]}, ValueError, "b must have shape"),
        ({"b": kf.Kron([f.T for f in factors(0, 3)])}, ValueError, "one Kron"),
        ({"l2": -1}, ValueError, "at least 0"),
        ({"A": A3 * [1, np.inf, 1]}, ValueError, "NaN or infinity"),
        ({"b": B * np.nan}, ValueError, "NaN or infinity"),
    ],
)
def test_bad_input_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        kf.lstsq(**({"S": sketch(), "A": A3, "b": B} | change))


@jax.jit
@jax.value_and_grad
def loss(point):
    A, b, l2 = point
    return probe(kf.lstsq(sketch(), A, b, l2=l2))


@pytest.mark.parametrize("dtype", [float, complex])
def test_gradients_are_right_at_ordinary_and_degenerate_points(x64, dtype):
    A, b, dA = (normal(k, SIZE, *s, dtype=dtype) for k, s in enumerate([[3], [], [3]]))
    # After the sketch this one has three equal singular values.
    tied = np.linalg.pinv(sketch().to_dense()) @ np.eye(12, 3, dtype=dtype)
    for matrix in (A, np.eye(SIZE, 3, dtype=dtype), tied):
        for target in (b, matrix @ np.ones(3), 0 * b):
            assert_slope(loss, (matrix, target, 0.0), (dA, b[::-1], 0.0))
    for matrix in DEFICIENT.values():
        matrix = matrix.astype(dtype)
        assert_slope(loss, (matrix, b, 0.3))
        # Without a ridge, the derivative exists along the matrices of the same rank.
        for along in same_rank_directions(matrix):
            assert_slope(loss, (matrix, b, 0.0), (along, b[::-1], 0.0))


def test_gradients_reach_the_factors_of_structured_inputs(x64):
    A, b = factors(0, 3, complex), factors(5, 2, complex)
    assert_slope(loss, (kf.KhatriRao(A), kf.CP(WEIGHTS + 0j, b), 0.3))
    A[0][:, 1] = b[1][:, 0] = 0
    assert_slope(loss, (kf.KhatriRao(A), kf.CP(WEIGHTS + 0j, b), 0.3))
    assert_slope(loss, (kf.KhatriRao(A), kf.CP(0j * WEIGHTS, b), 0.3))


def test_two_derivatives_in_l2_are_right_at_zero(x64):
    def slope(l2):
        return jax.jvp(lambda l2: kf.lstsq(sketch(), A3, B, l2=l2), (l2,), (1.0,))[1]

    first, second = jax.jit(lambda: jax.jvp(slope, (0.0,), (1.0,)))()
    SA = np.asarray(sketch().to_dense()) @ A3
    inverse, x = np.linalg.inv(SA.T @ SA), expected(sketch(), A3, B)
    np.testing.assert_allclose(first, -inverse @ x, rtol=1e-9)
    np.testing.assert_allclose(second, 2 * inverse @ inverse @ x, rtol=1e-9)
