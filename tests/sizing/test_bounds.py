from math import floor, log

import pytest
from scipy import stats

from kfjlt_jax import bounds

AIM = {"eps": 0.25, "delta": 0.1}


@pytest.mark.parametrize(("p", "eps", "delta"), [(1, 0.1, 0.05), (1000, 0.5, 0.01), (5, 0.02, 0.3)])
def test_the_gaussian_size_suffices_by_the_exact_law_and_is_near_the_least(p, eps, delta):
    def failure(m):
        return p * (stats.chi2.sf(m * (1 + eps), m) + stats.chi2.cdf(m * (1 - eps), m))

    m = bounds.gaussian(p, eps=eps, delta=delta)
    assert failure(m) < delta < failure(m // 5)


# Each theorem written out for shape (16, 8, 4), so N = 512, with ε = 1/4 and δ = 1/10.
JIN, IWEN, NET = log(3 * 1000 * 10), log(5120), 2 * log(47 * 4 / 0.1**0.5)
FIRST = 2**4 * 8**2 * IWEN**5 * log(4 * IWEN) ** 4 * log(512)
THEOREMS = [
    (bounds.fjlt, 1, 2 * log(20480) ** 2 * log(40) * 16),
    (bounds.fjlt, 3, 2 * log(61440) ** 2 * log(120) * 16),
    (bounds.kfjlt_subspace, 5, 8 / 3 * 8 * 625 * 16 * log(400) * log(6400) * log(3200) * log(1600)),
    (bounds.kfjlt_distances, 5, 16 / 3 * 64 * 16 * log(4e3) * log(64e3) * log(32e3) * log(16e3)),
]
RATES = [
    (bounds.kfjlt_rate, 1000, 2 * 16 * JIN**5 * log(4 * JIN**3) ** 4 * log(512)),
    (bounds.modewise_rate, 8, (2 * 4 * 9 * 16 * log(3840),) * 3),
    (bounds.two_stage_rate, 2, ((2 * 2 * 27 * 16 * log(16 / 0.1 ** (1 / 3)),) * 3, 32 * NET)),
    (bounds.fast_two_stage_rate, 2, (FIRST, 32 * NET * log(4 * NET) ** 4 * log(FIRST))),
]


def above(value):
    return tuple(map(above, value)) if isinstance(value, tuple) else floor(value) + 1


@pytest.mark.parametrize(("bound", "count", "value"), THEOREMS)
def test_explicit_bounds_are_the_theorems(bound, count, value):
    assert bound((16, 8, 4), count, **AIM) == above(value)
    assert bound([13, 7, 3], count, **AIM) == above(value), "Hadamard pads to powers of two"


@pytest.mark.parametrize(("bound", "count", "value"), RATES)
def test_rates_are_the_theorems(bound, count, value):
    assert bound((16, 8, 4), count, **AIM, constant=2) == above(value)


def test_fewer_vectors_than_entries_count_as_that_many():
    few, many = (bounds.kfjlt_rate((8, 8), p, **AIM, constant=1) for p in (1, 64))
    assert few == many


@pytest.mark.parametrize("bound", [bounds.kfjlt_subspace, bounds.kfjlt_distances])
def test_high_orders_do_not_overflow(bound):
    assert bound((8,) * 400, 10, **AIM) > 10**400


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"eps": 0}, ValueError, "eps must be above 0"),
        ({"eps": 0.6}, ValueError, "below 0.5"),
        ({"delta": float("nan")}, ValueError, "delta must be above 0"),
        ({"constant": "1"}, TypeError, "constant must be one known real"),
        ({"rank": 0}, ValueError, "rank must be at least 1"),
        ({"shape": (8, 8)}, ValueError, "at least 3 modes"),
    ],
)
def test_arguments_outside_the_theorem_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        bounds.two_stage_rate(**({"shape": (9, 9, 9), "rank": 2, "constant": 1} | AIM | change))
