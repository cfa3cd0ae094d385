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


def models(seed=0, dtype=np.float32):
    factors = [normal(n, 2, seed=seed, dtype=dtype) for n in (3, 4, 5)]
    return kf.CP(normal(2, seed=seed), factors), kf.Tucker(normal(2, 2, 2, seed=seed), factors)


def formed(model):
    """In NumPy and double precision."""
    first, factors = model.to_numpy()
    core = "...r" if isinstance(model, kf.CP) else "...rst"
    ends = "rrr" if isinstance(model, kf.CP) else "rst"
    modes = ",".join(f"...{i}{r}" for i, r in zip("ijk", ends, strict=True))
    return np.einsum(f"{core},{modes}->...ijk", first, *factors)


@pytest.mark.parametrize("kind", [0, 1], ids=["CP", "Tucker"])
def test_models_add_and_scale_as_their_tensors_do(kind):
    a, b = models()[kind], models(1, "F")[kind]
    A, B = formed(a), formed(b)
    for found, expected in [
        (a + b, A + B),
        (a - tuple(b), A - B),
        (sum([a, b]), A + B),
        (2 * a, 2 * A),
        (np.float64(2) * a, 2 * A),
        (jax.numpy.array(2.0) * a, 2 * A),
        (a * 1j, 1j * A),
        (-a / 4, A / -4),
    ]:
        assert type(found) is type(a)
        assert (found.shape, len(found)) == ((3, 4, 5), 2)
        assert_close(formed(found), expected)
    assert_close(b.norm(), np.linalg.norm(B))
    assert (*a, "label") == a + ("label",)  # noqa: RUF005


@pytest.mark.parametrize("kind", [0, 1], ids=["CP", "Tucker"])
def test_the_norm_is_right_at_any_scale_and_where_components_cancel(kind):
    a, b = models()[kind], models(1)[kind]
    for size in (1e-25, 1e25):
        np.testing.assert_allclose((size * a).norm(), size * np.linalg.norm(formed(a)), rtol=1e-5)
    gap = a + 1e-4 * b - a
    np.testing.assert_allclose(gap.norm(), np.linalg.norm(formed(gap)), rtol=1e-2)


def test_the_norm_has_the_right_gradient_at_a_zero_column():
    weights, (a, b, c) = models()[0]
    a = a * np.float32([1, 0])
    found = jax.grad(lambda a: kf.CP(weights, [a, b, c]).norm())(a)
    X = formed(kf.CP(weights, [a, b, c]))
    assert_close(found, np.einsum("ijk,r,jr,kr->ir", X, weights, b, c) / np.linalg.norm(X))


@pytest.mark.parametrize("first", [normal(2, 1, 2), normal(2, 1, 2, 2, 2)], ids=["CP", "Tucker"])
def test_a_batch_of_models_broadcasts(first):
    kind = kf.CP if first.ndim == 3 else kf.Tucker
    batch = kind(first, [normal(6, 3, 2), normal(4, 2), normal(1, 6, 5, 2)])
    X, one = formed(batch), models()[kind is kf.Tucker]
    assert (batch.shape, X.shape) == ((3, 4, 5), (2, 6, 3, 4, 5))
    assert_close(batch.to_dense(), X)
    assert_close(batch.norm(), np.sqrt((X**2).sum((2, 3, 4))))
    assert_close(formed(one + batch), formed(one) + X)
    if kind is kf.CP:
        assert_close(batch.at([[2, 1, 0]]), X[:, :, 2, 1, :1])


def test_bad_arithmetic_is_refused():
    cp, tucker = models()
    for attempt, error, message in [
        (lambda: cp + tucker, TypeError, "adds only to another"),
        (lambda: cp + 1, TypeError, "adds only to another"),
        (lambda: ones((3, 4, 5)) + cp, TypeError, "to_dense"),
        (lambda: cp + kf.CP(None, cp.factors[:2]), ValueError, "one shape"),
        (lambda: cp * cp, TypeError, "only by one number"),
        (lambda: ones(2) * cp, TypeError, "multiply the weights"),
        (lambda: kf.CP(ones((2, 1)), [ones((3, 4, 1))]).norm(), ValueError, "must broadcast"),
    ]:
        with pytest.raises(error, match=message):
            attempt()
