"""Data on disk is read once, and not at all if it cannot fit."""

import types

import dask.array
import jax
import netCDF4
import numpy as np
import pytest
import xarray
import zarr

import kfjlt_jax as kf
from kfjlt_jax._jax import memory
from kfjlt_jax.inputs.checks import check_fits
from kfjlt_jax.inputs.reading import block_slices

KEY = jax.random.key(0)
X = np.float32(np.random.default_rng(0).standard_normal((32, 32, 32)))
CHUNKS = (32, 8, 8)


def test_a_lazy_xarray_is_compressed_with_one_read_of_each_chunk(tmp_path, monkeypatch):
    def counted(store, key, *args, get=zarr.storage.LocalStore.get, **options):
        reads.append(key)
        return get(store, key, *args, **options)

    reads = []
    stored = xarray.Dataset({"x": (("a", "b", "c"), X)})
    stored.to_zarr(tmp_path, mode="w", encoding={"x": {"chunks": CHUNKS}}, consolidated=False)
    lazy = xarray.open_zarr(tmp_path, chunks=None, consolidated=False)["x"]
    monkeypatch.setattr(zarr.storage.LocalStore, "get", counted)
    found = kf.compress(KEY, lazy, 4, max_memory=2**16)
    assert len(reads) == len(set(reads)) == 16
    signs = np.multiply.outer(*map(np.asarray, found._signs[1:]))
    expected = np.fft.fft2(X * signs)[:, *map(np.asarray, found._frequencies[0])].T
    np.testing.assert_allclose(found._fibres[0], expected, atol=1e-3)


def check_tiles(array, edges, budget):
    """The blocks cover the array once, end only where chunks do, and keep to the budget."""
    reads = np.zeros(array.shape)
    for cut in block_slices(array, budget):
        reads[cut] += 1
        assert all({s.start, s.stop} <= set(own) for s, own in zip(cut, edges, strict=True))
        assert 8 * 4 * reads[cut].size <= budget
    assert np.all(reads == 1)


@pytest.mark.parametrize("budget", [2**17, 2**18, 2**20])
def test_uneven_chunks_are_never_cut(budget):
    chunks = ((3, 13, 16), (5, 0, 9, 11, 7), (1, 20, 11))
    lazy = dask.array.from_array(X, chunks=chunks)
    for held in (lazy, xarray.DataArray(lazy)):
        check_tiles(held, [np.cumsum([0, *sizes]) for sizes in chunks], budget)


class Rectilinear:
    """What Zarr shows of uneven chunks. It has them from 3.2, which needs Python 3.12."""

    shape, dtype, read_chunk_sizes = X.shape, X.dtype, ((3, 13, 16), (12, 20), (1, 20, 11))

    @property
    def chunks(self):
        raise NotImplementedError


def test_rectilinear_chunks_are_never_cut():
    sizes, arrays = Rectilinear.read_chunk_sizes, [Rectilinear()]
    if hasattr(zarr.Array, "read_chunk_sizes"):
        with zarr.config.set({"array.rectilinear_chunks": True}):
            arrays.append(zarr.create_array({}, shape=X.shape, dtype=X.dtype, chunks=sizes))
    for array in arrays:
        check_tiles(array, [np.cumsum([0, *own]) for own in sizes], 2**18)


def test_netcdf_chunks_are_kept_whole_where_the_budget_allows(tmp_path):
    stored = xarray.Dataset({"x": (("a", "b", "c"), X)})
    stored.to_netcdf(tmp_path / "x.nc", encoding={"x": {"chunksizes": CHUNKS}})
    edges = [range(0, 33, size) for size in CHUNKS]
    with netCDF4.Dataset(tmp_path / "x.nc") as file:
        check_tiles(file["x"], edges, 2**16)
    with xarray.open_dataarray(tmp_path / "x.nc") as lazy:
        check_tiles(lazy.transpose(), edges[::-1], 2**16)
        check_tiles(lazy.load(), [range(33)] * 3, 2**15)


def test_what_cannot_fit_is_refused_before_it_is_read(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        for name in "abc":
            file.createDimension(name, 20_000)
        file.createVariable("x", "f4", ("a", "b", "c"), chunksizes=(100, 100, 100))
    with xarray.open_dataarray(tmp_path / "x.nc") as lazy:
        for given in ({"X": lazy}, {"X": [lazy[0]] * 20_000}, {"X": X, "mask": lazy}):
            with pytest.raises(ValueError, match=r"too large.*kf\.compress"):
                kf.cp_als(KEY, rank=2, **given)


class Accelerator:
    def __init__(self, limit):
        self.limit = limit

    def memory_stats(self):
        return {"bytes_limit": self.limit}


@pytest.mark.parametrize(("default", "limit"), [(None, 1000), (Accelerator(50), 50), ("tpu", 70)])
def test_the_limit_is_that_of_the_default_device_alone(default, limit, monkeypatch):
    devices = {None: [Accelerator(1000), Accelerator(1000)], "tpu": [Accelerator(70)]}
    machine = types.SimpleNamespace(
        config=types.SimpleNamespace(jax_default_device=default),
        local_devices=lambda backend: devices[backend],
    )
    monkeypatch.setattr(memory, "jax", machine)
    check_fits((limit,), np.uint8, "x", "")
    with pytest.raises(ValueError, match="too large"):
        check_fits((limit + 1,), np.uint8, "x", "")
    assert memory.memory_bytes(devices=2) == 2 * limit


def test_the_default_device_is_read_from_jax(monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda backend: [Accelerator(9)])
    assert memory.memory_bytes() == 9
    with jax.default_device(jax.devices("cpu")[0]):
        assert memory.memory_bytes() == memory.host_bytes()


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 4096}),
        ("0::/jobs/one", {"jobs/one/memory.max": "max", "jobs/memory.max": 4096}),
        ("5:cpu:/\n4:memory:/docker/1", {"memory/memory.limit_in_bytes": 4096}),
    ],
)
def test_a_control_group_limits_the_host(groups, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {**files, "proc/self/cgroup": groups}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.host_bytes(tmp_path) == 4096
    assert memory.host_bytes(tmp_path / "no groups") > 2**28
