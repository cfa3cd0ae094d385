"""Masks that leave a narrow band, along which a component's signs may disagree."""

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from kfjlt_jax.cp.sparse_inputs import as_entries
from kfjlt_jax.cp.targets.masked import Masked
from kfjlt_jax.tensors.dense import measured
from tests.cp.reference import KEY, error, noisy_cp

SHAPE, RANK = (60, 58, 12), 3
ROW, COLUMN, LAYER = np.indices(SHAPE)
BAND = abs(ROW - COLUMN) < 4
CHANCE = np.random.default_rng(0).random(SHAPE)


def stored(X, mask):
    return kf.Sparse(np.int32(np.argwhere(mask)), X[mask], SHAPE)


def is_planted(cp, X, factors):
    close = kf.factor_match_score(cp, kf.CP(np.ones(RANK), factors)) > 0.95
    return close and error(X, cp, BAND) < error(X, (None, factors), BAND)


@pytest.mark.parametrize(
    ("mask", "local"),
    [
        (BAND, True),
        (BAND & (CHANCE < 0.5), True),
        (abs(COLUMN - 5 * LAYER) < 8, True),
        (CHANCE < 0.5, False),
        (CHANCE < 0.02, False),
    ],
)
def test_only_a_mask_whose_entries_gather_pays_for_the_signs(mask, local):
    X = noisy_cp(SHAPE, RANK)[0]
    assert measured(*jax.device_put((X, mask))).viewed_as(Masked).local == local
    assert as_entries(stored(X, mask), None, True).local == local


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sparse", [False, True])
def test_the_planted_factors_are_found(sparse, seed):
    X, factors = noisy_cp(SHAPE, RANK, 0.03, seed=seed)
    data, mask = (stored(X, BAND), "stored") if sparse else (X, BAND)
    fit = kf.cp_als(KEY, data, RANK, mask=mask)
    assert is_planted(fit.cp, X, factors)
    assert fit.status == kf.Status.CONVERGED


def test_a_band_is_mended_in_a_batch_beside_scattered_gaps():
    (X, factors), masks = noisy_cp(SHAPE, RANK, 0.03), np.stack([BAND, CHANCE < 0.5])
    fits = jax.jit(jax.vmap(lambda mask: kf.cp_als(KEY, X, RANK, mask=mask, init="svd")))(masks)
    banded, scattered = (jax.tree.map(lambda x, k=k: x[k], fits.cp) for k in range(2))
    assert is_planted(banded, X, factors)
    assert error(X, scattered, masks[1]) < error(X, (None, factors), masks[1])


def test_a_loss_on_a_band_gets_a_warning_whose_advice_finds_the_factors(recwarn):
    X, factors = noisy_cp(SHAPE, RANK, 0.03)
    with pytest.warns(UserWarning, match="init=kf.cp_als") as caught:
        kf.cp_als(KEY, X, RANK, mask=BAND, loss="huber")
    assert caught[0].filename == __file__
    kf.cp_als(KEY, X, RANK, mask=CHANCE < 0.5, loss="huber")
    start = kf.cp_als(KEY, X, RANK, mask=BAND)
    assert is_planted(kf.cp_als(KEY, X, RANK, mask=BAND, loss="huber", init=start).cp, X, factors)
    assert not recwarn
