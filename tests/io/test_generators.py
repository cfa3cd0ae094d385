"""Files that version 0.1.0 saved with keys of other generators. They are never regenerated."""

from pathlib import Path

import jax
import numpy as np
import pytest

import kfjlt_jax as kf

FOLDER = Path(__file__).parent / "generators"


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("random_projection-rbg", 45),
        ("random_projection-unsafe_rbg", 45),
        ("modewise-unsafe_rbg", 1),
    ],
)
def test_a_saved_sketch_is_one_matrix_and_the_one_that_was_saved(name, count):
    S = kf.load(FOLDER / f"{name}.npz")
    image = np.load(FOLDER / "images.npz")[name]  # of one vector, alone
    x = np.float32(np.cos(np.arange(np.prod(S.in_shape))))
    # So many long vectors leave room to draw all the rows at once, which one vector does not.
    found = S(np.tile(x, (count, 1)))
    np.testing.assert_allclose(found, [image] * count, atol=1e-4 * np.abs(image).max())


def test_a_saved_compression_can_be_continued():
    saved = kf.load(FOLDER / "compressed-rbg.npz")
    total = saved + kf.compress(jax.random.key(0, impl="rbg"), -np.ones((4, 5), np.float32), 8)
    assert np.abs(saved._fibres[0]).max() > 1
    np.testing.assert_allclose(total._fibres[0], 0, atol=1e-5)
