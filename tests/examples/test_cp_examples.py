import re
import subprocess
import sys

import numpy as np
import pytest

from tests.cp.reference import error
from tests.examples.conftest import EXAMPLES


def test_quickstart_reaches_exact_als_on_indian_pines_through_the_kfjlt(run):
    results = run("quickstart")
    fit, true = results["fit"], error(results["pines"].tensor, results["fit"].cp)
    assert fit.sketch == "kfjlt"
    assert true < 1.01 * 0.0615  # the median of converged exact ALS from random starts
    assert fit.rel_error == pytest.approx(true, rel=0.002)


def test_flights_separate_into_routes_of_single_carriers(run):
    results = run("flights")
    fit = results["fit"]
    assert fit.rel_error == pytest.approx(
        error(np.asarray(results["X"].to_dense()), fit.cp), rel=1e-3
    )
    assert np.median(np.max(fit.cp.factors[3], axis=0)) > 0.9
    flown = results["table"]["carrier"].value_counts()
    np.testing.assert_allclose(results["modelled"][flown.index], flown, rtol=0.01)


def test_planted_shifts_are_recovered(run):
    results = run("learn_shifts")
    np.testing.assert_allclose(results["learned"], results["planted"], atol=0.05)


@pytest.mark.slow
def test_shifted_bands_of_real_data_are_registered_through_the_default_call(run):
    results = run("register_bands")
    left = np.abs(np.asarray(results["learned"]) - results["planted"])
    assert np.median(left) < 0.1  # pixels, from 0.75
    assert np.quantile(left, 0.9) < 0.25


def test_excess_error_falls_as_one_over_the_rows(run):
    median = run("sketch_size_study")["median"]
    np.testing.assert_allclose(np.log2(median[:-1] / median[1:]), 2, atol=0.7)


@pytest.mark.slow
def test_fluorescence_rank_is_chosen_from_nonnegative_masked_fits(run):
    results = run("fluorescence")
    fit = results["scan"].best_fit
    assert results["scan"].best == 4
    assert min(f.min() for f in fit.cp.factors) >= 0
    assert fit.rel_error == pytest.approx(
        error(results["X"], fit.cp, results["observed"]), rel=0.01
    )


@pytest.mark.slow
def test_two_processes_each_hold_half_and_reach_the_noise_floor():
    command = [sys.executable, EXAMPLES / "two_processes.py"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    errors = re.findall(r"holds \(70, 140, 140\): leverage sketch, error ([\d.]+)", result.stdout)
    assert [float(e) for e in errors] == pytest.approx([0.1 / 1.01**0.5] * 2, rel=0.01)
