import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyttb
import tensorly
import xarray
import zarr

import kfjlt_jax as kf
from tests.cp.reference import KEY, dense, error

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 5, 4))
X = PIXELS.astype(np.float32)
FACTORS = [np.ones((n, 2)) for n in X.shape]


def read_only(x, _):
    x = x.astype(np.float32)
    x.flags.writeable = False
    return x


def memmap(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


CONTAINERS = {
    "uint8": lambda x, _: x.astype(np.uint8),
    "int64": lambda x, _: x,
    "float16": lambda x, _: x.astype(np.float16),
    "bfloat16": lambda x, _: jnp.asarray(x, jnp.bfloat16),
    "big-endian": lambda x, _: x.astype(">f4"),
    "fortran": lambda x, _: np.asfortranarray(x, float),
    "strided": lambda x, _: np.repeat(x[::-1], 2, axis=1)[::-1, ::2],
    "read-only": read_only,
    "lists": lambda x, _: x.tolist(),
    "unmasked": lambda x, _: np.ma.masked_array(x),
    "memmap": memmap,
    "h5py": lambda x, folder: h5py.File(folder / "x.h5", "w").create_dataset("x", data=x),
    "zarr": lambda x, folder: zarr.create_array(str(folder / "x.zarr"), data=x),
    "xarray": lambda x, _: xarray.DataArray(x),
    "pyttb": lambda x, _: pyttb.tensor(x.astype(float)),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_ordinary_input_gives_the_fit_of_a_clean_array(name, tmp_path):
    held = CONTAINERS[name](PIXELS.copy(), tmp_path)
    fit = kf.cp_als(KEY, held, np.int64(2))
    np.testing.assert_array_equal(fit.cp.weights, kf.cp_als(KEY, X, 2).cp.weights)
    np.testing.assert_array_equal(held.data if name == "pyttb" else held, PIXELS)
    compressed = [kf.compress(KEY, x, 8) for x in (held, X)]
    for found, expected in zip(*map(jax.tree.leaves, compressed), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_booleans_are_zeros_and_ones():
    assert kf.cp_als(KEY, X > 99, 2).rel_error == kf.cp_als(KEY, np.float32(X > 99), 2).rel_error


def test_a_start_may_come_from_a_fit_or_a_peer():
    fit = kf.cp_als(KEY, X, 2)
    weights, factors = np.float64(fit.cp.weights), [np.float64(f) for f in fit.cp.factors]
    flipped = (-weights, [-factors[0], *factors[1:]])
    peers = [tensorly.cp_tensor.CPTensor((weights, factors)), pyttb.ktensor(factors, weights)]
    for init in (fit, flipped, *peers):
        state = kf.cp_als_init(KEY, X, 2, init=init)
        np.testing.assert_allclose(dense(*state.cp), dense(*fit.cp), rtol=1e-4, atol=1e-3)
        assert state.rel_error == pytest.approx(error(X, fit.cp), rel=1e-4)


def spoiled(value):
    return np.where(PIXELS.max() == PIXELS, value, X)


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"key": 0}, TypeError, r"jax.random.key\(seed\)"),
        ({"key": jax.random.split(KEY)}, ValueError, "vmap"),
        ({"X": spoiled(np.nan)}, ValueError, "mask="),
        ({"X": spoiled(np.inf), "mask": X >= 0}, ValueError, "observed entry"),
        ({"X": X * 1e36}, ValueError, "overflows"),
        ({"X": PIXELS * 1e-60}, ValueError, "x64"),
        ({"X": np.ones((3, 0, 2))}, ValueError, "empty mode"),
        ({"X": np.ones(3)}, ValueError, "two modes"),
        ({"X": [[1, 2], [3]]}, ValueError, "rectangular"),
        ({"X": np.array([["a"]])}, TypeError, "numbers"),
        ({"X": kf.KhatriRao(FACTORS)}, TypeError, "to_dense"),
        ({"X": np.broadcast_to(np.float32(1), (10**4,) * 3)}, ValueError, "compress"),
        ({"rank": 0}, ValueError, "rank must be at least 1"),
        ({"rank": 2.0}, TypeError, "integer"),
        ({"rank": 10**7}, ValueError, "Lower the rank"),
        ({"init": (None, FACTORS[::-1])}, ValueError, "shapes"),
        ({"init": FACTORS}, TypeError, r"\(None, factors\)"),
        ({"init": ([1, np.nan], FACTORS)}, ValueError, "init holds NaN"),
        ({"init": ([1, 1j], FACTORS)}, ValueError, "complex"),
        ({"init": "SVD"}, ValueError, "Did you mean 'svd'"),
        ({"mask": np.ones((6, 5))}, ValueError, "broadcast"),
        ({"mask": X}, ValueError, "0 and 1"),
        ({"mask": X < 0}, ValueError, "every entry"),
        ({"mask": X > 9, "sketch": "kfjlt"}, ValueError, "sketch='leverage'"),
        ({"sketch": "kfjtl"}, ValueError, "Did you mean 'kfjlt'"),
        ({"sketch": kf.trp(KEY, 3, 2)}, TypeError, "maker"),
        ({"sketch": lambda *_: 1, "sketch_size": 4}, TypeError, "not a sketch"),
        ({"sketch_size": 1}, ValueError, "smaller than the rank"),
        ({"max_sweeps": 0}, ValueError, "max_sweeps"),
        ({"max_sweeps": 10**12}, ValueError, "max_sweeps"),
        ({"tol": -1}, ValueError, "tol"),
        ({"l2": -1.0}, ValueError, "l2"),
        ({"resample": "no"}, TypeError, "True or False"),
        ({"nonnegative": [3]}, ValueError, "from 0 to 2"),
        ({"nonnegative": [True, False, True]}, TypeError, "integer"),
        ({"nonnegative": [True, False, True]}, TypeError, r"Pass nonnegative=\[0, 2\]"),
        ({"nonnegative": {0: True, 1: False}}, TypeError, r"Pass nonnegative=\[0\]"),
        ({"nonnegative": "all"}, TypeError, "True for every mode"),
        ({"fixed_modes": np.array([False, True, False])}, TypeError, r"Pass fixed_modes=\[1\]"),
        ({"nonnegative": 1}, TypeError, r"\[1\]"),
        ({"nonnegative": True, "X": X * 1j}, ValueError, "real tensor"),
        ({"fixed_modes": [0]}, ValueError, "init="),
        ({"fixed_modes": [0, 1, 2], "init": (None, FACTORS)}, ValueError, "lstsq"),
        ({"gradient": "implicit", "sketch": "kfjlt", "resample": True}, ValueError, "fixed point"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_the_cause_or_the_fix(changes, kind, message):
    with pytest.raises(kind, match=message):
        kf.cp_als(**{"key": KEY, "X": X, "rank": 2, **changes})
