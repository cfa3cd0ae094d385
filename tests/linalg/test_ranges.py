import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.linalg.oracles import (
    assert_slope,
    explicit,
    normal,
    probe,
    same_rank_directions,
    with_spectrum,
)

SHAPE, SIZE, ROWS = (3, 4), 12, 8


def sketch(m=3, seed=0):
    return explicit(SHAPE, m, seed)


def projector(S, A):
    sample = A @ np.asarray(S.to_dense()).T
    return sample @ np.linalg.pinv(sample)


def product(U, s, Vh):
    return U * s[None].astype(U.dtype) @ Vh


def assert_orthonormal(Q, atol):
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(Q.shape[1]), atol=atol)


@pytest.mark.parametrize(
    ("make", "dtype"),
    [
        (lambda: explicit(SHAPE, 3, dtype=complex), complex),
        (lambda: sketch(10), float),
        (lambda: kf.modewise(jax.random.key(0), SHAPE, (2, 2)), float),
    ],
)
def test_the_basis_spans_the_sample_and_the_svd_is_of_the_projection(x64, make, dtype):
    S, A = make(), normal(0, ROWS, SIZE, dtype=dtype)
    Q, (U, s, Vh) = kf.range_finder(S, A.reshape(ROWS, *SHAPE)), kf.low_rank(S, A)
    assert Q.shape == U.shape == (ROWS, min(ROWS, np.prod(S.out_shape)))
    for basis in (Q, U, Vh.T):
        assert_orthonormal(np.asarray(basis), 1e-12)
    np.testing.assert_allclose(Q @ Q.conj().T, projector(S, A), atol=1e-11)
    np.testing.assert_allclose(product(U, s, Vh), projector(S, A) @ A, atol=1e-11)
    np.testing.assert_allclose(s, np.linalg.svdvals(projector(S, A) @ A)[: len(s)], rtol=1e-11)


@pytest.mark.parametrize("sizes", [(3, 2), (3, 3, 3)])
def test_a_list_of_sketches_gives_the_mean_of_their_projections(x64, sizes):
    sketches, A = [sketch(m, k) for k, m in enumerate(sizes)], normal(0, ROWS, SIZE, dtype=complex)
    U, s, Vh = kf.low_rank(sketches, A)
    mean = np.mean([projector(S, A) @ A for S in sketches], axis=0)
    np.testing.assert_allclose(product(U, s, Vh), mean, atol=1e-11)
    assert_orthonormal(np.asarray(U), 1e-12)


@pytest.mark.parametrize("scale", [1, 1e-20, 1e20, 0])
def test_a_matrix_of_low_rank_is_recovered_at_any_scale(scale):
    A = with_spectrum(0, ROWS, SIZE, [3, 1])
    U, s, Vh = map(np.float64, kf.low_rank(sketch(), scale * A))
    np.testing.assert_allclose(product(U, s, Vh), scale * A, atol=1e-5 * scale)
    assert_orthonormal(U, 1e-5)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_basis_and_the_gradient_do_not_depend_on_units(scale):
    A = np.float32(normal(0, ROWS, SIZE))
    np.testing.assert_allclose(
        kf.range_finder(sketch(), A * scale), kf.range_finder(sketch(), A), atol=1e-5
    )
    np.testing.assert_allclose(total_gradient(A * scale), total_gradient(A), atol=1e-5)


total_gradient = jax.jit(jax.grad(lambda A: kf.low_rank(sketch(), A)[1].sum()))


@pytest.mark.parametrize("function", [kf.range_finder, kf.low_rank])
def test_bad_input_is_refused(function):
    A = normal(0, ROWS, SIZE)
    with pytest.raises(ValueError, match=r"A must have shape \(p, 12\)"):
        function(sketch(), A.T)
    with pytest.raises(ValueError, match=r"A must have shape \(p, 12\)"):
        function(sketch(), A[0].reshape(SHAPE))
    with pytest.raises(TypeError, match="must be a sketch"):
        function(A, sketch())
    with pytest.raises(TypeError, match="to_dense"):
        function(sketch(), kf.KhatriRao([A]))
    with pytest.raises(ValueError, match="NaN or infinity"):
        function(sketch(), np.where(A > 1, np.inf, A))


def test_an_empty_list_is_refused():
    with pytest.raises(ValueError, match="at least one sketch"):
        kf.low_rank([], np.ones((ROWS, SIZE)))


@functools.cache
def loss_for(sizes):
    """A loss that weighs five outputs, so that one compiled gradient serves every case."""

    def loss(A, weights):
        sketches = [sketch(m, k) for k, m in enumerate(sizes)]
        U, s, Vh = kf.low_rank(sketches, A)
        parts = [
            probe(kf.range_finder(sketches[0], A)),
            probe(U) + probe(s) + probe(Vh),
            probe(product(U, s, Vh)),
            jnp.sum(s**2),
            probe(U[:, :2] @ U[:, :2].conj().T),
        ]
        return jnp.stack(parts) @ weights

    return jax.jit(jax.value_and_grad(loss))


def part(name, sizes=(3,)):
    names = np.array(["basis", "factors", "product", "energy", "leading subspace"])
    return lambda A: loss_for(sizes)(A, np.float64(names == name))


@pytest.mark.parametrize("dtype", [float, complex])
def test_gradients_are_right_at_ordinary_and_degenerate_points(x64, dtype):
    for name in ("basis", "factors", "product"):
        assert_slope(part(name), normal(0, ROWS, SIZE, dtype=dtype))
    tied = [with_spectrum(0, ROWS, SIZE, s, dtype) for s in ([2, 2, 1], [1, 1, 1], [1] * ROWS)]
    for A in (*tied, np.eye(ROWS, SIZE, dtype=dtype)):
        for name in ("basis", "product", "energy"):
            assert_slope(part(name), A)
    assert_slope(part("leading subspace"), tied[0])

    zero_column = with_spectrum(0, ROWS, SIZE, [2, 1], dtype) * (np.arange(SIZE) > 0)
    for A in (zero_column, with_spectrum(0, ROWS, SIZE, [1, 1], dtype), 0 * zero_column):
        assert_slope(part("energy"), A)
        # The product has a derivative only along the matrices of the same rank.
        for along in same_rank_directions(A):
            assert_slope(part("product"), A, along)


def test_gradients_are_right_through_a_mean_of_projections(x64):
    assert_slope(part("factors", (3, 2)), normal(0, ROWS, SIZE))
    A = with_spectrum(0, ROWS, SIZE, [1, 1])
    for along in same_rank_directions(A):
        assert_slope(part("product", (3, 2)), A, along)


def test_two_derivatives_are_right_with_more_rows_than_columns(x64):
    S, step = explicit((2,), 4), normal(1, 4, 2)

    def slope(A):
        return jax.jvp(lambda A: sum(map(probe, kf.low_rank(S, A))), (A,), (step,))[1]

    assert_slope(jax.jit(jax.value_and_grad(slope)), normal(0, 4, 2))
    gradient = jax.jit(jax.grad(lambda A: probe(product(*kf.low_rank(S, A)))))
    # Four rows span everything, so the product is A itself.
    np.testing.assert_allclose(gradient(np.eye(4, 2)), jax.grad(probe)(np.eye(4, 2)), atol=1e-12)
