"""What holds for every sketch. Inputs share their shapes, so that tests share compilations."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.sketches.cases import MAKERS, SHAPE, assert_close, formed, normal, scattered
from tests.sketches.oracles import kron, matrix_of

M, N = 5, 12
pytestmark = pytest.mark.parametrize("name", MAKERS)


def make(name, seed=0):
    return MAKERS[name](jax.random.key(seed), SHAPE, M)


@functools.cache
def case(name):
    return make(name), matrix_of(make(name))


def flat(y):
    return np.asarray(y.to_dense() if isinstance(y, kf.Kron | kf.CP) else y).ravel()


def test_matrix_is_the_one_that_the_definition_gives(name):
    S, matrix = case(name)
    assert S.to_dense().dtype == (np.complex64 if np.iscomplexobj(matrix) else np.float32)
    assert_close(S.to_dense(), matrix)


def test_dense_batch_is_multiplied_by_the_matrix(name):
    S, matrix = case(name)
    x = normal(2, *SHAPE)
    assert_close(S(x), (x.reshape(2, N) @ matrix.T).reshape(2, *S.out_shape))


def test_new_key_and_data_compile_nothing(name, compilations):
    first = make(name)(normal(2, *SHAPE))
    compilations.clear()
    second = make(name, seed=1)(normal(2, *SHAPE))
    make(name, seed=2)(normal(2, *SHAPE, seed=1))
    assert compilations == []
    assert not np.allclose(first, second)


def test_structured_inputs_give_the_sketch_of_their_dense_form(name):
    S, matrix = case(name)
    factors, weights = [normal(n, 2) for n in SHAPE], normal(2)
    A = np.stack([kron([f[:, r] for f in factors]) for r in range(2)], axis=1)

    @jax.jit
    def sketches(S, factors):
        batch = kf.Kron([factors[0].T[:, None], factors[1].T])
        return S(batch), S(kf.CP(weights, factors)), S @ kf.KhatriRao(factors)

    batch, cp, product = sketches(S, factors)
    assert_close(flat(batch), (matrix @ kron(factors)).T.ravel())
    assert_close(flat(cp), matrix @ A @ weights)
    assert_close(product, matrix @ A)


def test_a_batch_of_models_gives_the_sketch_of_each(name):
    S, matrix = case(name)
    cp = kf.CP(normal(2, 1, 2), [normal(3, 3, 2), normal(4, 2)])
    formed = np.einsum("ar,bir,jr->abij", cp.weights[:, 0], *cp.factors)
    assert_close(flat(S(cp)), (formed.reshape(6, N) @ matrix.T).ravel())


def test_sparse_inputs_give_the_sketch_of_their_dense_form(name):
    S, matrix = case(name)
    indices, values = scattered((2, *SHAPE), 30), normal(30, dtype="F")
    x = formed(indices, values, (2, *SHAPE)).reshape(2, N)
    flat = np.ravel_multi_index(indices.T[1:], SHAPE)

    @jax.jit
    def sketches(S, values):
        A = kf.Sparse(np.stack([flat, indices[:, 0]], axis=1), values, (N, 2))
        gradient = jax.grad(lambda v: S(kf.Sparse(indices[:, 1:], v, SHAPE)).real.sum())
        batch = kf.Sparse(indices, values.real, (2, *SHAPE))
        return S(batch), S @ A, jax.vmap(gradient)(values.real[None])

    batch, product, gradient = sketches(S, values)
    assert_close(batch, (x.real @ matrix.T).reshape(2, *S.out_shape))
    assert_close(product, matrix @ x.T)
    assert_close(gradient, matrix.real.sum(axis=0)[None, flat])


def test_same_linear_map_on_complex_data_in_double_precision(name, x64):
    _, matrix = case(name)
    S = make(name)
    A, y = normal(N, 2, dtype=complex), normal(2, *S.out_shape, dtype=complex)
    factors = [normal(n, dtype=complex) for n in SHAPE]
    results = jax.jit(lambda S: (S @ A, S(kf.Kron(factors)), S.adjoint(y)))(S)
    # Leverage probabilities come from single-precision factors here.
    precision = np.float32 if name.startswith("leverage_sampling") else np.float64
    assert_close(results[0], matrix @ A, precision)
    assert_close(flat(results[1]), matrix @ kron(factors), precision)
    assert_close(results[2], (y.reshape(2, -1) @ matrix.conj()).reshape(2, *SHAPE), precision)


def test_gradient_is_exact_at_a_zero_factor_under_vmap(name):
    S, matrix = case(name)
    a, b = np.stack([np.zeros(3, np.float32), normal(3)]), normal(4)
    w = normal(len(matrix))

    def loss(a):
        y = S(kf.Kron((a, b)))
        return jnp.sum(w * jnp.real(y.to_dense() if isinstance(y, kf.Kron) else y))

    expected = (w @ matrix).real.reshape(SHAPE) @ b
    assert_close(jax.jit(jax.vmap(jax.grad(loss)))(a), np.stack([expected] * 2))


@pytest.mark.parametrize(
    ("given", "computed"),
    [("uint8", "float64"), ("float16", "float32"), ("float32", "float32"), ("complex64",) * 2],
)
def test_precision_follows_the_input(name, given, computed, x64):
    S, matrix = case(name)
    expected = np.result_type(computed, np.complex64) if np.iscomplexobj(matrix) else computed
    ones = functools.partial(np.ones, dtype=given)
    results = jax.eval_shape(
        lambda: (
            S(ones(N)),
            S(kf.Kron([ones(n) for n in SHAPE])),
            S.adjoint(ones(S.out_shape)),
            S(kf.Sparse([[0]], ones(1), N)),
        )
    )
    assert {leaf.dtype for leaf in jax.tree.leaves(results)} == {np.dtype(expected)}


def test_empty_batch_gives_an_empty_result(name):
    S, _ = case(name)
    assert jax.eval_shape(S, np.ones((0, N))).shape == (0, *S.out_shape)
    assert jax.eval_shape(S.adjoint, np.ones((0, *S.out_shape))).shape == (0, *SHAPE)


def test_is_an_immutable_pytree_of_typed_keys(name):
    S, legacy = make(name), MAKERS[name](jax.random.PRNGKey(0), list(SHAPE), np.int64(M))
    assert isinstance(S, kf.Sketch)
    assert jax.tree.structure(S) == jax.tree.structure(legacy)
    assert all(jax.tree.leaves(jax.tree.map(jnp.array_equal, S, legacy)))
    leaves = {"chain": 2, "leverage_sampling": 3, "leverage_sampling-exact": 3}
    assert len(jax.tree.leaves(S)) == leaves.get(name, 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(S, dataclasses.fields(S)[0].name, None)


def test_lowers_for_accelerators_with_full_precision_products(name):
    def uses(key, x, factors):
        S = MAKERS[name](key, SHAPE, M)
        return S.adjoint(S(x)), S @ kf.KhatriRao(factors), S(kf.Sparse([[0], [5]], x[:, 0, 0], N))

    arguments = jax.random.key(0), normal(2, *SHAPE), [normal(n, 2) for n in SHAPE]
    exported = jax.export.export(jax.jit(uses), platforms=["cuda", "tpu"])(*arguments)
    assert exported.out_avals[0].shape == (2, *SHAPE)
    products = [line for line in exported.mlir_module().splitlines() if "dot_general " in line]
    assert all("HIGHEST" in line for line in products)
