"""`tucker` under `jit`, `vmap` and `grad`, on a mesh, and lowered for accelerators."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorly.datasets import load_kinetic

import kfjlt_jax as kf
from bench.workloads import pines
from kfjlt_jax.hooi import sweeps
from tests.cp.reference import gaussian
from tests.cp.test_sharding import on_four_devices
from tests.tucker.reference import KEY, RANKS, SHAPE, check, dense, gap, hooi, planted


def energy(X, ranks=RANKS):
    model = kf.tucker(KEY, X, ranks).tucker.to_dense()
    return jnp.sum((model * model.conj()).real) / 2, model


def test_each_of_a_batch_is_fitted_as_if_alone_and_bad_data_shows_as_nan():
    # The second needs more sweeps than the first, and the third its residual.
    batch = np.stack([planted(), planted(ranks=(12, 12, 12)), planted(noise=1e-3), planted()])
    batch[3, 0, 0, 0], keys = np.nan, jax.random.split(KEY, 4)
    fits = jax.jit(jax.vmap(lambda key, X: kf.tucker(key, X, RANKS)))(keys, batch)
    for k in range(3):
        fit, alone = jax.tree.map(lambda x, k=k: x[k], fits), kf.tucker(keys[k], batch[k], RANKS)
        assert gap(dense(*fit.tucker), dense(*alone.tucker)) < 1e-4
        assert fit.rel_error == pytest.approx(float(alone.rel_error), rel=1e-3)
    assert all(np.isnan(leaf[3]).all() for leaf in jax.tree.leaves(fits))
    assert "a batch of 4" in str(fits)


def test_a_second_call_compiles_nothing_and_moves_nothing_unasked(compilations):
    kf.tucker(KEY, planted(noise=1e-3), RANKS)
    key, X = jax.random.key(1), planted(noise=1e-3, seed=1)
    compilations.clear()
    with jax.transfer_guard("disallow"):
        fit = kf.tucker(key, X, list(RANKS))
    assert compilations == []
    check(X, fit)


@pytest.mark.parametrize(
    ("length", "hold", "max_memory"),
    [
        (61, jnp.asarray, None),
        (62, lambda X: jax.device_put(X, jax.devices()[0]), None),
        (63, np.asarray, 2**21),
    ],
    ids=["JAX", "on a device", "in blocks"],
)
def test_the_stages_of_several_sweeps_are_compiled_once_and_side_by_side(
    length, hold, max_memory, compilations, monkeypatch
):
    X = hold(planted((length, 70, 76), (40, 40, 40), 0.01))  # a flat spectrum needs several
    known, move_others = [], sweeps._move_others

    def counting(*args):
        known.append(compilations.count("jit(_move_last)"))
        return move_others(*args)

    counting.outermost = move_others.outermost
    monkeypatch.setattr(sweeps, "_move_others", counting)
    kf.tucker(KEY, X, (12, 12, 12), max_memory=max_memory)
    assert known[:2] == [1, 1]
    assert [compilations.count(f"jit(_move_{stage})") for stage in ("others", "last")] == [1, 1]


@pytest.mark.parametrize(
    ("load", "ranks", "tolerance"),
    [
        (lambda: np.float32(load_kinetic().tensor[:, :, 0]), (4, 3, 4), 1e-3),
        pytest.param(pines, (30, 30, 10), 0.03, marks=pytest.mark.slow),
    ],
    ids=["kinetic", "pines"],
)
def test_on_real_data_the_gradient_of_the_models_energy_is_the_model(load, ranks, tolerance):
    X = load()
    gradient, model = jax.grad(energy, has_aux=True)(X, ranks)
    assert gap(gradient, model) < tolerance
    assert gap(gradient, model) < gap(X, model) / 2  # or X itself would pass


def test_complex_derivatives_match_differences_of_numpys_hooi(x64):
    shape, ranks = (16, 5, 6), (3, 2, 3)
    X = planted(shape, ranks, 0.1, np.complex128)
    change, step = gaussian(np.random.default_rng(1), shape, np.complex128), 1e-6

    def outputs(X):
        fit = kf.tucker(KEY, X, ranks)
        return fit.tucker.to_dense(), fit.rel_error, fit.tucker.factors[0]

    def expected(X):
        model = dense(*hooi(X, ranks))
        factor = np.linalg.svd(model.reshape(len(X), -1))[0][:, : ranks[0]]
        peaks = factor[abs(factor).argmax(0), range(ranks[0])]
        return model, np.asarray(gap(model, X)), factor * abs(peaks) / peaks

    ends = zip(expected(X + step * change), expected(X - step * change), strict=True)
    for found, (up, down) in zip(jax.jvp(outputs, (X,), (change,))[1], ends, strict=True):
        assert gap(found, (up - down) / (2 * step)) < 1e-3


@functools.cache
def gradient_of_everything():
    def loss(X):
        fit = kf.tucker(KEY, X, RANKS)
        model, waves = (
            fit.tucker.to_dense(),
            sum(jnp.sin(x + 1).sum() for x in jax.tree.leaves(fit)),
        )
        return jnp.stack([jnp.sum(model**2) / 2, waves])

    return jax.jit(lambda X, weights: jax.vjp(loss, X)[1](weights)[0])


def diagonal(count):
    X = np.zeros(SHAPE, np.float32)
    X[(np.arange(count),) * 3] = 1
    return X


DEGENERATE = {
    "repeated within the ranks": diagonal(3),
    "repeated across the ranks": diagonal(8),
    "ranks above its own": planted(ranks=(2, 2, 2), noise=0),
    "constant": np.ones(SHAPE, np.float32),
    "zero": np.zeros(SHAPE, np.float32),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_gradients_stay_finite_where_singular_values_repeat_or_vanish(name):
    X, gradient = DEGENERATE[name], gradient_of_everything()
    assert np.isfinite(gradient(X, np.float32([0, 1]))).all()
    if "across" not in name:  # the model is then the tensor
        np.testing.assert_allclose(gradient(X, np.float32([1, 0])), X, atol=1e-4 * abs(X).max())


@pytest.mark.parametrize("sparse", [False, True])
def test_fit_and_gradient_lower_for_accelerators(sparse):
    X = planted()

    def loss(values):
        tensor = kf.Sparse(np.argwhere(X > 0), values, SHAPE) if sparse else values
        return kf.tucker(KEY, tensor, RANKS).tucker.core.sum()

    both = jax.jit(jax.value_and_grad(loss))
    module = jax.export.export(both, platforms=["cuda", "tpu"])(X[X > 0] if sparse else X)
    lines = module.mlir_module().splitlines()
    products = [line for line in lines if "dot_general " in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert not any("callback" in line for line in lines)


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        ((250, 272, 640), (30, 30, 30)),
        pytest.param((145, 145, 200), (30, 30, 10), marks=pytest.mark.slow),
        pytest.param((40, 3000, 40), (5, 5, 5), marks=pytest.mark.slow),
        pytest.param((60, 60, 60, 60), (8, 8, 8, 8), marks=pytest.mark.slow),
        pytest.param((70, 70, 70, 70), (8, 8, 8, 8), marks=pytest.mark.slow),
        pytest.param((200, 200, 200), (30, 30, 30), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_compiled_fit_needs_less_than_half_the_tensor(shape, ranks, scratch):
    X = jax.ShapeDtypeStruct(shape, np.float32)
    assert scratch(lambda X: kf.tucker(KEY, X, ranks), X) < 4 * X.size / 2


@pytest.mark.parametrize("cases", ["few", pytest.param("rest", marks=pytest.mark.slow)])
def test_a_sharded_tensor_is_fitted_where_it_is(cases):
    seen = on_four_devices("tests.tucker.sharded", cases)
    assert seen
    # Where jit hides the split, devices sum that mode's projection: its rank and ten spare slices.
    lengths = {1: 80, 2: 88}
    projected = {f"compiled, AxisType.Auto, {k}": (RANKS[k] + 10) / n for k, n in lengths.items()}
    for name, own in seen.items():
        assert own["error ratio"] < 1.01, name
        assert own.get("gradient gap", 0) < 1e-3, name
        if name in projected:
            assert own["exchanged share"] == pytest.approx(projected[name]), name
        else:
            assert own.get("exchanged share", 0) <= 1 / 8, name
