import functools

import jax
import numpy as np
import pytest
from scipy import stats

import kfjlt_jax as kf
from tests.linalg.oracles import normal

KEY, X = jax.random.key(0), normal(0, 256)


def test_a_gaussian_size_agrees_with_the_chi_square_law():
    def failure(m):
        return stats.chi2.sf(1.3 * m, m) + stats.chi2.cdf(0.7 * m, m)

    m = kf.calibrate(KEY, kf.random_projection, [3, 4], eps=0.3, delta=0.1)
    # A size that fails 5% of the time shows over 77 failures in 1000 with probability 1e-4.
    assert failure(m) < 0.1
    assert failure(m / 1.03) > 0.05


def test_a_calibrated_size_holds_on_fresh_keys():
    m = kf.calibrate(KEY, kf.count_sketch, X, eps=0.2, delta=0.2)
    trial = jax.jit(jax.vmap(lambda key: kf.distortion(kf.count_sketch(key, 256, m), X)))
    failures = int(np.sum(trial(jax.random.split(jax.random.key(1), 4000)) > 0.2))
    assert stats.binom.ppf(1e-4, 4000, 0.1) < failures < stats.binom.ppf(1 - 1e-4, 4000, 0.2)


def test_a_strict_aim_takes_every_row_that_there_is():
    maker = functools.partial(kf.kfjlt, transform="dct")
    assert kf.calibrate(KEY, maker, kf.Kron([[1, 2], [3, 1]]), eps=1e-4, delta=0.5) == 4


def test_an_aim_out_of_reach_is_an_error():
    def few_rows(key, shape, m):
        if m > 4:
            raise ValueError("out of rows")
        return kf.random_projection(key, shape, m)

    with pytest.raises(ValueError, match="No size that this maker allows"):
        kf.calibrate(KEY, few_rows, np.ones(4), eps=0.01, delta=0.1)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"key": 0}, TypeError, "PRNG key"),
        ({"maker": "kfjlt"}, TypeError, "maker must be a function"),
        ({"maker": lambda key, shape, m: np.eye(m)}, TypeError, "must be a sketch"),
        ({"maker": functools.partial(kf.kfjlt, transform="dtc")}, ValueError, "Did you mean"),
        ({"eps": -1}, ValueError, "eps must be above 0"),
        ({"delta": 1e-9}, ValueError, "kf.bounds"),
        ({"x": [1, np.nan]}, ValueError, "NaN or infinity"),
    ],
)
def test_bad_input_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        kf.calibrate(**({"key": KEY, "maker": kf.trp, "x": X, "eps": 0.5, "delta": 0.2} | change))


def test_a_trace_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: kf.calibrate(KEY, kf.trp, x, eps=0.5, delta=0.2))(X)
