"""What a container holds is what is read: its values, its mask and its labels."""

import dask.array
import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pandas as pd
import pytest
import pyttb
import tensorly
import xarray

import kfjlt_jax as kf
from kfjlt_jax.inputs.arrays import as_array
from kfjlt_jax.inputs.checks import as_penalty
from kfjlt_jax.structured import checked_cp
from kfjlt_jax.tensors.dense import as_tensor
from tests.cp.reference import KEY, dense

RNG = np.random.default_rng(0)
FACTORS = [RNG.standard_normal((6, 2)) for _ in range(3)]
X = np.float32(dense(None, FACTORS))
SEEN = RNG.random(X.shape) > 0.2
M = np.ma.masked_array(np.where(SEEN, X, -999), ~SEEN)


def netcdf(masked, folder):
    with netCDF4.Dataset(folder / "x.nc", "w") as file:
        for name, size in zip("abc", masked.shape, strict=False):
            file.createDimension(name, size)
        file.createVariable("x", "f4", list(file.dimensions), fill_value=-999)[:] = masked
    return netCDF4.Dataset(folder / "x.nc")["x"]


def objects(masked, _):
    held = np.empty(len(masked), object)
    for k, part in enumerate(masked):
        held[k] = part
    return held


HOLDERS = {
    "masked": lambda m, _: m,
    "list": lambda m, _: list(m),
    "nested": lambda m, _: tuple([list(row) for row in part] for part in m),
    "objects": objects,
    "netcdf": netcdf,
    "dask": lambda m, _: dask.array.from_array(m, chunks=4),
    "list of dask": lambda m, _: [dask.array.from_array(part) for part in m],
}


def check_is_read_as(given, mask, expected, seen):
    values, observed = as_tensor(given, mask)
    np.testing.assert_array_equal(np.broadcast_to(observed, expected.shape), seen)
    np.testing.assert_array_equal(np.asarray(values)[seen], expected[seen])


@pytest.mark.parametrize("name", HOLDERS)
def test_a_mask_at_any_depth_is_honoured_or_refused(name, tmp_path):
    held = HOLDERS[name](M, tmp_path)
    check_is_read_as(held, None, X, SEEN)
    check_is_read_as(held, np.arange(6) > 0, X, SEEN & (np.arange(6) > 0))
    S = kf.count_sketch(KEY, X.shape, 4)
    for use in (
        S,
        lambda x: kf.compress(KEY, x, 4),
        lambda x: kf.lstsq(S, np.ones((X.size, 1)), x),
        lambda x: kf.Kron([x]).to_dense(),
        lambda x: kf.CP(None, [x]).to_numpy(),
        lambda x: kf.save(tmp_path / "model", kf.CP(None, [x])),
    ):
        with pytest.raises(ValueError, match="masked entries"):
            use(held)


def test_a_list_may_mix_masked_and_traced_parts():
    seen = np.concatenate([np.ones((1, 6, 6), bool), SEEN[1:]])
    values, observed = jax.jit(lambda first: as_tensor([first, *M[1:]], None))(X[0])
    np.testing.assert_array_equal(observed, seen)
    np.testing.assert_array_equal(np.asarray(values)[seen], X[seen])


@pytest.mark.parametrize("hold", [np.ma.asarray, list, dask.array.from_array])
def test_what_is_masked_in_a_mask_was_not_observed(hold):
    check_is_read_as(M.data, hold(np.isfinite(M)), X, SEEN)


def test_the_fill_is_not_fitted(tmp_path):
    fit = kf.cp_als(KEY, netcdf(M, tmp_path), 2, init=(None, FACTORS), polish=0)
    np.testing.assert_allclose(dense(*fit.cp), X, atol=1e-3)
    assert kf.core_consistency(list(M), (None, FACTORS)) == pytest.approx(100, abs=1e-2)


@pytest.mark.parametrize("fill", [np.finfo(float).min, 1e-300, np.inf])
def test_hidden_entries_may_be_out_of_range(fill):
    filled = np.where(SEEN, np.float64(X), fill)
    for mask in (SEEN, jnp.asarray(SEEN), np.float64(SEEN), jnp.asarray(SEEN, int)):
        check_is_read_as(filled, mask, X, SEEN)
    check_is_read_as(np.where(SEEN, 0, np.float64(fill)), SEEN, 0 * X, SEEN)
    traced = jax.jit(lambda mask: as_tensor(filled, mask)[0])(SEEN)
    np.testing.assert_array_equal(np.asarray(traced)[SEEN], X[SEEN])


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_a_fill_does_not_hide_that_observed_entries_are_out_of_range(scale):
    with pytest.raises(ValueError, match="x64"):
        as_tensor(np.where(SEEN, np.float64(X) * scale, 1), SEEN)


LABELLED = xarray.DataArray(X, dims=("a", "b", "c"), coords={"a": list("uvwxyz")})


def test_an_xarray_mask_is_matched_by_name_and_label():
    peaks = X.max(axis=(1, 2), keepdims=True)
    low = LABELLED.max(["b", "c"]) < np.median(peaks)
    check_is_read_as(LABELLED, low, X, np.broadcast_to(peaks < np.median(peaks), X.shape))
    mask = LABELLED.copy(data=SEEN)
    for shuffled in (mask.transpose("c", "a", "b"), mask.roll(a=2, roll_coords=True), mask.chunk()):
        check_is_read_as(LABELLED, shuffled, X, SEEN)
    with pytest.raises(ValueError, match="Rename"):
        as_tensor(LABELLED, mask.rename(b="time"))
    with pytest.raises(ValueError, match="reindex_like"):
        as_tensor(LABELLED, mask.assign_coords(a=list("abcdef")))


def test_a_pandas_mask_is_matched_by_label_where_it_shares_them():
    frame, mask = (pd.DataFrame(x[0], list("abcdef"), list("uvwxyz")) for x in (X, SEEN))
    for given in (mask.iloc[::-1, [1, 2, 0, 3, 5, 4]], pd.DataFrame(SEEN[0])):
        check_is_read_as(frame, given, X[0], SEEN[0])
    rows = np.arange(6) < 2
    check_is_read_as(frame, pd.Series(rows, frame.index)[::-1], X[0], np.tile(rows, (6, 1)).T)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ([pd.array([1.5, None], "Float64"), pd.array([2, 3], "Float64")], [[1.5, 2], [np.nan, 3]]),
        ([[1.5, 4], [True, False]], [[1.5, 1], [4, 0]]),
        ([pd.array([1, None], "Int8"), pd.array([None, 1], "boolean")], [[1, np.nan], [np.nan, 1]]),
        ([[1, pd.NA], pd.Categorical([2, 3])], [[1, 2], [np.nan, 3]]),
    ],
)
def test_a_frame_is_read_as_numbers_with_na_as_nan(columns, expected):
    frame = pd.DataFrame(dict(enumerate(columns)))
    for held in (frame, frame.to_numpy(), frame.to_numpy().tolist()):
        np.testing.assert_array_equal(as_array(held), expected)


def test_the_advised_mask_works_on_a_nullable_frame(x64):
    frame = pd.DataFrame(np.where(SEEN, X, np.nan)[0]).astype("Float32")
    check_is_read_as(frame, np.isfinite(frame), X[0], SEEN[0])
    assert as_array(frame).dtype == np.float32
    with pytest.raises(TypeError, match="must hold numbers"):
        as_array(frame.assign(name="text"))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (tensorly.cp_tensor.CPTensor((None, FACTORS)), "to_tensor"),
        (tensorly.tucker_tensor.TuckerTensor((np.ones((2, 2, 2)), FACTORS)), "to_tensor"),
        (pyttb.ttensor(pyttb.tenones((2, 2, 2)), FACTORS), "full"),
        (pyttb.ktensor(FACTORS), "full"),
        (kf.CP(None, FACTORS), "to_dense"),
    ],
)
def test_a_factored_tensor_is_refused_with_a_fix_that_works(model, method):
    with pytest.raises(TypeError, match=rf"Pass X\.{method}\(\)"):
        kf.compress(KEY, model, 2)
    assert kf.tucker(KEY, model, (2, 2, 2)).rel_error < 1e-5
    assert as_tensor(getattr(model, method)(), None)[0].shape == X.shape


def test_an_array_may_be_refilled_once_it_has_been_read():
    room = np.zeros(80, np.float32)
    # One of these starts is aligned as a CPU device likes, which could then share the memory.
    read = [as_array(room[start : start + 64]) for start in range(16)]
    room[:] = 1
    assert not np.any(read)


def test_host_inputs_are_checked_without_compiling(compilations):
    as_tensor(np.ma.masked_equal(np.eye(7, 11), 1), np.arange(11) % 2)
    checked_cp((None, [np.ones((7, 11))] * 2))
    as_penalty(0.5)
    assert compilations == []
