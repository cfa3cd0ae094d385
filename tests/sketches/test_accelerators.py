"""The branches that a GPU or TPU takes, run on the CPU."""

import re

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from kfjlt_jax._jax.cpu import as_accelerator
from kfjlt_jax.transforms.leverage import weighted_rows
from kfjlt_jax.transforms.product_leverage import exact_rows
from tests.sketches.cases import assert_close, formed, normal, scattered
from tests.sketches.oracles import matrix_of

KEY = jax.random.key(0)


def loops(f, *args, platform):
    """The loops of a program, but for those of the random generator and of running sums."""
    module = jax.export.export(jax.jit(f), platforms=[platform])(*args).mlir_module()
    functions = (
        f for f in module.split("func.func") if not re.search("threefry|chlo.scan", f[:40])
    )
    return sum(text.count("stablehlo.while") for text in functions)


def test_sparse_input_and_scatters_give_the_matrix_in_one_step():
    shape, S = (20, 30), kf.trp(KEY, (20, 30), 64)
    indices, values, x = scattered(shape, 5000), normal(5000), normal(40, 600)
    hashed = kf.count_sketch(KEY, 600, 64)

    def sketches(values, x):
        return S(kf.Sparse(indices, values, shape)), hashed(x)

    with as_accelerator(True):
        sparse, dense = jax.jit(sketches)(values, x)
    assert_close(sparse, matrix_of(S) @ formed(indices, values, shape).ravel())
    assert_close(dense, x @ matrix_of(hashed).T)
    assert loops(hashed, x, platform="cuda") == 0 < loops(hashed, x, platform="cpu")


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_weighted_rows_loop_only_to_redraw(platform):
    p = np.full(1000, 1e-3, np.float32)
    assert loops(lambda key, p: weighted_rows(key, p, 500), KEY, p, platform=platform) == 1


def test_weighted_rows_are_those_of_a_cpu():
    p = np.float32([0, 0.5, 0, 0, 0.25, 0.25, 0])
    draw = jax.jit(weighted_rows, static_argnums=2)
    with as_accelerator(True):
        rows, chances = draw(KEY, p, 200)
    np.testing.assert_array_equal(rows, draw(KEY, p, 200)[0])
    assert_close(chances, p[np.asarray(rows)])


def test_exact_rows_have_the_chances_of_the_dense_leverage_scores(x64):
    factors = [normal(n, 2, dtype=float) for n in (1300, 1100)]
    words = np.random.default_rng(0).integers(2**32, size=(2, 5000), dtype=np.uint32)
    with as_accelerator(True):
        (i, j), chances = exact_rows(factors, words)
    inverse = np.linalg.inv((factors[0].T @ factors[0]) * (factors[1].T @ factors[1]))
    rows = factors[0][i] * factors[1][j]
    scores = np.sum(rows @ inverse * rows, axis=1)
    # A chance is a whole number of tickets, of 2³¹.
    np.testing.assert_allclose(np.prod(chances, axis=0), scores / 2, rtol=1e-3)
