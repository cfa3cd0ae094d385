"""Missing entries, beside the planted tensor and beside HOOI that imputes them, in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from bench.workloads import pines
from tests.cp.reference import dense as dense_cp
from tests.cp.reference import gaussian, noisy_cp
from tests.tucker.reference import KEY, RANKS, SHAPE, dense, double, gap, hooi, planted


def seen(share, seed=0, shape=SHAPE):
    return np.random.default_rng(seed).random(shape) < share


def imputed(X, mask, ranks, rounds):
    """The model that filling the gaps from the last model leads to."""
    model = np.full(X.shape, double(X)[mask].mean())
    for _ in range(rounds):
        model = dense(*hooi(np.where(mask, X, model), ranks, 1))
    return model


def fibres_and_a_block(seed):
    mask = np.broadcast_to(seen(0.4, seed, (*SHAPE[:2], 1)), SHAPE).copy()
    mask[:15, :, :17] = False
    return mask


CASES = {
    "half": ({"noise": 0.1}, lambda seed: seen(0.5, seed)),
    "a tenth, graded": ({"noise": 1e-3, "decay": 0.5}, lambda seed: seen(0.1, seed)),
    "fibres and a block": ({"noise": 0.02, "decay": 0.8}, fibres_and_a_block),
}


@pytest.mark.parametrize("name", CASES)
def test_hidden_entries_come_back_nearer_than_the_noise(name):
    options, draw = CASES[name]
    for seed in range(5):
        X, clean = (planted(seed=seed, **options | own) for own in ({}, {"noise": 0}))
        mask = draw(seed)
        fit = kf.tucker(jax.random.key(seed), np.where(mask, X, np.nan), RANKS, mask=mask)
        model = dense(*fit.tucker)
        assert gap(model[~mask], clean[~mask]) < 0.6 * options["noise"]
        assert fit.rel_error == pytest.approx(gap(model[mask], X[mask]), rel=1e-3)


def test_a_tensor_with_no_noise_is_completed_to_rounding():
    X = planted(noise=0) * np.float32(1e20)
    assert gap(dense(*kf.tucker(KEY, X, RANKS, mask=seen(0.3)).tucker), X) < 1e-5


def test_real_data_is_fitted_as_well_as_by_imputing():
    X, mask = pines()[:30, :26, 10:180:5], seen(0.5)
    best = imputed(X, mask, RANKS, 60)
    for seed in range(3):
        model = dense(*kf.tucker(jax.random.key(seed), X, RANKS, mask=mask).tucker)
        assert gap(model[mask], X[mask]) < 1.005 * gap(best[mask], X[mask])
        assert gap(model[~mask], X[~mask]) < 1.02 * gap(best[~mask], X[~mask])


def test_every_way_to_name_the_gaps_gives_one_fit():
    X, mask = planted(), seen(0.7, shape=SHAPE[1:])
    full = np.broadcast_to(mask, SHAPE)
    expected, upper = kf.tucker(KEY, X, RANKS, mask=full), np.arange(26)[:, None] < 13
    for data, given in [
        (np.where(full, X, np.inf), mask),
        (jnp.asarray(X), jnp.asarray(mask, int)),
        (np.where(full, X, np.nan), "nan"),
        (np.ma.array(X, mask=~full), None),
        (np.ma.array(np.where(mask | upper, X, np.nan), mask=~full & upper), "nan"),
    ]:
        found = kf.tucker(KEY, data, RANKS, mask=given)
        np.testing.assert_array_equal(found.tucker.core, expected.tucker.core)


def test_a_slice_with_no_observed_entry_is_zero():
    X, mask = planted(), seen(0.5)
    mask[3] = False
    model = dense(*kf.tucker(KEY, X, RANKS, mask=mask).tucker)
    assert abs(model[3]).max() < 1e-3 * abs(model).max()
    assert gap(model[4:], planted(noise=0)[4:]) < 0.05


def test_a_batch_with_a_whole_mode_and_a_start_has_the_gradient_of_differences(x64):
    shape, ranks, rng = (7, 8, 9), (None, 2, 3), np.random.default_rng(1)
    X = np.stack([planted(shape, (7, 2, 3), 0.1, np.complex128, seed) for seed in range(2)])
    mask, change = seen(0.7, shape=X.shape), gaussian(rng, X.shape, X.dtype)
    start = kf.Tucker(np.ones((7, 2, 3)), [None, rng.random((8, 2)), rng.random((9, 3))])

    def loss(X):
        fit = kf.tucker(KEY, X, ranks, init=start, mask="nan")
        return sum(jnp.sin(leaf.real + leaf.imag + 1).sum() for leaf in jax.tree.leaves(fit)), fit

    both, holed = (
        jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True))),
        np.where(mask, X, np.nan),
    )
    (_, fits), gradients = both(holed)
    up, down = (np.asarray(both(holed + step * change)[0][0]) for step in (1e-5, -1e-5))
    slopes = (np.asarray(gradients) * change).real.sum((1, 2, 3))
    np.testing.assert_allclose(slopes, (up - down) / 2e-5, rtol=1e-3)
    assert not np.asarray(gradients)[~mask].any()
    assert (np.asarray(fits.rel_error) < 0.1).all()


def test_too_few_entries_for_the_unknowns_get_a_warning(recwarn):
    X = planted()
    unknowns = np.prod(RANKS) + np.dot(RANKS, np.subtract(SHAPE, RANKS))
    order = np.random.default_rng(1).permutation(X.size).reshape(SHAPE)
    kf.tucker(KEY, X, RANKS, mask=order < 5 * unknowns)
    assert not recwarn
    with pytest.warns(UserWarning, match=f"{4 * unknowns} entries for {unknowns} unknowns"):
        kf.tucker(KEY, X, RANKS, mask=order < 4 * unknowns)


def banded(seed):
    X, factors = noisy_cp(SHAPE, 3, 0.03, seed=seed)
    i, j, _ = np.indices(SHAPE)
    return X, dense_cp(None, factors), abs(i / SHAPE[0] - j / SHAPE[1]) < 0.12


@pytest.mark.parametrize("seed", range(4))
def test_a_narrow_band_is_completed(seed, recwarn):
    X, clean, mask = banded(seed)
    model = kf.tucker(KEY, X, (3, 3, 3), mask=mask).tucker.to_dense()
    assert np.linalg.norm(model - clean) < 0.1 * np.linalg.norm(clean)
    assert not recwarn


def test_a_model_that_runs_off_into_the_gaps_gets_a_warning():
    _, clean, mask = banded(0)
    i, j, _ = np.indices(SHAPE)
    X = np.float32(clean * np.exp(6 * (i / SHAPE[0] - j / SHAPE[1])))
    start = kf.tucker(KEY, X, (3, 3, 3))
    with pytest.warns(UserWarning, match="times the size of the observed ones"):
        kf.tucker(KEY, X, (3, 3, 3), mask=mask, init=start)
