"""Chi-squared tests on fixed keys. A uniform sampler fails each with chance 10⁻⁶."""

import itertools

import jax
import numpy as np
import pytest
import scipy.stats

from kfjlt_jax.transforms.sampling import sample_rows


@pytest.mark.parametrize(
    ("shape", "m", "replace"), [((7,), 3, False), ((2, 2), 3, False), ((2, 3), 2, True)]
)
def test_every_ordered_choice_is_equally_likely(shape, m, replace):
    keys, size = jax.random.split(jax.random.key(0), 30000), np.prod(shape)
    rows = jax.jit(jax.vmap(lambda key: sample_rows(key, shape, m, replace)))(keys)
    choices, counts = np.unique(np.ravel_multi_index(rows, shape), axis=0, return_counts=True)
    possible = [c for c in itertools.product(range(size), repeat=m) if replace or len(set(c)) == m]
    np.testing.assert_array_equal(choices, possible)
    assert scipy.stats.chisquare(counts).pvalue > 1e-6


def test_a_long_mode_has_no_modulo_bias():
    # 2³² is 5⅓ times this size, so a plain remainder favours the first third by 6 to 5.
    n = 3 * 2**28
    (rows,) = jax.jit(lambda key: sample_rows(key, (n,), 50000, True))(jax.random.key(0))
    assert scipy.stats.chisquare(np.bincount(np.asarray(rows) >> 28)).pvalue > 1e-6
