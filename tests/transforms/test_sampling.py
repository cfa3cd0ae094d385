import jax
import numpy as np
import pytest

from kfjlt_jax.transforms.sampling import _repeats, sample_rows

KEY = jax.random.key(0)
sample = jax.jit(sample_rows, static_argnums=(1, 2, 3))


@pytest.mark.parametrize(
    ("shape", "m"),
    [((1, 1), 1), ((7, 11), 77), ((101, 99), 4999), ((8,) * 40, 300), ((2**30, 3, 2**30 - 1), 300)],
)
def test_rows_are_distinct_and_in_range(shape, m):
    rows = np.stack(sample(KEY, shape, m, False), axis=1)
    assert rows.dtype == np.int32
    assert ((rows >= 0) & (rows < shape)).all()
    assert np.unique(rows, axis=0).shape == (m, len(shape))


def test_repeats_are_found_when_different_rows_share_a_slot():
    # Multiples of 2¹⁶ all hash to slot 0.
    words = np.random.default_rng(0).integers(6, size=(2, 100), dtype=np.uint32) << 16
    among = np.arange(100) % 7 > 0
    seen, expected = set(), []
    for column, counted in zip(map(tuple, words.T), among, strict=True):
        expected.append(counted and column in seen)
        seen |= {column} if counted else set()
    np.testing.assert_array_equal(jax.jit(_repeats)(words, among), expected)


def test_memory_does_not_depend_on_the_number_of_rows_there_are(scratch):
    assert scratch(lambda key: sample(key, (30000, 30000), 100, False), KEY) < 1000 * 100
