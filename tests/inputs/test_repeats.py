"""Entries at one index add up to rounding, however many they are."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import kfjlt_jax as kf
from tests.sketches.cases import assert_close, formed, normal, scattered
from tests.sketches.oracles import matrix_of

KEY, SHAPE, COUNT = jax.random.key(0), (2, 3, 4), 2**17
# Two indices in turn, which a sample at even steps would take for one.
PAIR = np.int32(np.tile([[1, 2, 3], [0, 1, 0]], (COUNT // 2, 1)))
TENTHS = np.full(COUNT, 0.1, np.float32)
EPS = np.finfo(np.float32).eps


def to_dense(indices, values):
    return kf.Sparse(indices, values, SHAPE).to_dense()


VALUES = {
    "tenths": TENTHS,
    "one large, then small": np.float32(np.where(np.arange(COUNT) < 2, 2**24, 1)),
    "a scale for each index": TENTHS * np.float32(np.tile([1e-30, -1e30], COUNT // 2)),
    "any sizes": np.exp(5 * normal(COUNT)),
    "complex": TENTHS * np.complex64(1 - 1e-9j),
}


@pytest.mark.parametrize("name", VALUES)
def test_each_sum_is_right_to_rounding(name):
    found, expected = to_dense(PAIR, VALUES[name]), formed(PAIR, VALUES[name], SHAPE)
    for part in (np.real, np.imag):
        np.testing.assert_allclose(part(found), part(expected), rtol=2 * EPS)


def test_double_precision_keeps_its_digits_too(x64):
    values = np.full(COUNT, 0.1)
    found = float(to_dense(PAIR, values)[1, 2, 3])
    assert found == pytest.approx(math.fsum(values[::2]), rel=5e-16, abs=0)


def test_indices_that_share_a_hash_stay_apart():
    shape = (50, 60, 70)
    indices, values = scattered(shape, COUNT), abs(normal(COUNT))
    indices[::9] = 0
    found = kf.Sparse(indices, values, shape).to_dense()
    np.testing.assert_allclose(found, formed(indices, values, shape), rtol=2 * EPS)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_nan_or_infinity_spoils_only_its_own_sum(bad):
    values = np.where(np.arange(COUNT) == 7, np.float32(bad), TENTHS)
    np.testing.assert_allclose(to_dense(PAIR, values), formed(PAIR, values, SHAPE), rtol=2 * EPS)


def test_traced_sums_and_their_derivatives_are_as_accurate():
    def energy(values, indices):
        return jnp.sum(to_dense(indices, values) ** 2) / 2

    def gradient_and_curvature(indices):
        return jax.jvp(lambda values: jax.grad(energy)(values, indices), (TENTHS,), (TENTHS,))

    batch = np.stack([PAIR, 0 * PAIR])
    expected = [formed(own, TENTHS, SHAPE)[tuple(own.T)] for own in batch]
    for found in jax.jit(jax.vmap(gradient_and_curvature))(batch):
        np.testing.assert_allclose(found, expected, rtol=4 * EPS)


def test_each_device_merges_its_own_entries():
    mesh = jax.make_mesh((1,), ("d",))
    x = jax.device_put((PAIR, TENTHS), jax.NamedSharding(mesh, PartitionSpec("d")))
    summed = jax.shard_map(
        lambda *x: jax.lax.psum(to_dense(*x), "d"), mesh=mesh, out_specs=PartitionSpec()
    )
    for found in (to_dense(*x), jax.jit(summed)(*x)):
        np.testing.assert_allclose(found, formed(PAIR, TENTHS, SHAPE), rtol=2 * EPS)
    shared = jax.shard_map(
        jax.grad(lambda values, i: jax.lax.psum(to_dense(i, values)[0, 1, 0], "d")),
        mesh=mesh, in_specs=(PartitionSpec(), PartitionSpec("d")), out_specs=PartitionSpec(),
    )  # fmt: skip
    np.testing.assert_array_equal(jax.jit(shared)(TENTHS, x[0]), np.arange(COUNT) % 2)


@pytest.mark.parametrize("maker", [kf.kfjlt, kf.count_sketch])
def test_a_sketch_is_that_of_the_sums(maker):
    S = maker(KEY, SHAPE[1:], 5)
    expected = formed(PAIR, TENTHS, SHAPE).reshape(2, -1) @ matrix_of(S).T
    assert_close(S(kf.Sparse(PAIR, TENTHS, SHAPE)), expected)


def test_decompositions_fit_the_sums():
    x = kf.Sparse(0 * PAIR, TENTHS, SHAPE)
    for model in (kf.cp_als(KEY, x, 1, max_sweeps=2).cp, kf.tucker(KEY, x, (1, 1, 1)).tucker):
        assert_close(model.to_dense(), formed(0 * PAIR, TENTHS, SHAPE))
