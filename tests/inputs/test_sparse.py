"""`Sparse`, and other people's sparse containers."""

import jax
import numpy as np
import pytest
import pyttb
import scipy.sparse
import sparse
import xarray
from jax.experimental.sparse import BCOO, BCSR

import kfjlt_jax as kf
from kfjlt_jax.sparse import as_sparse, sparse_entries
from tests.sketches.cases import assert_close, formed, normal, scattered
from tests.sketches.oracles import matrix_of

X = normal(2, 3, 4) * (normal(2, 3, 4, seed=1) > 0)
MATRIX, AT = X.reshape(2, 12), np.argwhere(X)
CONTAINERS = {
    "Sparse": lambda: kf.Sparse(AT, X[X != 0], X.shape),
    "BCOO": lambda: BCOO.fromdense(X),
    "padded BCOO": lambda: BCOO.fromdense(X, nse=30, index_dtype=np.uint8),
    "BCOO with batch and dense axes": lambda: BCOO.fromdense(X, n_batch=1, n_dense=1),
    "BCSR": lambda: BCSR.fromdense(MATRIX, nse=30),
    "coo_array": lambda: scipy.sparse.coo_array(X),
    "csr_matrix": lambda: scipy.sparse.csr_matrix(MATRIX),
    "dok_array": lambda: scipy.sparse.dok_array(MATRIX),
    "dia_array": lambda: scipy.sparse.dia_array(MATRIX),
    "COO": lambda: sparse.COO.from_numpy(X),
    "sptensor": lambda: pyttb.sptensor(AT, np.float64(X[X != 0])[:, None], X.shape),
    "xarray": lambda: xarray.DataArray(sparse.COO.from_numpy(X)),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_tensor_and_sketch(name):
    x, S = CONTAINERS[name](), kf.tensor_sketch(jax.random.key(0), (3, 4), 5)
    np.testing.assert_array_equal(as_sparse(x).to_dense(), X.reshape(x.shape))
    assert_close(S(x), MATRIX @ matrix_of(S).T)


@pytest.mark.parametrize("name", CONTAINERS)
def test_where_dense_input_is_needed_the_error_names_a_fix_that_works(name):
    x = CONTAINERS[name]()
    with pytest.raises(TypeError, match="is sparse") as error:
        kf.fold(x, 1)
    fix = str(error.value).split("Pass ")[1].split(". ")[0]
    np.testing.assert_array_equal(kf.fold(eval(fix, {"x": x}), 1), X.reshape(x.shape))


@pytest.mark.parametrize("x", [X, X.tolist(), xarray.DataArray(X), kf.Kron([X]), None])
def test_anything_else_is_not_sparse(x):
    assert as_sparse(x) is None


@pytest.mark.parametrize("name", [name for name in CONTAINERS if "BC" in name])
def test_jax_containers_are_opened_under_a_trace(name):
    x = CONTAINERS[name]()
    dense = jax.jit(lambda x: as_sparse(x).to_dense())(x)
    np.testing.assert_array_equal(dense, X.reshape(x.shape))


def test_padding_is_dropped_or_under_a_trace_flagged_whatever_it_holds():
    x = BCOO((np.float32([1, np.nan, 0]), np.int32([[0, 1], [2, 3], [1, 1]])), shape=(2, 3))
    assert as_sparse(x).indices.tolist() == [[0, 1], [1, 1]]
    traced, present = jax.jit(lambda x: sparse_entries(x, "x"))(x)
    assert (traced.values.tolist(), present.tolist()) == ([1, 0, 0], [True, False, True])
    gradient = jax.grad(lambda v: as_sparse(BCOO((v, x.indices), shape=(2, 3))).values.sum())
    assert gradient(x.data).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    "x", [kf.Sparse([], [], (2, 3)), pyttb.sptensor(shape=(2, 3)), scipy.sparse.csr_array((2, 3))]
)
def test_a_tensor_may_have_no_entries(x):
    np.testing.assert_array_equal(as_sparse(x).to_dense(), np.zeros((2, 3)))


def test_repeats_add_up_and_the_caller_may_reuse_its_arrays():
    indices, values = np.int32(scattered((2, 3), 20)), normal(20, dtype="F")
    expected, x = formed(indices, values, (2, 3)), kf.Sparse(indices, values, (2, 3))
    indices[:], values[:] = 0, 0
    assert_close(x.to_dense(), expected)


@pytest.mark.parametrize("index", [-1, 3, 2**32 + 1])
def test_an_index_outside_is_an_error_or_under_a_trace_nan(index, x64):
    def dense(indices):
        return kf.Sparse(indices, [1, 2], (2, 3)).to_dense()

    with pytest.raises(ValueError, match=r"Row 1 .* outside the shape \(2, 3\) in mode 1"):
        dense(np.array([[0, 0], [1, index]]))
    assert np.isnan(jax.jit(dense)(np.array([[0, 0], [1, index]]))).any()


def test_a_sparse_is_exported_and_moves_only_by_explicit_transfers():
    with jax.transfer_guard("disallow"):
        (x := CONTAINERS["Sparse"]()).to_dense()
    stored = jax.export.export(jax.jit(lambda x: x.to_dense()))(x).serialize()
    np.testing.assert_array_equal(jax.export.deserialize(stored).call(x), X)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: kf.Sparse(AT.T, X[X != 0], X.shape), ValueError, r"\(count, 3\)"),
        (lambda: kf.Sparse([[0.0]], [1], 2), TypeError, "integers"),
        (lambda: kf.Sparse([[0]], [[1]], 2), ValueError, "Ravel"),
        (lambda: kf.Sparse([[0]], ["a"], 2), TypeError, "numbers"),
        (lambda: kf.Sparse([[0]], [1], 2**31), ValueError, "Renumber"),
        (lambda: kf.Sparse([[0, 0]], [1], (10**8, 10**8)).to_dense(), ValueError, "Keep it sparse"),
        (lambda: as_sparse(sparse.COO.from_numpy(X, fill_value=np.nan)), ValueError, "fill value"),
    ],
)
def test_bad_input_names_the_cause_or_the_fix(call, error, message):
    with pytest.raises(error, match=message):
        call()
