import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.linalg.oracles import assert_slope, explicit, khatri_rao, normal, probe

KEY, SHAPE = jax.random.key(0), (4, 6)
FACTORS = [normal(k, n, 3, dtype=complex) for k, n in enumerate(SHAPE)]
WEIGHTS, COLUMNS = np.array([1, -2, 0.5j]), khatri_rao(FACTORS)


def inputs(scale=1):
    """Each kind of input, with the rows that it stands for."""
    factors = [scale * f for f in FACTORS]
    return {
        "flat": (scale * COLUMNS.T, COLUMNS.T),
        "tensor": (scale * COLUMNS[:, 0].reshape(SHAPE), COLUMNS[:, 0]),
        "Kron": (kf.Kron([f.T for f in factors]), COLUMNS.T),
        "KhatriRao": (kf.KhatriRao(factors), COLUMNS.T),
        "CP": (kf.CP(scale * WEIGHTS, factors), COLUMNS @ WEIGHTS),
    }


def expected(S, rows):
    sketched = rows @ np.asarray(S.to_dense()).T
    return np.abs(np.linalg.norm(sketched, axis=-1) ** 2 / np.linalg.norm(rows, axis=-1) ** 2 - 1)


@pytest.mark.parametrize(
    ("structured", "kind"), [*((False, kind) for kind in inputs()), (True, "Kron"), (True, "CP")]
)
def test_it_is_the_definition_at_any_scale(structured, kind):
    S = kf.modewise(KEY, SHAPE, (2, 3)) if structured else explicit(SHAPE, 5)
    for scale in (1, 1e-20, 1e20):
        x, rows = inputs(scale)[kind]
        found = kf.distortion(S, x)
        assert found.shape == rows.shape[:-1]
        np.testing.assert_allclose(found, expected(S, rows), atol=1e-5)
    assert not kf.distortion(S, inputs(0)[kind][0]).any()


def test_the_difference_of_two_close_vectors_keeps_its_digits():
    # The Gram formula would cancel all of float32's seven digits here. The sketch loses four.
    factors = [
        np.float32(normal(k, n, 1) + 1e-4 * normal(k + 5, n, 2)) for k, n in enumerate(SHAPE)
    ]
    S, gap = explicit(SHAPE, 5), khatri_rao(list(map(np.float64, factors))) @ [1, -1]
    found = kf.distortion(S, kf.CP([1, -1], factors))
    np.testing.assert_allclose(found, expected(S, gap), atol=1e-2)


def test_two_to_the_seventy_entries_are_never_formed():
    # A one-hot vector lands in one bucket, which keeps its norm.
    x = kf.Kron([1e10 * (np.arange(2**14) == k) for k in range(5)])
    assert kf.distortion(kf.tensor_sketch(KEY, (2**14,) * 5, 16), x) < 1e-5


@pytest.mark.parametrize(("kind", "real"), [("flat", True), ("Kron", False), ("CP", False)])
def test_gradients_are_right_and_finite_at_zero(x64, kind, real):
    loss = jax.jit(jax.value_and_grad(lambda x: probe(kf.distortion(explicit(SHAPE, 5), x))))
    x = jax.tree.map(lambda a: a.real if real else a, inputs()[kind][0])
    assert_slope(loss, x)
    assert not any(g.any() for g in jax.tree.leaves(loss(jax.tree.map(np.zeros_like, x))[1]))
    if kind == "CP":
        assert_slope(loss, kf.CP(WEIGHTS, [FACTORS[0] * [1, 0, 1], FACTORS[1]]))
        assert_slope(loss, kf.CP(WEIGHTS, [f[:, [0, 0, 0]] for f in FACTORS]))
        assert_slope(loss, kf.CP(np.array([1, -0.9, 0j]), [f[:, [0, 0, 1]] for f in FACTORS]))


def test_bad_input_is_refused():
    S = explicit(SHAPE, 5)
    with pytest.raises(TypeError, match="must be a sketch"):
        kf.distortion(kf.trp, COLUMNS.T)
    with pytest.raises(ValueError, match=r"\(24, 3\)"):
        kf.distortion(S, COLUMNS)
    with pytest.raises(ValueError, match="NaN or infinity"):
        kf.distortion(S, COLUMNS.T * np.nan)
