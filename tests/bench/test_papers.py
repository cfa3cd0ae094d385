"""The papers' command must fail when a reference is missed."""

import itertools

import numpy as np
import pytest

from bench.papers import __main__ as papers
from bench.papers.jin import kurtosis

# A mean of 1 with a standard error of 0.1, so the allowance is 0.45.
SAMPLES = [0.9, 1.1]


@pytest.mark.parametrize(
    ("samples", "reference", "at_most", "status"),
    [
        (SAMPLES, 1.4, False, 0),
        (SAMPLES, 1.5, False, 1),
        (SAMPLES, 1.5, True, 0),
        (SAMPLES, 0.5, True, 1),
        ([np.nan, 1], 1, False, 1),
    ],
)
def test_the_exit_status_reports_a_miss(monkeypatch, samples, reference, at_most, status):
    def experiment(study):
        study.compare("a figure", samples, reference, at_most=at_most)

    monkeypatch.setattr(papers, "EXPERIMENTS", {"only": experiment})
    assert papers.main(["--quick"]) == status


@pytest.mark.parametrize("x", [[1, 2, -3, 0.5], [1, 2, -3, 0.5, 4]])
def test_the_reference_kurtosis_is_the_mean_over_every_choice_of_signs(x):
    signs = np.array(list(itertools.product([-1, 1], repeat=len(x))))
    power = np.abs(np.fft.fft(signs * x)) ** 2
    np.testing.assert_allclose(kurtosis(x), np.mean(power**2) / np.mean(power) ** 2)
