"""What was released keeps working. The pickles are from commit 52b8292, the names up to 94eeea8."""

import functools
import inspect
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.cp.reference import KEY, error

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
