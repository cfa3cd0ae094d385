"""Ordinary inputs give the answer for a clean array, and bad ones an error with the fix."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.sketches.cases import assert_close

KEY = jax.random.key(0)
S = kf.tensor_sketch(KEY, (3, 4), 5)
HUGE = kf.kfjlt(KEY, (8,) * 40, 5)
IMAGE = np.arange(244, 256).reshape(3, 4)
ones = np.ones


@pytest.mark.parametrize(
    "x",
    [
        IMAGE.astype(np.uint8),
        IMAGE.astype(np.float16),
        IMAGE.astype(">f8"),
        np.asfortranarray(IMAGE),
        np.repeat(IMAGE, 2, axis=1)[:, ::2],
        np.broadcast_to(IMAGE, (3, 4)),
        IMAGE.tolist(),
        IMAGE.ravel(),
    ],
)
def test_ordinary_input_is_read_as_floats(x):
    assert_close(S(x), S(IMAGE.astype(np.float32)))


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_extreme_scales_pass_through(scale):
    assert_close(np.float64(S(IMAGE * scale)) / scale, S(IMAGE))


BAD = [
    (lambda: kf.kfjlt(0, 4, 2), TypeError, "jax.random.key"),
    (lambda: kf.kfjlt(KEY, (4, 0), 2), ValueError, "at least 1"),
    (lambda: kf.trp(KEY, 4, 2.0), TypeError, "integer"),
    (lambda: kf.trp(KEY, 4, 2, repeats=0), ValueError, "repeats"),
    (lambda: kf.trp(KEY, 4, 2, dist="gausian"), ValueError, "mean 'gaussian'"),
    (lambda: kf.random_projection(KEY, 4, 2, dist="normal"), ValueError, "dist must"),
    (lambda: kf.fjlt(KEY, 4, 2, transform="DCT"), ValueError, "mean 'dct'"),
    (lambda: kf.kfjlt(KEY, 4, 2, replace="no"), TypeError, "True or False"),
    (lambda: kf.kfjlt(KEY, (3, 4), 13), ValueError, "replace=True"),
    (lambda: kf.kfjlt(KEY, (3, 4), 17, transform="hadamard"), ValueError, "16 rows"),
    (lambda: kf.fjlt(KEY, (8,) * 40, 2), ValueError, "Use kf.kfjlt"),
    (lambda: kf.count_sketch(KEY, 2**31, 2), ValueError, "kf.fold"),
    (lambda: kf.count_sketch(KEY, 4, 2**32 + 1), ValueError, "fewer rows"),
    (lambda: kf.modewise(KEY, (3, 4), 2), ValueError, "one size for each mode"),
    (lambda: kf.modewise(KEY, (3, 4), (4, 4), kind="dct"), ValueError, "without replacement"),
    (lambda: kf.chain(S, S), ValueError, "first.out_shape"),
    (lambda: kf.chain(S, kf.kfjlt), TypeError, "second must be a sketch"),
    (lambda: kf.leverage_sampling(KEY, ones((4, 2)), 2), TypeError, "KhatriRao"),
    (lambda: kf.leverage_sampling(KEY, kf.KhatriRao([IMAGE]), 2, exact="no"), TypeError, "exact"),
    (lambda: kf.fold(1.0, 2), ValueError, "last axis"),
    (lambda: S(ones((4, 3))), ValueError, r"\(3, 4\).*\(4, 3\)"),
    (lambda: S(kf.Kron([ones(4), ones(3)])), ValueError, r"shape=\(4, 3\)"),
    (lambda: S(kf.CP(None, [ones((3, 2))])), ValueError, "a CP with modes"),
    (lambda: S(kf.KhatriRao([ones((3, 2)), ones((4, 2))])), TypeError, "S @ x"),
    (lambda: S @ kf.KhatriRao([ones((3, 2)), ones((5, 2))]), ValueError, "KhatriRao with modes"),
    (lambda: S @ ones((3, 4)), ValueError, r"\(12, k\)"),
    (lambda: S @ kf.Kron([ones(3), ones(4)]), TypeError, r"S\(A\)"),
    (lambda: S @ S, TypeError, "kf.chain"),
    (lambda: S.adjoint(ones(4)), ValueError, r"output shape \(5,\)"),
    (lambda: HUGE.to_dense(), ValueError, "too large"),
    (lambda: HUGE.adjoint(ones(5)), ValueError, "too large"),
    (lambda: kf.count_sketch(KEY, (8,) * 40, 5)(kf.Kron([ones(8)] * 40)), ValueError, "forms"),
    (lambda: S(kf.Kron([ones((10**6, 1, 3)), ones((10**6, 4))])), ValueError, "too large"),
    (lambda: kf.count_sketch(KEY, 1, 2**30)(ones((10**4, 1))), ValueError, "too large"),
]


@pytest.mark.parametrize(("call", "error", "message"), BAD, ids=[case[2] for case in BAD])
def test_bad_input_names_the_cause_or_the_fix(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_import_touches_no_device():
    # The number of devices can be set only before the first use of one.
    program = (
        "import jax; before = dict(jax.config.values); import kfjlt_jax;"
        "assert before.items() <= jax.config.values.items();"
        "jax.config.update('jax_num_cpu_devices', 3)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert result.returncode == 0, result.stderr
