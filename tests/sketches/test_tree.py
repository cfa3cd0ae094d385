"""The tree at shapes that the conformance suite's two modes do not reach, and at high order."""

import math
from pathlib import Path

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from kfjlt_jax.transforms.sampling import stratified_pairs
from tests.cp.reference import dense
from tests.sketches.cases import assert_close, formed, normal, scattered
from tests.sketches.oracles import drawn, kron, matrix_of
from tests.sketches.test_statistics import assert_mean, trials

KEY = jax.random.key(0)


def unit(order, n):
    factors = normal(order, n)
    return factors / np.linalg.norm(factors, axis=1, keepdims=True)


def squared_norms(maker, factors, m, count):
    def trial(key):
        return (abs(maker(key, [len(f) for f in factors], m)(kf.Kron(list(factors)))) ** 2).sum()

    return np.float64(jax.jit(lambda keys: jax.lax.map(trial, keys))(jax.random.split(KEY, count)))


@pytest.mark.parametrize(
    ("shape", "m", "transform", "dtype"),
    [
        ((2, 2, 1, 7, 3, 3, 3, 2), 5, "real_dft", "F"),  # six leaves, of three kinds of pair
        ((3, 2, 3, 5, 3), 4, "hadamard", "f"),  # an odd leaf, and padding
        ((7, 3, 2), 2, "dft", "f"),  # a real leaf meets a complex node
        ((1, 300, 1), 6, "dct", "f"),  # one leaf
        ((2, 1, 3), 8, "dft", "f"),  # nothing to sketch
    ],
)
def test_every_input_meets_the_same_matrix(shape, m, transform, dtype):
    S = kf.kfjlt_tree(KEY, shape, m, transform=transform)
    matrix, x, y = matrix_of(S), normal(2, *shape, dtype=dtype), normal(m, dtype=dtype)
    # Only the first and last factors have a batch axis, and each has its own.
    factors = [normal(n, seed=k, dtype=dtype) for k, n in enumerate(shape)]
    factors[0], factors[-1] = (normal(2, *end, dtype=dtype) for end in ((1, shape[0]), shape[-1:]))
    indices, values = scattered(shape, 20), normal(20, dtype=dtype)

    @jax.jit
    def uses(S):
        return S(x), S.adjoint(y), S(kf.Kron(factors)), S(kf.Sparse(indices, values, shape))

    found = uses(S)
    vectors = [[kron([a[0], *factors[1:-1], b]) for b in factors[-1]] for a in factors[0]]
    assert_close(found[0], x.reshape(2, -1) @ matrix.T)
    assert_close(found[1], (y @ matrix.conj()).reshape(shape))
    assert_close(found[2], np.array(vectors) @ matrix.T)
    assert_close(found[3], matrix @ formed(indices, values, shape).ravel())
    assert {z.dtype.char for z in found} == {"F" if transform == "dft" else dtype}


def test_the_gradient_of_each_factor_is_the_sketch_with_that_factor_left_free():
    shape = (3,) * 5
    S, factors, w = kf.kfjlt_tree(KEY, shape, 4), list(normal(5, 3)), normal(4)
    gradient = jax.jit(jax.grad(lambda factors: (w * S(kf.Kron(factors))).sum()))(factors)
    pulled = w @ matrix_of(S)
    for k in range(5):
        free = kron([np.eye(3) if j == k else f[None] for j, f in enumerate(factors)])
        assert_close(gradient[k], free @ pulled)


def test_neighbours_are_multiplied_out_while_they_fit():
    nodes = jax.eval_shape(lambda S: S._nodes("f"), kf.kfjlt_tree(KEY, (4, 5, 1, 2, 99, 1, 3), 20))
    assert nodes.lengths == (20, 2, 99, 3, 20, 20)
    x = normal(4, 5)
    np.testing.assert_array_equal(kf.kfjlt_tree(KEY, (4, 5), 20)(x), x.ravel())


@pytest.mark.parametrize(
    ("shape", "m", "transform"),
    [((3, 2, 3), 3, "real_dft"), ((3, 2, 3), 2, "dct"), ((7,), 4, "dct"), ((3, 5), 3, "hadamard")],
)
def test_gram_matrix_is_the_identity_on_average(shape, m, transform):
    basis = np.eye(math.prod(shape), dtype=np.float32)
    columns = trials(lambda key: kf.kfjlt_tree(key, shape, m, transform=transform) @ basis)
    assert_mean(columns.swapaxes(1, 2) @ columns, basis)


@pytest.mark.parametrize("m", [1024, 1023])
def test_order_32_has_the_variance_of_its_15_nodes(m):
    norms = squared_norms(kf.kfjlt_tree, unit(32, 16), m, 400)
    assert_mean(norms, 1)
    assert np.median(abs(norms - 1)) < 0.3
    # Each node multiplies by a factor of mean 1 and variance 2/m. Independent rows would give 6/m.
    assert_mean((norms - 1) ** 2, (1 + 2 / m) ** 15 - 1)


@pytest.mark.parametrize("kind", ["constant", "basis", "diagonal"])
def test_inputs_with_a_pattern_are_no_worse(kind):
    # Without signs a constant has one frequency. Without the shuffle a node is a convolution,
    # which adds a matrix's antidiagonal into one entry.
    x = {
        "constant": kf.Kron([np.full(64, 1 / 8, "f")] * 2),
        "basis": kf.Kron([np.eye(64, dtype="f")[5]] * 2),
        "diagonal": np.eye(64, dtype="f")[::-1] / 8,
    }[kind]
    norms = np.sum(trials(lambda key: kf.kfjlt_tree(key, (64, 64), 64)(x)).real ** 2, axis=1)
    assert norms.var() < 3 / 64


def test_forty_modes_compile_no_more_transforms_than_eight():
    def transforms(order):
        S = kf.kfjlt_tree(KEY, (8,) * order, 100)
        return jax.jit(lambda x: S(x)).lower(kf.Kron([normal(8)] * order)).as_text().count("@fft")

    assert 0 < transforms(40) <= transforms(8)


def test_sparse_and_cp_inputs_of_more_than_2_to_the_64_entries_agree():
    shape = (6,) * 30 + (1000,)
    S, indices, values = kf.kfjlt_tree(KEY, shape, 40), scattered(shape, 3), normal(3)
    one_hot = [np.eye(n, dtype="f")[:, i] for n, i in zip(shape, indices.T, strict=True)]
    expected = S(kf.CP(values, one_hot))
    assert np.linalg.norm(expected) > 0.1
    assert_close(S(kf.Sparse(indices, values, shape)), np.asarray(expected))


@pytest.mark.parametrize(("m", "width"), [(100_003, 1), (100_003, 2), (6, 2)])
def test_each_row_is_in_its_own_stratum_even_past_32_bits(m, width):
    lengths = [2**29 - 3, 2**29 - 3, 3, 6]
    rows = drawn(lambda: stratified_pairs(KEY, lengths, m, width)).astype(np.int64)
    j = np.arange(m // width) * width
    assert np.all(j * lengths[0] // m <= rows[0, : len(j)])
    assert np.all(rows[0, : len(j)] * m < (j + width) * lengths[0])
    assert np.ptp(np.bincount(rows[2])) <= 3
    assert np.abs(np.sort(rows[1]) - np.sort(rows[0])).max() <= 2 * width * lengths[0] / m
    assert m < 10 or abs(np.corrcoef(rows[:2])[0, 1]) < 0.03  # 6.7 standard errors or more


@pytest.mark.parametrize("transform", ["real_dft", "dft", "dct", "hadamard"])
def test_a_stored_key_is_still_the_same_operator(transform, tmp_path):
    # Loading compares the operator with the fingerprint in the file.
    S = kf.load(Path(__file__).parent / "stored" / f"tree-{transform}.npz")
    assert (S.in_shape, S.out_shape, S.transform) == ((2, 3, 1, 9, 5, 5, 4), (7,), transform)
    kf.save(tmp_path / "again", S)
    assert jax.tree.structure(kf.load(tmp_path / "again")) == jax.tree.structure(S)


def test_it_solves_least_squares_and_fits_cp():
    shape = (9, 8, 7, 6)
    factors, x = [normal(n, 2) for n in shape], normal(2)
    A = kf.KhatriRao(factors)
    assert_close(kf.lstsq(kf.kfjlt_tree(KEY, shape, 30), A, kf.CP(x, factors)), x)
    X = np.float32(dense(None, factors))
    fit = kf.cp_als(KEY, X, 2, sketch=kf.kfjlt_tree, sketch_size=40, polish=0)
    assert fit.sketch == "kfjlt_tree"
    assert np.linalg.norm(fit.cp.to_dense() - X) < 1e-3 * np.linalg.norm(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.kfjlt_tree(KEY, 4, 2, transform="DCT"), "mean 'dct'"),
        (lambda: kf.kfjlt_tree(KEY, (2**30, 2), 2), "kf.fold"),
        (lambda: kf.kfjlt_tree(KEY, 4, 2**30), "fewer rows"),
        (lambda: kf.kfjlt_tree(KEY, (8,) * 40, 5).adjoint(np.ones(5)), "too large"),
    ],
)
def test_bad_input_names_the_fix(call, message):
    with pytest.raises(ValueError, match=message):
        call()
