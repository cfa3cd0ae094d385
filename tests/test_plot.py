import io
import sys

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kfjlt_jax as kf


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("Agg")
    yield
    plt.close("all")


def model(shape, rank=2, dtype=np.float32):
    rng = np.random.default_rng(0)
    factors = [(1 + rng.standard_normal((n, rank)) / 2).astype(dtype) for n in shape]
    return kf.CP(np.arange(rank, 0, -1.0), [f / np.linalg.norm(f, axis=0) for f in factors])


def grid(figure, columns):
    figure.savefig(io.BytesIO(), dpi=30)
    return np.reshape(figure.axes, (-1, columns))


def texts(labels):
    return [label.get_text() for label in labels]


def test_each_mode_gets_the_picture_that_suits_it_with_the_right_values():
    cp, nm = model((3, 20, 5000)), np.linspace(700, 300, 20)
    labels = {"sample": ["a", "$b^$", "c"], "nm": nm, "word": [f"w{i}" for i in range(5000)]}
    axes = grid(kf.plot(cp, labels=labels), 3)
    assert [a.get_title() for a in axes[0]] == ["sample", "nm", "word: strongest of 5,000"]
    for r, (bars, line, strongest) in enumerate(axes):
        samples, spectrum, words = (f[:, r] for f in cp.factors)
        assert bars.get_ylabel() == f"component {r}\nweight {2 - r}"
        np.testing.assert_allclose([bar.get_height() for bar in bars.patches], samples, rtol=1e-5)
        np.testing.assert_allclose(
            line.lines[-1].get_xydata(), np.c_[nm, spectrum][::-1], rtol=1e-5
        )
        top = np.argsort(-abs(words))[:6]
        assert texts(strongest.get_yticklabels()) == [f"w{i}" for i in top]
        np.testing.assert_allclose(
            [b.get_width() for b in strongest.patches], words[top], rtol=1e-5
        )
    assert texts(axes[-1, 0].get_xticklabels()) == labels["sample"]


def test_xarray_labels_follow_the_dimensions_and_not_the_order_of_the_coordinates():
    coords = {"y": ("y", [0.0, 0.5, 2.0], {"units": "m"}), "x": ["p", "q", "r"]}
    X = xr.DataArray(np.zeros((3, 3, 3)), coords, ["x", "y", "z"])
    for labels in (X, X.coords):
        axes = grid(kf.plot(model(X.shape, 1), labels=labels), 3)[0]
        assert [a.get_title() for a in axes] == ["x", "y (m)", "z"]
        assert axes[1].lines[-1].get_xdata().tolist() == [0, 0.5, 2]


DAYS = pd.date_range("2020-01-01", periods=15)


@pytest.mark.parametrize(
    ("coordinates", "is_line"),
    [
        (None, False),
        (DAYS, True),
        (DAYS.tz_localize("UTC"), True),
        (DAYS.to_period(), True),
        (DAYS - DAYS[0], True),
        (np.random.default_rng(0).permutation(15).astype(np.uint8), False),
        (pd.CategoricalIndex(range(15)), False),
        (pd.MultiIndex.from_product([range(3), range(5)]), False),
        ([(i, "a") for i in range(15)], False),
    ],
)
def test_kinds_of_coordinates(coordinates, is_line):
    axes = grid(kf.plot(model((15, 1), 1), labels={"a": coordinates, "b": None}), 2)[0, 0]
    assert (len(axes.patches), bool(axes.lines)) == ((0, True) if is_line else (15, False))


def first_panel(loadings, coordinates, **kinds):
    cp = kf.CP(None, [np.float32(loadings)[:, None], np.ones((1, 1))])
    return grid(kf.plot(cp, labels={"a": coordinates, "b": None}, kinds=kinds), 2)[0, 0]


def test_whole_numbers_make_a_line_only_if_the_loadings_follow_them():
    numbers, rough = 100 + 3 * np.arange(40), np.random.default_rng(0).random(40)
    assert first_panel(np.sin(numbers / 20) + 1, numbers).lines[-1].get_xdata()[0] == 100
    assert len(first_panel(rough, numbers).patches) == 40
    assert len(first_panel(rough, numbers, a="line").lines[-1].get_xdata()) == 40


def test_every_sample_gets_a_bar_unless_a_few_hold_the_component():
    rough = 1 + np.random.default_rng(0).random(27)
    axes = first_panel(rough, [f"s{i}" for i in range(27)])
    assert (len(axes.patches), len(axes.get_xticklabels())) == (27, 27)
    assert len(first_panel(0.5 ** np.arange(100), [f"s{i}" for i in range(100)]).patches) == 6


def test_repeated_labels_are_groups_in_their_own_order():
    order = ["mild", "severe", "fatal"]
    classes = pd.Categorical(np.random.default_rng(0).choice(order, 438), [*order, "unused"])
    loadings = classes.codes + np.random.default_rng(1).random(438)
    axes, unit = first_panel(loadings, classes), loadings / np.linalg.norm(loadings)
    assert texts(axes.get_xticklabels()) == order
    for name, dots, stroke in zip(
        order, axes.collections[::2], axes.collections[1::2], strict=True
    ):
        np.testing.assert_allclose(dots.get_offsets()[:, 1], unit[classes == name], rtol=1e-5)
        assert stroke.get_segments()[0][0, 1] == pytest.approx(np.median(unit[classes == name]))


@pytest.mark.parametrize(
    ("doses", "scale"),
    [
        ([0.01, 0.03, 0.1, 0.3, 1, 3], "log"),
        ([0, 1, 10, 100, 1000, 10000], "symlog"),
        ([1.0, 20, 40, 60, 80, 100], "linear"),
    ],
)
def test_doses_get_a_logarithmic_axis(doses, scale):
    axes = first_panel(np.arange(6), doses)
    assert (axes.get_xscale(), axes.lines[-1].get_xdata().tolist()) == (scale, doses)


def test_the_most_modes_are_drawn_positive_and_the_tensor_stays():
    up, mixed = np.arange(1.0, 4), np.array([1.0, -2, 1.5])
    for weight, columns in [(1, [up, -up, -up]), (-1, [up, up, -up]), (1, [mixed, up, -up])]:
        cp = kf.CP([weight], [own[:, None] for own in columns])
        drawn = [[bar.get_height() for bar in axes.patches] for axes in kf.plot(cp).axes]
        assert all(
            min(own) > 0 for own, given in zip(drawn, columns, strict=True) if given is not mixed
        )
        np.testing.assert_allclose(cp.norm() * np.einsum("i,j,k", *drawn), cp.to_dense(), rtol=1e-5)


def test_a_tucker_model_shows_each_column_with_its_share():
    tucker = kf.Tucker(np.float32([[3], [-1]]), [-np.eye(3, 2), np.ones((4, 1))])
    axes = grid(kf.plot(tucker), 2)
    assert [a.get_ylabel() for a in axes[:, 0]] == ["column 0\n90%", "column 1\n10%"]
    assert [bar.get_height() for bar in axes[1, 0].patches] == [0, 1, 0]
    assert not axes[1, 1].axison


@pytest.mark.parametrize(
    ("kinds", "error", "message"),
    [
        ("bars", TypeError, "mapping"),
        ({"c": "bars"}, ValueError, "names no mode"),
        ({0: "bar"}, ValueError, "Did you mean 'bars'"),
        ({"a": "log"}, ValueError, "numbers of at least 0"),
    ],
)
def test_bad_kinds_are_refused(kinds, error, message):
    with pytest.raises(error, match=message):
        kf.plot(model((2, 2)), labels={"a": ["x", "y"], "b": None}, kinds=kinds)
    assert not plt.get_fignums()


GAPPED = DAYS.where(np.arange(15) % 7 > 0)
TIMES = {
    "periods": GAPPED.to_period("D"),
    "series of periods": pd.Series(GAPPED.to_period("D")),
    "list of periods": list(GAPPED.to_period("D")),
    "xarray of periods": xr.DataArray(GAPPED.to_period("D")),
    "zoned": GAPPED.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    "zoned series": pd.Series(GAPPED.tz_localize("UTC")),
    "dates and None": [None if day is pd.NaT else day.date() for day in GAPPED],
    "naive": GAPPED,
}


@pytest.mark.parametrize("name", TIMES)
def test_times_make_a_line_without_those_that_are_missing(name):
    cp, known = model((15, 1), 1), GAPPED.notna()
    line = grid(kf.plot(cp, labels={"a": TIMES[name], "b": None}), 2)[0, 0].lines[-1]
    days = (DAYS[known] - pd.Timestamp(0)).days
    np.testing.assert_allclose(line.get_xydata(), np.c_[days, cp.factors[0][known]], rtol=1e-6)


@pytest.mark.parametrize(
    "pattern",
    ["patient_sample_{}", "{}_sample_of_a_patient", "measured_on_patient_{}_in_the_morning"],
)
def test_long_labels_keep_what_tells_them_apart(pattern):
    cp = model((6, 40))
    labels = {
        name: [pattern.format(f"{i:03}") for i in range(n)] for name, n in [("a", 6), ("b", 40)]
    }
    axes = grid(kf.plot(cp, labels=labels, kinds={"b": "top"}), 2)
    shown = [*enumerate(texts(axes[-1, 0].get_xticklabels()))]
    for row, loadings in zip(axes, cp.factors[1].T, strict=True):
        shown += zip(np.argsort(-abs(loadings)), texts(row[1].get_yticklabels()), strict=False)
    assert len(shown) == 18
    assert all(f"{i:03}" in text and len(text) <= 16 for i, text in shown)


def test_labels_that_differ_only_in_length_stay_apart():
    labels = {"a": ["a" * n for n in range(30, 36)], "b": None}
    axes = kf.plot(model((6, 1), 1), labels=labels).axes[0]
    assert len(set(texts(axes.get_xticklabels()))) == 6


def test_complex_unnormalised_and_very_high_rank_models():
    rows = np.arange(1.0, 21)[:, None] * (3 + 4j)
    axes = grid(kf.plot(kf.CP(None, [rows, np.full((1, 1), 2.0)])), 2)[0, 0]
    real, imaginary = (line.get_ydata() for line in axes.lines[1:])
    np.testing.assert_allclose(real + 1j * imaginary, rows[:, 0] / np.linalg.norm(rows), rtol=1e-5)
    assert f"{2 * np.linalg.norm(rows):.3g}" in axes.get_ylabel()
    frame = pd.DataFrame(np.zeros((2, 2))).rename_axis(index="day")
    figure = kf.plot(model((2, 2), 40), labels=frame)
    assert figure.get_suptitle() == "The strongest 32 of 40 components."
    assert [a.get_title() for a in figure.axes[:2]] == ["day", "columns"]


def test_a_scan_shows_the_measures_that_apply_and_marks_the_suggestion():
    errors, absent = np.array([0.1, 0.5, 0.11]), np.full(3, np.nan)
    scan = kf.RankScan((3, 1, 2), (), errors, absent, absent, np.array([-9, 100, 99]), 2, "")
    error, core = grid(kf.plot(scan), 2)[0]
    assert error.lines[0].get_xydata().tolist() == [[1, 0.5], [2, 0.11], [3, 0.1]]
    assert core.lines[0].get_ydata().tolist() == [100, 99, 0]
    assert [list(a.lines[1].get_xdata()) for a in (error, core)] == [[2, 2]] * 2
    with pytest.raises(ValueError, match="best_fit"):
        kf.plot(scan, labels={})


@pytest.mark.parametrize(
    ("thing", "labels", "kind", "message"),
    [
        (np.ones((3, 4)), None, TypeError, "a model, its fit, a scan"),
        (jax.tree.map(lambda x: x[None], model((3, 4))), None, ValueError, "batch"),
        (jax.tree.map(lambda x: x * np.nan, model((3, 4))), None, ValueError, "NaN"),
        (model((3, 4)), {"a": None}, ValueError, "each of the model's 2 modes"),
        (model((3, 4)), {"a": range(4), "b": range(3)}, ValueError, "tensor's order"),
        (model((3, 4)), ["a", "b"], TypeError, "fromkeys"),
        (model((3, 4)), xr.Dataset({"a": 1, "b": 2}), TypeError, "Dataset"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_figure(thing, labels, kind, message):
    with pytest.raises(kind, match=message):
        kf.plot(thing, labels=labels)
    assert not plt.get_fignums()


def test_a_trace_and_a_missing_matplotlib_are_named(monkeypatch):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(kf.plot)(model((3, 4)))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"kfjlt_jax\[plot\]"):
        kf.plot(model((3, 4)))
