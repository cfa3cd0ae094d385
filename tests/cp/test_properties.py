"""What holds for every shape, rank, type and combination of options."""

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import kfjlt_jax as kf
from tests.cp.reference import error, gaussian


@pytest.mark.slow
@settings(max_examples=12, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.randoms(use_true_random=True))
def test_every_fit_is_finite_honest_and_obeys_its_options(random):
    rng = np.random.default_rng(random.getrandbits(32))
    shape = tuple(rng.choice([1, 2, 3, 5, 8, 13], rng.integers(2, 5)))
    rank, dtype = rng.integers(1, 6), random.choice(["f4", "f8", "c8", "c16"])
    X = (gaussian(rng, shape, dtype) * 10.0 ** rng.integers(-12, 13)).astype(dtype)
    start = [gaussian(rng, (n, rank), dtype) * np.abs(X).max() ** (1 / X.ndim) for n in shape]
    options = {
        "sketch": random.choice(["auto", "kfjlt", "leverage", "exact"]),
        "resample": random.choice([None, False]),
        "polish": random.choice([None, 0, 1]),
        "max_sweeps": random.choice([1, 30, 1000]),
        "init": random.choice(["random", "svd", (None, start)]),
        "nonnegative": random.choice([(), (0,), range(X.ndim)]) if dtype[0] == "f" else (),
        "l2": random.choice([0, 0.1]),
    }
    if random.random() < 0.4:  # the default route, with the data's own constraints
        options |= {"sketch": "auto", "resample": None, "polish": None, "max_sweeps": 1000}
    mask = True
    if options["sketch"] != "kfjlt" and random.random() < 0.5:
        mask = options["mask"] = (rng.random(shape) < 0.7) | (np.abs(X) == np.abs(X).max())
    with jax.enable_x64(dtype in ("f8", "c16")):
        fit = jax.device_get(kf.cp_als(jax.random.key(rng.integers(99)), X, rank, **options))

    weights, factors = fit.cp
    assert fit.status != kf.Status.NONFINITE
    assert [(f.shape, f.dtype) for f in factors] == [((n, rank), X.dtype) for n in shape]
    assert np.all(np.diff([*weights, 0]) <= 0)
    np.testing.assert_allclose([np.linalg.norm(f, axis=0) for f in factors], 1, rtol=1e-5)
    assert all(factors[mode].min() >= 0 for mode in options["nonnegative"])
    true = error(X, fit.cp, mask)
    assert fit.rel_error == pytest.approx(true, rel=0.02, abs=50 * float(np.finfo(dtype).eps))
    if not isinstance(options["init"], str) and not options["nonnegative"] and not options["l2"]:
        assert true <= error(X, options["init"], mask) * (1 + 1e-5)
