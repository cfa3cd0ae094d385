"""`influence` and `align`, beside NumPy."""

import io

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from tensorly.datasets import load_kinetic

import kfjlt_jax as kf
from tests.cp.reference import KEY, RANK, SHAPE, dense, noisy_cp
from tests.cp.test_sparse import listed
from tests.sketches.cases import assert_close, normal


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("kind", ["dense", "masked", "sparse", "stored", "gaps"])
def test_residual_and_leverage_are_what_their_names_say(kind, dtype):
    X, factors = noisy_cp(dtype=dtype)
    seen = np.random.default_rng(0).random(SHAPE) < 0.6
    gap = np.random.default_rng(1).random(SHAPE) < 0.1
    seen[:, 3], gap[:, 3] = False, True
    data, mask, counted = {
        "dense": (X, None, True),
        "masked": (np.where(seen, X, np.nan), seen, seen),
        "sparse": (listed(X, seen), None, True),
        "stored": (listed(X, seen), "stored", seen),
        "gaps": (listed(np.where(gap, np.nan, X * seen)), "nan", ~gap),
    }[kind]
    found = kf.influence(data, (None, factors), -2, mask=mask)
    gaps = abs((X * seen if kind in ("sparse", "gaps") else X) - dense(None, factors)) ** 2
    expected = np.ma.array(gaps, mask=~np.broadcast_to(counted, SHAPE)).mean((0, 2)).filled(np.nan)
    np.testing.assert_allclose(found.residual, expected, rtol=1e-4)
    assert_close(found.leverage, np.diag(factors[1] @ np.linalg.pinv(factors[1])).real)


def test_repeated_entries_add_up():
    indices, cp = (
        np.random.default_rng(0).integers(4, size=(90, 3)),
        kf.CP(None, [normal(4, 1)] * 3),
    )
    X = kf.Sparse(indices, np.ones(90), (4, 4, 4))
    expected = np.mean((np.asarray(X.to_dense()) - dense(*cp)) ** 2, axis=(1, 2))
    for influence in (kf.influence, jax.jit(kf.influence)):
        np.testing.assert_allclose(influence(X, cp).residual, expected, rtol=1e-5)


def test_a_noisy_slice_and_one_with_a_component_of_its_own_are_flagged():
    X, factors = noisy_cp()
    own = [np.eye(SHAPE[0])[5], *(normal(n) for n in SHAPE[1:])]
    X = np.float32(X + X.std() * np.einsum("i,j,k", *own))
    X[2] += 0.3 * X.std() * normal(*SHAPE[1:])
    fit = kf.cp_als(KEY, X, RANK + 1)
    found = jax.jit(kf.influence)(X, fit)
    assert np.flatnonzero(found.outlying).tolist() == [2, 5]
    assert [line.split()[0] for line in str(found).splitlines()[2:]] == ["2", "5", "median"]
    assert not kf.influence(np.float32(dense(None, factors)), (None, factors)).outlying.any()

    matplotlib.use("Agg")
    figure = kf.plot(found, labels={"sample": [f"s{i}" for i in range(len(X))]})
    figure.savefig(io.BytesIO(), dpi=30)
    plt.close(figure)
    assert [text.get_text() for text in figure.axes[0].texts] == ["s2", "s5"]


@pytest.mark.parametrize("shape", [(27, 20, 15), (60, 4, 3)])
@pytest.mark.parametrize("scores", ["normal", "uniform", "exponential"])
def test_about_one_clean_slice_in_a_hundred_or_fewer_is_flagged(shape, scores):
    rng = np.random.default_rng(0)
    factors = [getattr(rng, scores)(size=(200, n, 3)).astype(np.float32) for n in shape]
    cp = kf.CP(None, factors)
    X = cp.to_dense() + 0.1 * normal(200, *shape)
    assert jax.vmap(kf.influence)(X, cp).outlying.mean() < 0.01


@pytest.mark.slow
def test_of_real_measurements_only_one_that_was_spoiled_is_flagged():
    data = load_kinetic()
    X, seen = data.tensor.copy(), ~data.missing_values_position
    X[20] = X[20, ::-1]  # its spectrum is read backwards
    fit = kf.cp_als(KEY, X, 4, mask=seen, nonnegative=True)
    assert np.flatnonzero(kf.influence(X, fit, mask=seen).outlying).tolist() == [20]


def test_bad_arguments_are_refused():
    X, factors = noisy_cp()
    for arguments, message in [
        ((X[1:], (None, factors)), "shape"),
        ((X, (None, factors), 3), "below the order"),
        ((X * np.nan, (None, factors)), "mask="),
    ]:
        with pytest.raises(ValueError, match=message):
            kf.influence(*arguments)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_align_undoes_order_and_signs_and_keeps_the_tensor(dtype):
    reference = kf.CP(np.float32([3, 2, 1]), [normal(n, 3, dtype=dtype) for n in (7, 8, 9)])
    turns = np.exp(1j * normal(2, 3)) if dtype is np.complex64 else np.sign(normal(2, 3))
    turns, order = np.array([*turns, turns.prod(0).conj()], dtype), [2, 0, 1]
    pairs = zip(reference.factors, turns, strict=True)
    mixed = kf.CP(reference.weights[order], [(f * own)[:, order] for f, own in pairs])
    for found in (kf.align(mixed, reference), jax.jit(kf.align)(mixed, reference)):
        for own, right in zip(*map(jax.tree.leaves, (found, reference)), strict=True):
            assert_close(own, right)


def test_align_with_other_samples_and_other_ranks():
    a, b = normal(8, 3), normal(9, 3)
    reference = kf.CP(None, [normal(7, 3), a, b])
    for samples in (normal(7, 3, seed=1), normal(5, 3)):
        cp = kf.CP(None, [samples, -a[:, ::-1], b[:, ::-1]])
        found = kf.align(cp, reference)
        assert_close(found.to_dense(), np.asarray(cp.to_dense()))
        assert_close(np.vstack(found.factors[1:]), np.vstack([a, b]))
    fewer = kf.CP(None, [f[:, [2, 0]] for f in reference.factors])
    assert_close(kf.align(fewer, reference).factors[1], a[:, [0, 2]])
    assert_close(kf.align(reference, fewer).factors[1], a[:, [2, 0, 1]])
    with pytest.raises(ValueError, match="same modes"):
        kf.align(kf.CP(None, [a, b]), reference)
