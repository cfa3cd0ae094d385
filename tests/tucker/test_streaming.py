"""`tucker` on arrays that are read in blocks."""

import dask.array
import h5py
import numpy as np
import pytest
import xarray
import zarr

import kfjlt_jax as kf
from bench.workloads import spikes
from kfjlt_jax.hooi.sources import resident
from tests.tucker.reference import KEY, RANKS, check, error, planted

SHAPE, CHUNKS = (96, 120, 110), (8, 40, 110)
X = planted(SHAPE, (8, 8, 8), decay=0.7)
MEMORY = X.nbytes


class Counted:
    """An array on disk, which notes what is read."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.reads = array, array.shape, array.dtype, []

    def __getitem__(self, cut):
        self.reads.append(self.array[cut].size)
        return self.array[cut]


def memmap(X, folder):
    np.save(folder / "x.npy", X)
    return np.load(folder / "x.npy", mmap_mode="r")


HOLDERS = {
    "memmap": memmap,
    "hdf5": lambda X, folder: h5py.File(folder / "x.h5", "w").create_dataset(
        "x", data=X, chunks=CHUNKS
    ),
    "zarr": lambda X, folder: zarr.array(X, chunks=CHUNKS, store=str(folder / "x.zarr")),
    "dask in xarray": lambda X, _: xarray.DataArray(dask.array.from_array(X, CHUNKS)),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_an_array_on_disk_is_fitted_with_a_bar_for_each_pass(name, tmp_path, capsys):
    fit = kf.tucker(KEY, HOLDERS[name](X, tmp_path), RANKS, max_memory=MEMORY, progress=True)
    check(X, fit, sweeps=5)
    assert "pass 2" in capsys.readouterr().err


@pytest.mark.parametrize(("share", "passes"), [(1, 3), (1 / 16, 8)])
def test_blocks_keep_to_the_memory_and_passes_are_few(share, passes, capsys):
    counted = Counted(X)
    check(X, kf.tucker(KEY, counted, RANKS, max_memory=int(share * MEMORY)), sweeps=5)
    assert 4 * max(counted.reads) <= share * MEMORY / 8
    assert sum(counted.reads) <= passes * X.size
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(("memory", "swept"), [(2**34, True), (2 * X.nbytes, False)])
def test_a_memmap_is_swept_only_if_it_stays_in_the_page_cache(memory, swept, tmp_path, monkeypatch):
    monkeypatch.setattr(resident, "host_bytes", lambda: memory)
    mapped = memmap(X, tmp_path)
    assert resident.is_resident(mapped) == swept
    check(X, kf.tucker(KEY, mapped, RANKS, max_memory=MEMORY), sweeps=5)


def test_changes_to_a_copy_on_write_memmap_are_fitted_and_kept(tmp_path):
    np.save(tmp_path / "x.npy", 0 * X)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="c")
    mapped[:] = X
    check(X, kf.tucker(KEY, mapped, RANKS, max_memory=MEMORY), sweeps=5)
    np.testing.assert_array_equal(mapped, X)


def test_a_long_mode_is_not_swept_if_its_unfolding_exceeds_the_memory():
    long, ranks = planted((12000, 10, 10), (8, 8, 8), decay=0.7), (8, 8, 8)
    assert not resident.Resident(long, long.nbytes, False).can_hold(ranks)
    fit = kf.tucker(KEY, long, ranks, max_memory=long.nbytes)
    assert error(long, fit.tucker) <= 0.1 / np.hypot(1, 0.1)  # that of the planted model


def test_a_small_error_takes_one_more_pass_and_is_true():
    counted = Counted(planted(SHAPE, noise=1e-4))
    check(counted.array, kf.tucker(KEY, counted, RANKS, max_memory=MEMORY), sweeps=2)
    assert sum(counted.reads) <= 4 * X.size


@pytest.mark.parametrize("order", ["C", "F"])
def test_an_array_in_memory_is_fitted_by_blocks_in_either_layout(order, capsys):
    def fit(X):
        return kf.tucker(KEY, np.asarray(X, order=order), RANKS, max_memory=MEMORY, progress=True)

    check(X, fit(X), sweeps=5)
    assert "pass 3" in capsys.readouterr().err
    for seed in range(5):
        sparse, values = spikes(SHAPE, 0.7, seed)
        assert fit(sparse).rel_error <= 1.01 * np.linalg.norm(values[3:]) / np.linalg.norm(values)


VIEWS = {
    "the middle mode innermost": lambda X: X.transpose(0, 2, 1).copy().transpose(0, 2, 1),
    "backwards, every other": lambda X: np.repeat(X[::-1], 2, 2)[::-1, :, ::2],
    "broadcast": lambda X: np.broadcast_to(X[:, :1], X.shape),
    "bytes": lambda X: np.uint8(127 + 127 * X / np.abs(X).max()),
    "big-endian doubles": lambda X: X.astype(">f8"),
}


@pytest.mark.parametrize("name", VIEWS)
@pytest.mark.usefixtures("cpu")
def test_a_large_array_in_memory_is_read_where_it_lies_with_no_options(name, capsys):
    array = VIEWS[name](planted((128, 120, 110), (8, 8, 8), decay=0.7))
    before = np.array(array, np.float32)
    check(before, kf.tucker(KEY, array, RANKS, progress=True), sweeps=5)
    assert "pass 3" in capsys.readouterr().err
    np.testing.assert_array_equal(np.float32(array), before)


@pytest.mark.slow
@pytest.mark.parametrize("hold", [Counted, np.asarray])
def test_tol_on_complex_blocks(hold):
    Z = planted(SHAPE, (8, 8, 8), 0.01, np.complex64, decay=0.7)
    model = kf.tucker(KEY, hold(Z), tol=0.011, max_memory=2 * Z.nbytes).tucker
    assert (model.core.shape, error(Z, model) <= 0.011) == ((8, 8, 8), True)


def test_full_ranks_reproduce_an_array_in_memory():
    assert error(X, kf.tucker(KEY, X, SHAPE).tucker) < 1e-5


def test_a_gap_is_refused_with_its_place():
    holed = X.copy()
    holed[-1, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"NaN or infinity in the block at \(8.*isfinite"):
        kf.tucker(KEY, Counted(holed), RANKS, max_memory=MEMORY)
    with pytest.raises(ValueError, match=r"masked entries.*cp_als"):
        kf.tucker(KEY, np.ma.masked_invalid(holed), RANKS, max_memory=MEMORY)


@pytest.mark.parametrize("hold", [Counted, np.asarray])
def test_the_range_of_float32_is_judged_on_the_whole_tensor(hold):
    decaying = X * np.exp(-(np.linspace(-25, 0, len(X)) ** 2) / 2)[:, None, None]
    found = kf.tucker(KEY, hold(decaying), RANKS, max_memory=MEMORY)
    check(np.float32(decaying), found, sweeps=5)
    for scale in (1e-60, 1e200):
        with pytest.raises(ValueError, match="outside the range of float32"):
            kf.tucker(KEY, hold(scale * decaying), RANKS, max_memory=MEMORY)


def test_too_little_memory_for_a_chunk_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Pass at least"):
        kf.tucker(KEY, HOLDERS["hdf5"](X, tmp_path), RANKS, max_memory=1000)
