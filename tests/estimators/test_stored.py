"""Fitted transformers that users pickled keep working. `stored.pickle` is never regenerated."""

import pickle
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_each_gives_the_features_that_it_gave_when_stored():
    X, cases = pickle.loads((Path(__file__).parent / "stored.pickle").read_bytes())
    assert len(cases) == 5
    for transformer, features in cases:
        np.testing.assert_allclose(transformer.transform(X), features, rtol=1e-8, atol=1e-8)
