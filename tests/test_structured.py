import jax
import numpy as np
import pytest
import scipy.linalg
import tensorly

import kfjlt_jax as kf
from tests.sketches.cases import assert_close, normal

ones = np.ones


def test_kron_is_in_c_order_and_broadcasts_its_batch():
    a, b, c = normal(2, 1, 3), normal(4, 2, dtype="F"), normal(5)
    expected = [[np.kron(np.kron(u[0], v), c) for v in b] for u in a]
    assert_close(kf.Kron((a, b, c)).to_dense(), np.array(expected))


def test_khatri_rao_matches_scipy():
    a, b = normal(3, 2), normal(4, 2)
    assert_close(kf.KhatriRao([a, b]).to_dense(), scipy.linalg.khatri_rao(a, b))


@pytest.mark.parametrize("shape", [(3,), (3, 1), (2, 3, 4, 5)])
@pytest.mark.parametrize("weights", [None, normal(2)])
def test_cp_matches_tensorly(shape, weights):
    cp = kf.CP(weights, [normal(n, 2) for n in shape])
    expected = tensorly.cp_to_tensor(kf.CP(ones(2) if weights is None else weights, cp.factors))
    assert_close(cp.to_dense(), expected)


def test_lists_and_tuples_of_factors_are_one_pytree():
    for kind in (kf.Kron, kf.KhatriRao, lambda factors: kf.CP(None, factors)):
        assert jax.tree.structure(kind([1, 2])) == jax.tree.structure(kind((1, 2)))


def test_structures_pass_through_vmap_and_grad():
    a, b = normal(2, 3), normal(2, 4)
    gradient = jax.jit(jax.vmap(jax.grad(lambda x: x.to_dense().sum())))(kf.Kron((a, b)))
    assert_close(gradient.factors[0], np.broadcast_to(b.sum(axis=1, keepdims=True), a.shape))


def test_integer_factors_do_not_overflow():
    assert kf.Kron([np.uint8([200])] * 2).to_dense().tolist() == [40000]


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (kf.Kron(()), TypeError, "non-empty"),
        (kf.Kron(ones((2, 3))), TypeError, "one array for each mode"),
        (kf.Kron((1.0, 2.0)), ValueError, "one vector for each mode"),
        (kf.Kron((ones((2, 3)), ones((4, 3)))), ValueError, "broadcast"),
        (kf.Kron((["a"], ["b"])), TypeError, "numbers"),
        (kf.KhatriRao((ones((3, 2)), ones((3, 1)))), ValueError, "one R"),
        (kf.KhatriRao((ones(3), ones(3))), ValueError, "matrices"),
        (kf.CP(ones(1), (ones((3, 2)),)), ValueError, "one weight for each column"),
        (kf.Kron([ones(10**4)] * 4), ValueError, "too large"),
        (kf.KhatriRao([ones((8, 2))] * 40), ValueError, "too large"),
        (kf.CP(None, [ones((10**4, 1))] * 4), ValueError, "too large"),
    ],
)
def test_bad_structure_is_refused(x, error, message):
    with pytest.raises(error, match=message):
        x.to_dense()
