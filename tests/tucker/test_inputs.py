"""What `tucker` takes and what it refuses."""

import dask.array
import jax
import numpy as np
import pytest
import pyttb
import xarray

import kfjlt_jax as kf
from tests.tucker.reference import KEY, RANKS, SHAPE, check, planted

X = planted()
HOLED = np.where(X.max() == X, np.nan, X)
MODEL = kf.Tucker(np.ones(RANKS), [np.ones(own) for own in zip(SHAPE, RANKS, strict=True)])
CONTAINERS = {
    "list": np.ndarray.tolist,
    "float64": np.float64,
    "pyttb": pyttb.tensor,
    "xarray": xarray.DataArray,
    "dask": dask.array.from_array,
    "nothing masked": np.ma.asarray,
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_container_gives_what_its_array_gives(name):
    expected = kf.tucker(KEY, X, RANKS).tucker.core
    np.testing.assert_array_equal(kf.tucker(KEY, CONTAINERS[name](X), RANKS).tucker.core, expected)


def test_integers_old_keys_and_ranks_in_an_array():
    counts = np.int16(1000 * X)
    check(counts, kf.tucker(jax.random.PRNGKey(0), counts, np.array(RANKS)))


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"ranks": None}, ValueError, "either ranks or tol, got neither"),
        ({"tol": 0.1}, ValueError, "either ranks or tol, got both"),
        ({"ranks": 3}, ValueError, r"each of the 3 modes.*\(3, 3, 3\)"),
        ({"ranks": (4, 99, 5)}, ValueError, r"at most the shape.*Pass \(4, 26, 5\)"),
        ({"ranks": (4, 0, 5)}, ValueError, r"ranks\[1\]"),
        ({"ranks": (4, 2.5, 5)}, TypeError, r"ranks\[1\]"),
        ({"ranks": 0.1}, TypeError, "tol=0.1"),
        ({"ranks": None, "tol": 5}, ValueError, "pass 0.05 for 5%"),
        ({"ranks": None, "tol": np.nan}, ValueError, "between 0 and 1"),
        ({"ranks": None, "tol": "0.1"}, TypeError, "one real number"),
        ({"ranks": None, "tol": 1e-9}, ValueError, "lost in rounding.*x64"),
        ({"max_memory": 0}, ValueError, "max_memory"),
        ({"progress": "no"}, TypeError, "progress"),
        ({"key": 0}, TypeError, "key"),
        ({"X": X.ravel()}, ValueError, "at least two modes"),
        ({"X": X[:0]}, ValueError, "empty mode"),
        ({"X": HOLED}, ValueError, "NaN or infinity.*mask=np.isfinite"),
        ({"X": HOLED, "mask": np.isfinite(X)}, ValueError, "NaN or infinity.*isfinite"),
        ({"mask": "stored"}, ValueError, "an array or 'nan'"),
        ({"mask": np.ones((2, 2), bool)}, ValueError, "must broadcast"),
        ({"mask": np.full(SHAPE, 0.5)}, ValueError, "only 0 and 1"),
        ({"X": X * np.nan, "mask": "nan"}, ValueError, "hides every entry"),
        ({"mask": X > 0, "ranks": None, "tol": 0.1}, ValueError, "tol cannot.*Pass ranks"),
        ({"mask": X > 0, "max_memory": 2**16}, ValueError, "held whole.*Leave max_memory out"),
        ({"X": MODEL, "mask": X > 0}, ValueError, r"in factors.*to_dense"),
        ({"X": kf.Sparse([[0, 0, 0]], [1], SHAPE), "mask": "stored"}, ValueError, "is sparse"),
        ({"init": "svd"}, TypeError, "init must be a Tucker model or its fit, got 'svd'"),
        ({"init": kf.CP(None, MODEL.factors)}, TypeError, "got a CP"),
        ({"init": MODEL, "ranks": (4, 3, 4)}, ValueError, r"ranks \(4, 3, 4\), got.*\(4, 3, 5\)"),
        ({"init": MODEL, "X": X[1:]}, ValueError, r"init must have shape \(29, 26, 34\)"),
        ({"init": jax.tree.map(np.complex64, MODEL)}, ValueError, "init is complex"),
        ({"init": jax.tree.map(lambda x: x * np.nan, MODEL)}, ValueError, "init holds NaN"),
        ({"X": np.full(SHAPE, 1e38, np.float32)}, ValueError, "overflows"),
        ({"X": np.full(SHAPE, "a")}, TypeError, "X"),
        ({"X": kf.Sparse([[0, 0, 0]], [np.nan], SHAPE)}, ValueError, "NaN.*cp_als"),
        ({"X": kf.KhatriRao([np.ones((n, 1)) for n in SHAPE])}, TypeError, r"X\.to_dense\(\)"),
    ],
)
def test_a_bad_argument_is_named_with_its_fix(arguments, kind, message):
    with pytest.raises(kind, match=message):
        kf.tucker(**{"key": KEY, "X": X, "ranks": RANKS} | arguments)


def test_a_compressed_tensor_is_sent_to_cp_als():
    with pytest.raises(TypeError, match=r"Compressed.*cp_als"):
        kf.tucker(KEY, kf.compress(KEY, X[:4, :4, :4], 8), (2, 2, 2))


def test_tol_under_a_trace_says_what_to_do():
    with pytest.raises(TypeError, match=r"outside jit.*pass ranks="):
        jax.jit(lambda X: kf.tucker(KEY, X, tol=0.1))(X)
