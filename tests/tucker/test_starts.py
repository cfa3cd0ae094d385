"""Warm starts, and the exact sweeps of high ranks, beside HOOI in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorly.tucker_tensor import TuckerTensor

import kfjlt_jax as kf
from bench.workloads import pines
from tests.cp.test_sparse import listed
from tests.tucker.reference import KEY, RANKS, SHAPE, check, dense, error, gap, hooi, planted
from tests.tucker.test_streaming import Counted


def test_exact_sweeps_keep_the_optimum_that_they_start_at():
    """The tensor is two blocks that share no slice, and the start is the weaker of them."""
    X, ranks = np.zeros(SHAPE, np.float32), (8, 7, 9)
    X[:15, :13, :17] = block = planted((15, 13, 17), ranks, 0.01)
    start = kf.Tucker(*hooi(X, ranks, 5))
    X[15:, 13:, 17:] = 3 * block
    assert gap(dense(*kf.tucker(KEY, X, ranks, init=start).tucker), dense(*start)) < 1e-4


HOLDERS = {
    "dense": (np.asarray, None),
    "sparse": (listed, None),
    "in factors": (lambda X: kf.Tucker(X, [None] * 3), None),
    "in memory, by blocks": (np.asarray, 400_000),
    "on disk": (Counted, 400_000),
}
SLOW = ["sparse", "in factors", "in memory, by blocks"]


@pytest.mark.parametrize(
    "name",
    ["dense", "on disk", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)],
)
def test_a_start_is_improved_whether_it_is_good_or_useless(name):
    X, (hold, max_memory) = planted(ranks=(12, 12, 12)), HOLDERS[name]
    best = kf.Tucker(*hooi(X, RANKS, 300))
    fit = kf.tucker(KEY, hold(X), RANKS, init=best, max_memory=max_memory)
    assert error(X, fit.tucker) <= (1 + 1e-6) * error(X, best)
    X = planted()
    for start in (best, jax.tree.map(np.zeros_like, best)):
        check(X, kf.tucker(KEY, hold(X), RANKS, init=start, max_memory=max_memory), sweeps=3)


def test_a_fit_a_pair_and_a_peers_model_are_the_same_start():
    X, fit = planted(), kf.tucker(KEY, planted(seed=1), RANKS)
    expected = kf.tucker(KEY, X, RANKS, init=fit).tucker.core
    for start in (fit.tucker, tuple(fit.tucker), TuckerTensor(fit.tucker.to_numpy())):
        np.testing.assert_array_equal(kf.tucker(KEY, X, RANKS, init=start).tucker.core, expected)


def test_a_tolerance_starts_at_the_ranks_of_the_start():
    X = planted()
    fit = kf.tucker(KEY, X, tol=0.11, init=kf.tucker(KEY, X, RANKS))
    check(X, fit, sweeps=3)


def test_a_batch_of_starts_gives_the_optimums_gradient_and_gets_none():
    def energy(X, start):
        model = kf.tucker(KEY, X, (None, 7, 9), init=start).tucker.to_dense()
        return jnp.sum(model**2) / 2, model

    X = np.stack([planted(ranks=(30, 7, 9), seed=seed) for seed in range(2)])
    rng = np.random.default_rng(0)
    factors = [None, rng.random((2, 26, 7), np.float32), rng.random((2, 34, 9), np.float32)]
    starts = kf.Tucker(np.ones((2, 30, 7, 9), np.float32), factors)
    (of_X, of_start), models = jax.jit(jax.vmap(jax.grad(energy, (0, 1), has_aux=True)))(X, starts)
    assert gap(of_X, models) < 1e-3
    assert gap(models[1], dense(*hooi(X[1], (30, 7, 9), 5))) < 1e-3
    assert not any(leaf.any() for leaf in jax.tree.leaves(of_start))


def test_at_high_ranks_the_fit_is_exact_and_so_the_same_for_every_key():
    X, ranks = pines()[:64, :70, :76], (24, 24, 24)
    first, second = (kf.tucker(jax.random.key(seed), X, ranks) for seed in range(2))
    check(X, first, ranks, sweeps=10)
    np.testing.assert_array_equal(first.tucker.core, second.tucker.core)
