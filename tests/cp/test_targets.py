"""The solver's own sketches. The statistical tests use fixed seeds."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from kfjlt_jax.cp import draws
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.leverage import Leverage
from kfjlt_jax.cp.targets.mixed import Uniform, mix
from kfjlt_jax.multilinear.basis import Unchanged
from kfjlt_jax.multilinear.hartley import axes_of
from tests.cp.reference import KEY, gaussian

SEED = draws.hashed_seed(KEY)


def as_dense(X):
    return Dense.already_scaled(jnp.asarray(X))


def test_modes_fold_into_few_short_axes_with_little_padding():
    for size in [*range(1, 1200), 9217, 99991, 10**6 + 3]:
        assert size <= math.prod(axes_of(size)) <= 1.02 * size
        assert max(axes_of(size)) <= 96


@pytest.mark.parametrize("kind", ["constant", "spike"])
def test_mixing_keeps_the_norm_and_flattens_any_tensor(kind):
    X = np.ones((101, 60, 130), np.float32)
    X = X if kind == "constant" else X * (np.arange(X.size).reshape(X.shape) == 4321)
    tensor = as_dense(X)
    mixed = np.float64(mix(SEED, tensor, {})[0].values)
    assert np.linalg.norm(mixed) == pytest.approx(np.linalg.norm(X), rel=1e-5)
    # A product of three Gaussians has a fourth moment of 27. Unmixed, it is the tensor's size.
    assert np.mean(mixed**4) / np.mean(mixed**2) ** 2 < 100


@pytest.mark.parametrize("name", ["mixed", "leverage", "leverage in runs"])
@pytest.mark.parametrize("mode", [0, 2])
def test_sketched_normal_equations_are_unbiased(name, mode):
    rng, shape, trials = np.random.default_rng(0), (5, 97, 11), 4000
    tensor = as_dense(gaussian(rng, shape, np.complex64))
    factors = [gaussian(rng, (2, n), np.complex64) * rng.random(n) ** 3 for n in shape]
    sampler, basis = Leverage(tensor, 48, run=1 if name == "leverage" else 4), Unchanged()
    if name == "mixed":
        mixed, basis = mix(SEED, tensor, {})
        sampler = Uniform(mixed, 48, run=4)  # which does not divide eleven
    inside = basis.into(tuple(map(jnp.asarray, factors)))

    def one(stream):
        gram, rhs, _ = sampler.sample(draws.child(SEED, stream), mode, inside).equations(inside)
        return gram, basis.modes[mode].out_of(rhs) if name == "mixed" else rhs

    others = [f for k, f in enumerate(factors) if k != mode]
    design = np.einsum("ri,rj->rij", *others).reshape(2, -1)
    fibres = np.moveaxis(tensor.values, mode, -1).reshape(-1, shape[mode])
    exact = design.conj() @ design.T, design.conj() @ fibres
    for found, expected in zip(jax.jit(jax.vmap(one))(jnp.arange(trials)), exact, strict=True):
        # Five standard errors in each of at most 26 entries: below 1 in 50,000 by chance.
        assert np.all(np.abs(found.mean(0) - expected) < 5 * found.std(0) / trials**0.5)


def test_bits_are_uniform_and_unrelated_across_positions_streams_and_starts():
    def nibbles(seed, stream):
        return np.asarray(draws.bits(seed, stream, (2**16,)) % 16)

    base = nibbles(SEED, 7)
    others = [np.roll(base, 1), nibbles(SEED, 8), nibbles(draws.child(SEED, 0), 7)]
    for other in others:  # each fails by chance once in 10,000
        assert scipy.stats.chisquare(np.bincount(16 * base + other)).pvalue > 1e-4


@pytest.mark.parametrize("shape", [(101, 150, 140), (5, 700, 600), (7, 9, 600)])
def test_the_mixed_tensor_is_the_tensor_times_each_modes_own_matrix(shape):
    """The first two are mixed in slabs, and the sweeps rely on both forms agreeing."""
    X = gaussian(np.random.default_rng(0), shape)
    tensor, expected = as_dense(X), X
    mixed, basis = mix(SEED, tensor, {})
    for mode, mixer in enumerate(basis.modes):
        matrix = np.asarray(mixer.into(jnp.eye(shape[mode])))
        np.testing.assert_allclose(matrix @ matrix.T, np.eye(shape[mode]), atol=1e-5)
        expected = np.moveaxis(np.tensordot(matrix, expected, (0, mode)), 0, mode)
    np.testing.assert_allclose(mixed.values, expected, atol=2e-5)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_neighbouring_keys_give_unrelated_seeds(impl):
    keys = jax.vmap(lambda seed: jax.random.key(seed, impl=impl))(jnp.arange(2**14))
    nibbles = np.asarray(jax.vmap(draws.hashed_seed)(keys) % 16)
    for a, b in [nibbles.T, (nibbles[1:, 0], nibbles[:-1, 0]), (nibbles[1:, 1], nibbles[:-1, 1])]:
        assert scipy.stats.chisquare(np.bincount(16 * a + b)).pvalue > 1e-4
