"""`Tucker` and the fit that holds one: conversions, printing, files and sketches."""

from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import pyttb
import tensorly
from tensorly.decomposition import tucker as tensorly_tucker
from tensorly.tucker_tensor import TuckerTensor, tucker_mode_dot

import kfjlt_jax as kf
from tests.sketches import cases
from tests.sketches.cases import MAKERS, assert_close, normal
from tests.tucker.reference import KEY, RANKS, dense, error, planted

X = planted()
FORMAT_3 = Path(__file__).parents[1] / "io" / "format-3"


def random_tucker(shape, ranks, dtype=np.float32):
    factors = [normal(*own, dtype=dtype) for own in zip(shape, ranks, strict=True)]
    return kf.Tucker(normal(*ranks, seed=1, dtype=dtype), factors)


@pytest.fixture(scope="module")
def fit():
    return kf.tucker(KEY, X, RANKS)


def test_to_dense_is_tensorlys():
    model = random_tucker((3, 4, 5), (2, 5, 1), np.complex64)
    assert_close(model.to_dense(), tensorly.tucker_to_tensor(model.to_numpy()))


def test_the_peers_take_what_to_numpy_gives(fit):
    core, factors = model = fit.tucker.to_numpy()
    assert_close(pyttb.ttensor(pyttb.tensor(core), factors).full().data, dense(*fit.tucker))
    resumed = tensorly_tucker(X, RANKS, init=fit.tucker.to_numpy(), n_iter_max=1)
    assert error(X, resumed) == pytest.approx(float(fit.rel_error), rel=1e-3)
    summed = tucker_mode_dot(model, np.ones((1, len(X))), mode=0)
    assert_close(summed.to_tensor(), dense(*fit.tucker).sum(0, keepdims=True))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(kf.Tucker.to_numpy)(fit.tucker)


def test_factors_that_do_not_match_the_core_are_refused():
    with pytest.raises(ValueError, match=r"core of shape \(2, 3\).*Match each factor"):
        kf.Tucker(np.ones((2, 3)), [np.ones((4, 2)), np.ones((4, 2))]).to_dense()


def test_it_prints_briefly_whatever_its_leaves(fit):
    assert str(fit).splitlines() == [
        "TuckerFit of ranks 4 × 3 × 5 to a tensor of 30 × 26 × 34",
        f"  rel_error  {fit.rel_error:.4g}",
        "  size       428 numbers for 26,520",
    ]
    assert str(fit.tucker) == "Tucker(shape=(30, 26, 34), ranks=(4, 3, 5), dtype=float32)"
    assert "rel_error=0" in str(jax.tree.map(lambda _: 0, fit))
    seen = []
    jax.eval_shape(lambda fit: seen.append(str(fit)), fit)
    assert "traced" in seen[0]


def test_a_fit_and_a_model_come_back_whole(fit, tmp_path):
    for thing in (fit, random_tucker((3, 4), (2, 2), np.complex64)):
        kf.save(path := tmp_path / "saved", thing)
        chex.assert_trees_all_equal(kf.load(path), thing)
        assert np.load(path)["kfjlt_jax_format"] == 3


def test_files_of_format_3_open():
    expected = np.arange(24.0).reshape(2, 3, 4)
    fit = kf.load(FORMAT_3 / "tucker_fit.npz")
    assert fit.rel_error < 1e-5
    for model in (fit.tucker, kf.load(FORMAT_3 / "tucker.npz")):
        assert_close(model.to_dense(), expected)


def test_a_fit_passes_through_an_exported_function(fit):
    exported = jax.export.export(jax.jit(lambda fit: fit))(fit).serialize()
    chex.assert_trees_all_equal(jax.export.deserialize(exported).call(fit), fit)


@pytest.mark.parametrize("name", MAKERS)
def test_a_sketch_of_a_tucker_is_that_of_its_dense_form(name):
    S, model = MAKERS[name](KEY, cases.SHAPE, 6), random_tucker(cases.SHAPE, (2, 3))
    found = S(model)
    assert isinstance(found, kf.Tucker) == (name == "modewise")
    assert_close(found.to_dense() if name == "modewise" else found, S(np.float32(dense(*model))))


def test_a_sketch_takes_the_peers_models_and_refuses_another_shape():
    S, model = kf.kfjlt(KEY, (3, 4), 6), random_tucker((3, 4), (2, 3))
    core, factors = model.to_numpy()
    for theirs in (TuckerTensor((core, factors)), pyttb.ttensor(pyttb.tensor(core), factors)):
        assert_close(S(theirs), S(model))
    with pytest.raises(ValueError, match="Tucker"):
        S(random_tucker((4, 3), (2, 2)))
    with pytest.raises(TypeError, match=r"Use S\(A\)"):
        S @ model


def test_a_tucker_too_large_to_form_is_sketched_in_chunks():
    shape, ranks = (20_000,) * 3, (7, 7, 8)
    S, model = kf.kfjlt(KEY, shape, 16), random_tucker(shape, ranks)
    places = np.indices(ranks).reshape(3, -1)
    columns = [f[:, own] for f, own in zip(model.factors, places, strict=True)]
    assert_close(S(model), S(kf.CP(model.core.ravel(), columns)))
