"""`cp_als` and `tucker` of tensors in factors, beside the same tensors formed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorly
from tensorly.datasets import load_indian_pines

import kfjlt_jax as kf
from tests.cp.reference import KEY
from tests.sketches.cases import normal

SHAPE = (9, 8, 7)
KINDS = pytest.mark.parametrize("kind", ["cp", "tucker"])


def model(kind, dtype=np.float32):
    factors = [normal(n, 5, dtype=dtype) for n in SHAPE]
    weights = np.asarray([1, -0.8, 0.6, 0.1, 0.05], dtype)
    if kind == "cp":
        return kf.CP(weights, factors)
    core = 0.02 * normal(5, 5, 5, dtype=dtype)
    core[np.diag_indices(5, 3)] += weights
    return kf.Tucker(core, factors)


def formed(X):
    return (tensorly.cp_to_tensor if isinstance(X, kf.CP) else tensorly.tucker_to_tensor)(
        X.to_numpy()
    )


def error(X, fitted):
    return np.linalg.norm(formed(X) - formed(fitted)) / np.linalg.norm(formed(X))


def orthogonal(order, n, weights):
    factors = [np.linalg.qr(normal(n, len(weights), seed=k))[0] for k in range(order)]
    return kf.CP(np.float32(weights), factors)


@pytest.mark.parametrize(("kind", "dtype"), [("cp", "f"), ("tucker", "f"), ("cp", "F")])
def test_fits_are_those_of_the_formed_tensor(kind, dtype):
    X = model(kind, dtype)
    fit, dense = (kf.cp_als(KEY, own, 3) for own in (X, X.to_dense()))
    assert fit.status == kf.Status.CONVERGED
    assert float(fit.rel_error) == pytest.approx(error(X, fit.cp), rel=1e-3)
    assert kf.factor_match_score(fit.cp, dense.cp) > 0.9999
    fit, dense = (kf.tucker(KEY, own, (3, 3, 2)) for own in (X, X.to_dense()))
    assert float(fit.rel_error) == pytest.approx(error(X, fit.tucker), rel=1e-3)
    assert error(dense.tucker, fit.tucker) < 1e-3


@KINDS
def test_gradients_are_those_through_the_formed_tensor(kind):
    def gradient(as_data):
        def loss(X):
            cp, tucker = kf.cp_als(KEY, as_data(X), 3), kf.tucker(KEY, as_data(X), (3, 3, 3))
            both = cp.cp.to_dense() + 2 * tucker.tucker.to_dense()
            return jnp.sum(both * normal(*SHAPE)) + 30 * (cp.rel_error + tucker.rel_error)

        return np.concatenate([x.ravel() for x in jax.tree.leaves(jax.jit(jax.grad(loss))(X))])

    X = model(kind)
    found, expected = gradient(lambda X: X), gradient(lambda X: X.to_dense())
    assert np.linalg.norm(found - expected) < 5e-3 * np.linalg.norm(expected)


def test_at_a_high_order_orthogonal_components_are_cut_off_at_the_rank():
    weights = 0.8 ** np.arange(12)[::-1]
    X, best = orthogonal(10, 400, weights), np.linalg.norm(weights[:-3]) / np.linalg.norm(weights)
    split = 0.5 * X + 0.5 * X  # the heaviest are then copies of each other
    assert float(kf.cp_als(KEY, split, 3).rel_error) == pytest.approx(best, rel=1e-3)
    assert float(kf.tucker(KEY, X, (3,) * 10).rel_error) == pytest.approx(best, rel=1e-3)


@KINDS
def test_an_exact_fit_reports_the_floor_and_is_better_than_it(kind):
    weights, factors = X = model("cp")
    core = np.zeros((5, 5, 5), np.float32)
    core[np.diag_indices(5, 3)] = weights
    X = X if kind == "cp" else kf.Tucker(core, factors)
    for rank, init in [(5, None), (7, None), (5, "random")]:
        fit = kf.cp_als(KEY, X, rank, init=init)
        assert error(X, fit.cp) < float(fit.rel_error) < 2e-3
    fit = kf.tucker(KEY, X, tol=1e-4)
    assert fit.tucker.core.shape == (5, 5, 5)
    assert max(error(X, fit.tucker), fit.rel_error) < 1e-5


def test_options_batches_and_peers_models():
    X = jax.tree.map(np.abs, model("cp"))

    def fitted(X):
        return kf.cp_als(KEY, X, 2, nonnegative=True)

    fits = jax.vmap(lambda scale: fitted(scale * X))(jnp.array([1e-15, 0.0, jnp.nan]))
    assert fits.status.tolist() == [0, 0, kf.Status.NONFINITE]
    assert fits.rel_error[1] == 0 == fits.cp.weights[1].max()
    first = jax.tree.map(lambda x: x[0], fits.cp) * 1e15
    assert min(f.min() for f in first.factors) >= 0
    assert error(X, first) < 1.001 * kf.cp_als(KEY, X.to_dense(), 2).rel_error
    peer = tensorly.cp_tensor.CPTensor(model("cp").to_numpy())
    assert kf.cp_als(KEY, peer, 3).rel_error == kf.cp_als(KEY, model("cp"), 3).rel_error


def test_a_scan_finds_the_rank_of_a_sum():
    X = model("cp")
    assert kf.rank_scan(KEY, X + X, range(3, 8)).best == 5


@pytest.mark.slow
def test_on_real_data_every_key_does_as_well_as_on_the_formed_tensor():
    pines = np.float32(load_indian_pines().tensor)
    for X in (kf.tucker(KEY, pines, (30, 30, 10)).tucker, kf.cp_als(KEY, pines, 40).cp):
        keys, dense = jax.random.split(KEY, 5), X.to_dense()
        usual = np.median([kf.cp_als(key, dense, 12).rel_error for key in keys])
        assert max(error(X, kf.cp_als(key, X, 12).cp) for key in keys) < 1.01 * usual


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (model("cp"), {"mask": np.ones(SHAPE)}, "X is in factors"),
        (model("cp"), {"sketch": "kfjlt"}, "fitted exactly"),
        (kf.CP(None, [normal(3, 2)]), {}, "two modes"),
        (kf.CP(None, [normal(2, 3, 2)] * 2), {}, "jax.vmap"),
        (kf.CP(np.float32([np.nan] * 5), model("cp").factors), {}, "NaN or infinity"),
        (kf.CP(None, [1e20 * f for f in model("cp").factors]), {}, "overflows"),
        (kf.CP(np.float32([1, -1]), [np.ones((n, 2)) for n in SHAPE]), {}, "cancel"),
    ],
)
def test_bad_input_is_refused(X, options, message):
    with pytest.raises(ValueError, match=message):
        kf.cp_als(KEY, X, 2, **options)
    if not options:
        with pytest.raises(ValueError, match=message):
            kf.tucker(KEY, X, (1, 1, 1))
