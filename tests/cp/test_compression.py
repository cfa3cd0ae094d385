import itertools
import re

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zarr

import kfjlt_jax as kf
from kfjlt_jax.transforms.matrices import _angle, entries
from tests.cp.reference import KEY, RANK, best_error, error, gaussian, noisy_cp


def check_is_the_kfjlt(compressed, X):
    """Each stored fibre is a fibre of the sign-flipped tensor's DFT over the other modes."""
    for mode, fibres in enumerate(compressed._fibres):
        others = [k for k in range(X.ndim) if k != mode]
        flipped = X
        for k in others:
            flipped = np.moveaxis(
                np.moveaxis(flipped, k, -1) * np.array(compressed._signs[k]), -1, k
            )
        spectrum = np.moveaxis(np.fft.fftn(flipped, axes=others), mode, -1)
        expected = spectrum[tuple(map(np.array, compressed._frequencies[mode]))]
        np.testing.assert_allclose(fibres, expected, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("shape", "cuts", "dtype"),
    [
        ((9, 7), (1, 1), np.float32),
        ((40, 50, 31), (2, 1, 1), np.float32),
        ((40, 50, 30), (2, 2, 2), np.complex64),
        ((4, 3, 5, 2, 6), (1, 3, 1, 1, 2), np.float32),
    ],
)
def test_blocks_in_any_order_add_up_to_the_kfjlt(shape, cuts, dtype):
    X = gaussian(np.random.default_rng(0), shape, dtype).astype(dtype)
    sizes = np.array(shape) // cuts
    offsets = (
        np.random.default_rng(0).permutation(list(itertools.product(*map(range, cuts)))) * sizes
    )
    blocks = (X[tuple(map(slice, offset, offset + sizes))] for offset in offsets)
    parts = [
        kf.compress(KEY, b, 999, shape=shape, offset=o)
        for b, o in zip(blocks, offsets, strict=True)
    ]
    check_is_the_kfjlt(sum(parts), X)


def test_phases_do_not_overflow_in_a_huge_tensor():
    for n in (7, 65537, 2**31 - 1):
        a, b = np.random.default_rng(0).integers(n // 2, n, (2, 50))
        with jax.enable_x64(True):
            angles = _angle(jnp.uint32(a), jnp.uint32(b), n, np.float64)
        np.testing.assert_array_equal(np.rint(np.asarray(angles) * n / (2 * np.pi)), a * b % n)
        waves = entries("dft", jnp.asarray(a), jnp.asarray(b), n, np.float32)
        np.testing.assert_allclose(waves, np.exp(-2j * np.pi * (a * b % n / n)), atol=2e-6)
    n, at = 10**6, (999_999, 765_432, 876_543)
    found = kf.compress(KEY, np.ones((1, 1, 1)), 4, shape=(n, n, n), offset=at)
    turns = np.int64(found._frequencies[0]).T @ at[1:] % n
    sign = float(found._signs[1][at[1]] * found._signs[2][at[2]])
    np.testing.assert_allclose(
        found._fibres[0][:, at[0]], sign * np.exp(-2j * np.pi * turns / n), atol=1e-5
    )


class Counting:
    """An array that counts how often each entry is read."""

    def __init__(self, array):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.chunks, self.reads, self.blocks = array.chunks, np.zeros(array.shape), []

    def __getitem__(self, cut):
        self.reads[cut] += 1
        self.blocks.append(cut)
        return self.array[cut]


@pytest.mark.parametrize("store", ["h5py", "zarr"])
def test_a_chunked_store_is_read_once_in_whole_chunks_within_the_budget(store, tmp_path, capsys):
    X, chunks, budget = noisy_cp()[0], (12, 5, 11), 50_000
    if store == "h5py":
        array = h5py.File(tmp_path / "x.h5", "w").create_dataset("x", data=X, chunks=chunks)
    else:
        array = zarr.create_array(str(tmp_path / "x.zarr"), data=X, chunks=chunks)
    counted = Counting(array)
    check_is_the_kfjlt(kf.compress(KEY, counted, 30, max_memory=budget, progress=True), X)
    assert np.all(counted.reads == 1)
    assert all(s.start % c == 0 for cut in counted.blocks for s, c in zip(cut, chunks, strict=True))
    assert max(X[cut].nbytes for cut in counted.blocks) < budget / 4
    assert "8/8" in capsys.readouterr().err
    with pytest.raises(ValueError, match="smaller chunks"):
        kf.compress(KEY, array, 30, max_memory=1000)


@pytest.mark.parametrize("mode", ["r+", "c"])
def test_a_fortran_memmap_keeps_its_unsaved_changes(mode, tmp_path):
    X = noisy_cp()[0]
    np.save(tmp_path / "x.npy", np.asfortranarray(0 * X))
    mapped = np.load(tmp_path / "x.npy", mmap_mode=mode)
    mapped[:] = X
    check_is_the_kfjlt(kf.compress(KEY, mapped, 30, max_memory=170_000), X)
    np.testing.assert_array_equal(mapped, X)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [(np.float32, {"nonnegative": True, "n_starts": 2}), (np.complex64, {"l2": 1e-4})],
)
def test_fit_from_the_compressed_tensor_alone(dtype, options):
    X, factors = noisy_cp((40, 50, 31), dtype=dtype, nonnegative=dtype == np.float32)
    fit = kf.cp_als(KEY, kf.compress(KEY, X, 999), RANK, **options)
    assert error(X, fit.cp) <= 1.02 * best_error(X, factors)
    assert fit.rel_error == pytest.approx(error(X, fit.cp), rel=0.05)


def test_error_estimate_is_not_fooled_by_overfitting():
    X, factors = noisy_cp((40, 50, 31), 8, noise=0.3)
    fit = kf.cp_als(KEY, kf.compress(KEY, X, 40), 8, init=(None, factors), max_sweeps=20)
    assert fit.rel_error > 0.95 * best_error(X, factors)
    assert fit.rel_error == pytest.approx(error(X, fit.cp), rel=0.15)


def test_compress_is_linear_under_jit_and_grad():
    X = noisy_cp((4, 5, 6))[0]

    def energy(X, offset):
        part = kf.compress(KEY, X, 10, shape=(8, 5, 6), offset=offset)
        return sum(jnp.sum(jnp.abs(f) ** 2) for f in (part + part)._fibres)

    both = jax.jit(jax.value_and_grad(energy))
    value, gradient = both(X, jnp.array([4, 0, 0]))
    assert np.vdot(gradient, X) == pytest.approx(2 * float(value), rel=1e-4)
    assert np.isnan(both(X, jnp.array([5, 0, 0]))[0])


ONES = np.ones((4, 5), np.float32)


def test_the_range_of_float32_is_judged_on_the_whole_tensor():
    X = ONES * np.array([[1e-100], [1e-44], [1], [1e-60]])
    check_is_the_kfjlt(kf.compress(KEY, X, 8, max_memory=320), X)
    for rows in (X[:, None], X[:, None].tolist()):
        parts = (
            kf.compress(KEY, row, 8, shape=X.shape, offset=(i, 0)) for i, row in enumerate(rows)
        )
        check_is_the_kfjlt(sum(parts), X)
    for scale in (1e-60, 1e60):
        with pytest.raises(ValueError, match=re.escape(f"{scale}, is outside the range")):
            kf.compress(KEY, scale * X, 8, max_memory=320)


def test_only_results_of_one_operator_add():
    first = kf.compress(KEY, ONES, 8)
    other_key = kf.compress(jax.random.key(1), ONES, 8)
    with pytest.raises(ValueError, match="same key"):
        first + other_key
    assert np.isnan(jax.jit(lambda a, b: a + b)(first, other_key)._fibres[0]).all()
    for other in (kf.compress(KEY, ONES, 7), kf.compress(KEY, ONES.T, 8)):
        with pytest.raises(ValueError, match="same shape"):
            first + other


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (8, 5)}, "both"),
        ({"shape": (8, 5), "offset": (5, 0)}, "does not fit"),
        ({"shape": (8, 5), "offset": (-1, 0)}, "at least 0"),
        ({"shape": (8, 5, 2), "offset": (0, 0, 0)}, "one entry for each"),
        ({"X": ONES * np.nan}, "mask="),
        ({"m": 10**12}, "Lower m"),
    ],
)
def test_bad_blocks_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        kf.compress(**{"key": KEY, "X": ONES, "m": 8, **options})


@pytest.mark.parametrize(
    "options",
    [{"mask": True}, {"polish": 1}, {"resample": True}, {"sketch": "exact"}, {"sketch_size": 4}],
)
def test_options_that_need_the_tensor_say_so(options):
    with pytest.raises(ValueError, match="needs the tensor itself"):
        kf.cp_als(KEY, kf.compress(KEY, ONES, 8), 2, **options)


def test_too_few_rows_for_the_rank_is_an_error():
    with pytest.raises(ValueError, match="larger m"):
        kf.cp_als(KEY, kf.compress(KEY, ONES, 8), 7)
