"""The sketch by which a mode's fibres are folded onto each other."""

import jax.numpy as jnp
import numpy as np
import pytest

from kfjlt_jax.multilinear.folding import folded_fibres
from tests.tucker.reference import gap, unfolded

SHAPE, COUNT = (37, 11, 41, 13), 1000
SIGNS = jnp.asarray(np.random.default_rng(0).choice(np.float32([-1, 1]), 8191))


@pytest.mark.parametrize("mode", range(4))
def test_a_spike_keeps_its_weight_exactly_and_a_constant_nearly(mode):
    for place in [(0, 0, 0, 0), (36, 10, 40, 12), (20, 5, 39, 1)]:
        X = np.zeros(SHAPE, np.float32)
        X[place] = 1
        sketch = np.asarray(folded_fibres(X, mode, COUNT, SIGNS))
        assert (abs(sketch[place[mode]]).sum(), np.count_nonzero(sketch)) == (2, 2)
    # Without signs the slabs of a constant would add up, to at least five times this.
    X = np.ones(SHAPE, np.float32)
    sketch, exact = np.asarray(folded_fibres(X, mode, COUNT, SIGNS)), unfolded(X, mode)
    assert sketch.shape[1] <= 2 * COUNT
    assert gap(sketch @ sketch.T / 2, exact @ exact.T) < 0.3
