"""What was released keeps working. `objects.pickle` is from commit 52b8292."""

import functools
import inspect
import json
import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.cp.reference import KEY, error
from tests.released import stored

HERE = Path(__file__).parent
SIGNATURES = json.loads((HERE / "signatures.json").read_text())
# The new default has every derivative that the old one had.
CHANGED_DEFAULTS = {("cp_als", "gradient"): "'auto'"}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_name_takes_the_calls_that_it_took(name):
    found = functools.reduce(getattr, name.split("."), kf)
    assert name.split(".")[0] in kf.__all__
    if SIGNATURES[name] is None:
        return
    now = dict(inspect.signature(found).parameters)
    order = list(now)
    for place, (argument, kind, default) in enumerate(SIGNATURES[name]):
        parameter = now.pop(argument)
        assert parameter.kind.name == kind
        assert kind == "KEYWORD_ONLY" or order[place] == argument
        assert default is None or repr(parameter.default) == CHANGED_DEFAULTS.get(
            (name, argument), default
        )
    assert all(added.default is not added.empty for added in now.values())


def test_pickled_objects_load_and_work():
    saved = pickle.loads((HERE / "objects.pickle").read_bytes())
    X, fit = np.arange(24.0, dtype="f").reshape(2, 3, 4), saved["fit"]
    assert (type(fit), type(saved["cp"])) == (kf.Fit, kf.CP)
    assert error(X, saved["cp"]) == pytest.approx(float(fit.rel_error), rel=0.01)
    assert fit.cancellation == pytest.approx(
        np.linalg.norm(fit.cp.weights) / np.linalg.norm(fit.cp.to_dense()), rel=1e-4
    )
    np.testing.assert_allclose(saved["sketch"](X), saved["image"], rtol=1e-5, atol=1e-4)
    again = jax.tree.leaves(kf.compress(KEY, X, 20))
    for found, expected in zip(jax.tree.leaves(saved["compressed"]), again, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3)


def loaded(name):
    with zipfile.ZipFile(HERE / "exports.zip") as archive:
        return jax.export.deserialize(bytearray(archive.read(name)))


@pytest.mark.parametrize("name", stored.ARGUMENTS)
def test_a_released_export_takes_what_is_made_today(name):
    made = jax.eval_shape(stored.ARGUMENTS[name])
    given_back = jax.eval_shape(loaded(name).call, made)
    assert jax.tree.structure(given_back) == jax.tree.structure(made)


@pytest.mark.usefixtures("cpu")  # for which it was exported
def test_a_released_sweep_and_todays_take_turns():
    old, state = loaded("sweep").call, stored.ARGUMENTS["state"]()
    for sweep in [kf.cp_als_sweep] * 2 + [old] * 2:
        before, state = state, sweep(state)
    for found, expected in zip(
        *map(jax.tree.leaves, (state.cp, kf.cp_als_sweep(before).cp)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)
    for sweep in [kf.cp_als_sweep, old] * 10:
        state = sweep(state)
    assert error(stored.tensor(), state.cp) < 0.035


def test_pickled_results_load_and_work():
    saved, X = pickle.loads((HERE / "results.pickle").read_bytes()), stored.tensor((6, 5, 4))
    best = error(X, saved["fit"].cp)
    assert float(saved["fit"].rel_error) == pytest.approx(best, rel=1e-3)
    assert float(kf.cp_als(KEY, X, 3, init=saved["fit"]).rel_error) == pytest.approx(best, rel=1e-2)
    assert error(X, saved["scan"].fits[1].cp) == pytest.approx(best, rel=1e-2)
    assert "3" in repr(saved["scan"])
    gap = np.linalg.norm(saved["tucker"].tucker.to_dense() - X) / np.linalg.norm(X)
    assert float(saved["tucker"].rel_error) == pytest.approx(gap, rel=1e-2)
    estimator = saved["estimator"]
    gap = np.linalg.norm(estimator.inverse_transform(estimator.transform(X)) - X)
    assert gap / np.linalg.norm(X) == pytest.approx(best, rel=1e-2)
