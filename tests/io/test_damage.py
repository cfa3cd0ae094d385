"""Whatever happens to a file, `load` gives the saved values or a `ValueError`."""

import numpy as np
import pytest

import kfjlt_jax as kf

FACTOR = np.arange(6000, dtype=np.float32).reshape(2000, 3)


@pytest.fixture
def path(tmp_path):
    kf.save(tmp_path / "saved", kf.CP(None, [FACTOR]))
    return tmp_path / "saved"


def test_a_header_that_asks_for_less_than_was_saved_is_refused(path):
    path.write_bytes(path.read_bytes().replace(b"(2000, 3)", b"(2000, 2)"))
    with pytest.raises(ValueError, match="damaged"):
        kf.load(path)


def test_no_flipped_bit_changes_the_values(path):
    whole = path.read_bytes()
    start = whole.index(FACTOR.tobytes())
    # Every bit of the header's length and of the directory's last entry, and some of the rest.
    places = [*range(start - 122, start - 116), *range(len(whole) - 74, len(whole) - 32)]
    flips = [(at, bit) for at in places for bit in range(8)]
    flips += [
        (at, at % 8)
        for at in [*range(0, start, 5), start + 999, *range(len(whole) - 32, len(whole))]
    ]
    refused = 0
    for at, bit in flips:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << bit]) + whole[at + 1 :])
        try:
            weights, (factor,) = kf.load(path)
        except ValueError:
            refused += 1
        else:
            assert weights is None
            assert np.array_equal(factor, FACTOR), (at, bit)
    assert refused > len(flips) / 2
