"""`from_table` and `to_pandas`, beside pandas' own grouping."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kfjlt_jax as kf
from kfjlt_jax.inputs.tables import check_not_a_table

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "name": RNG.choice(np.array(["bo", "al", None], object), 200),
        "day": RNG.choice(pd.to_datetime(["2020-03-01", "2020-01-01", None], utc=True), 200),
        "size": pd.Categorical(RNG.choice(["S", "L", None], 200), ["S", "M", "L"], ordered=True),
        "n": pd.array(RNG.choice([3, 1, None], 200), "Int64"),
        "x": RNG.standard_normal(200),
    }
)
MODES = ["name", "day", "size", "n"]


@pytest.mark.parametrize("value", [None, "x"])
def test_every_row_lands_under_its_labels(value):
    X, labels = kf.from_table(TABLE, MODES, value)
    assert (X.shape, list(labels)) == ((3, 3, 4, 3), MODES)
    assert [list(labels[name][:-1]) for name in ("name", "size", "n")] == [
        ["al", "bo"],
        ["S", "M", "L"],
        [1, 3],
    ]
    assert labels["day"][0] < labels["day"][1]
    expected = np.zeros(X.shape)
    for _, row in TABLE.iterrows():
        place = (-1 if pd.isna(row[m]) else list(labels[m]).index(row[m]) for m in MODES)
        expected[*place] += row[value] if value else 1
    np.testing.assert_allclose(X.to_dense(), expected, atol=1e-6)
    assert all(pd.isna(own[-1]) for own in labels.values())


def test_a_series_and_an_index_serve_too():
    counts = TABLE.groupby(["name", "n"]).size()
    for X, labels in (
        kf.from_table(counts, ["name", "n"]),
        kf.from_table(counts.to_frame("c"), ["name", "n"], "c"),
    ):
        np.testing.assert_array_equal(X.to_dense(), counts.unstack())
        assert list(labels["name"]) == ["al", "bo"]


def test_levels_with_no_name_go_by_number_and_columns_may_have_any_name():
    frame = pd.DataFrame(RNG.random((3, 2)), columns=["factors", "weights"])
    np.testing.assert_allclose(kf.from_table(frame.stack(), [0, 1])[0].to_dense(), frame, rtol=1e-6)
    assert kf.kfjlt(jax.random.key(0), 2, 1)(frame).shape == (3, 1)
    with pytest.raises(ValueError, match="Two modes are named 'a'"):
        kf.CP(None, [np.ones((n, 1)) for n in (3, 2)]).to_pandas(
            frame.rename_axis(index="a", columns="a")
        )


def test_vast_shapes_unsortable_labels_and_long_sums():
    frame = pd.DataFrame({k: RNG.permutation(3000) for k in range(7)})
    X, _ = kf.from_table(pd.concat([frame, frame]), range(7))
    assert sorted(X.indices.tolist()) == sorted(frame.to_numpy().tolist())
    assert (X.values == 2).all()
    mixed = pd.DataFrame({"a": [2j, "x", 2j], "v": [1j, 2, 3]})
    X, labels = kf.from_table(mixed, "a", "v")
    assert dict(zip(labels["a"], X.to_dense().tolist(), strict=True)) == {2j: 3 + 1j, "x": 2}
    many = pd.DataFrame({"a": 0, "v": np.full(10**6, 0.1, np.float32)})
    assert float(kf.from_table(many, ["a"], "v")[0].values[0]) == pytest.approx(1e5, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((np.ones((2, 2)), [0]), TypeError, "pandas DataFrame"),
        ((TABLE, ["nme"]), ValueError, "no column 'nme'"),
        ((TABLE, ["n", "n"]), ValueError, "each once"),
        ((TABLE[["n", "n"]], ["n"]), ValueError, "several columns"),
        ((TABLE[:0], ["n"]), ValueError, "no rows"),
        ((TABLE, ["name"], "n"), ValueError, "no value in .* dropna"),
        ((TABLE.dropna(), ["n"], "name"), TypeError, "must hold numbers"),
        ((TABLE.dropna(), ["n"], "day"), TypeError, "must hold numbers"),
    ],
)
def test_bad_tables_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        kf.from_table(*arguments)


def test_a_long_table_is_not_taken_for_a_matrix_in_silence():
    events = pd.DataFrame(RNG.integers(6, size=(200, 2)), columns=["a", "b"])
    counts, key = events.groupby(["a", "b"]).size(), jax.random.key(0)
    for fit in (lambda X: kf.cp_als(key, X, 1), lambda X: kf.tucker(key, X, (1, 1))):
        with pytest.raises(ValueError, match=r"from_table\(X, \['a', 'b'\]\)"):
            fit(counts)
        with pytest.raises(TypeError, match="from_table"):
            fit(TABLE[["name", "x"]].dropna())
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises(UserWarning, match="from_table"),
        ):
            fit(counts.reset_index())
    with pytest.warns(UserWarning, match="'count'"):
        check_not_a_table(events.value_counts().reset_index())
    with warnings.catch_warnings(action="error"):
        for matrix in (RNG.poisson(30, (60, 7)), RNG.integers(3, size=(60, 3)), RNG.random((9, 3))):
            check_not_a_table(pd.DataFrame(matrix))


def test_to_pandas_labels_each_factor():
    cp = kf.CP(None, [RNG.random((3, 2), np.float32), RNG.random((4, 2), np.float32)])
    labels = kf.from_table(TABLE, ["name", "size"])[1]
    array = xr.DataArray(np.ones((3, 4)), {"y": [0.5, 1, 2, 4]}, ["x", "y"])
    for given, names, last in [
        (labels, ["name", "size"], ["S", "M", "L"]),
        (array, ["x", "y"], [0.5, 1, 2]),
        (None, ["mode 0", "mode 1"], [0, 1, 2]),
    ]:
        frames = cp.to_pandas(given)
        assert list(frames) == names == [own.index.name for own in frames.values()]
        assert list(frames[names[1]].index[:3]) == last
        for frame, factor in zip(frames.values(), cp.factors, strict=True):
            np.testing.assert_array_equal(frame, factor)
    with pytest.raises(ValueError, match="tensor's order"):
        cp.to_pandas(dict(reversed(labels.items())))
    with pytest.raises(ValueError, match="batch"):
        jax.tree.map(lambda x: x[None], cp).to_pandas()
