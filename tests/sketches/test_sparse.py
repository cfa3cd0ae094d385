"""Sketches of sparse input at sizes where the method matters. See also the conformance suite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import PartitionSpec

import kfjlt_jax as kf
from kfjlt_jax.sketches import projection
from tests.sketches.cases import MAKERS, assert_close, formed, normal, scattered
from tests.sketches.oracles import matrix_of

KEY, OTHER = jax.random.key(0), jax.random.key(1)
HUGE = (10**4,) * 4


def wide_middle(key, shape, m):
    first = kf.modewise(key, shape, (1000,) * len(shape), kind="dct")
    return kf.chain(first, kf.tensor_sketch(OTHER, first.out_shape, m))


def one_row(key, shape, m):
    """A sketch that samples only one row, which `scattered(shape, 5)` has."""
    factors = [np.eye(1, n, i).T for n, i in zip(shape, scattered(shape, 5)[3], strict=True)]
    return kf.leverage_sampling(key, kf.KhatriRao(factors), m)


@pytest.mark.parametrize(
    "maker",
    [kf.kfjlt, kf.kfjlt_tree, kf.trp, kf.tensor_sketch, MAKERS["modewise"], wide_middle, one_row],
)
def test_ten_to_the_sixteen_entries_give_the_sum_of_one_hot_kronecker_vectors(maker):
    S, indices, values = maker(KEY, HUGE, 6), scattered(HUGE, 5), normal(5)
    one_hot = [np.float32(np.arange(n)[:, None] == i) for n, i in zip(HUGE, indices.T, strict=True)]
    expected = np.asarray(S @ kf.KhatriRao(one_hot)) @ values
    assert expected.any()
    assert_close(S(kf.Sparse(indices, values, HUGE)).ravel(), expected)


@pytest.mark.parametrize("transform", ["real_dft", "dct", "hadamard"])
def test_many_chunks_with_short_and_long_modes_are_the_same_matrix(transform):
    shape = (2, 3, 701)
    S = kf.kfjlt(KEY, shape[1:], 601, transform=transform)
    indices, values = scattered(shape, 500), normal(500)
    expected = formed(indices, values, shape).reshape(2, -1) @ matrix_of(S).T
    assert_close(S(kf.Sparse(indices, values, shape)), expected)


def test_a_chain_of_three_takes_a_batch_with_two_axes():
    first = kf.chain(kf.modewise(KEY, (5, 6), (20, 20)), kf.modewise(OTHER, (20, 20), (9, 8)))
    S, shape = kf.chain(first, kf.trp(KEY, (9, 8), 3)), (2, 3, 30)
    indices, values = scattered(shape, 40), normal(40)
    expected = formed(indices, values, shape) @ matrix_of(S).T
    assert_close(S(kf.Sparse(indices, values, shape)), expected)


def test_runs_of_rows_that_are_part_of_the_matrix_are_those_of_a_dense_input(monkeypatch):
    monkeypatch.setattr(projection, "_RUN", 40)
    S = kf.random_projection(jax.random.key(0, impl="rbg"), 13, 7)
    x = scipy.sparse.random_array((4, 13), density=0.4, format="csr", rng=0)
    assert_close(S(x), S(x.toarray()))


@pytest.mark.parametrize("maker", [kf.kfjlt, kf.fjlt, kf.count_sketch, kf.random_projection])
def test_a_gradient_holds_neither_the_batch_nor_all_the_columns(maker, scratch):
    shape, count, m = (500, 300, 400), 200_000, 500

    def loss(values, indices):
        return jnp.sum(maker(KEY, shape[1:], m)(kf.Sparse(indices, values, shape)) ** 2)

    # The batch would take 240 MB, and the columns 400 MB.
    assert scratch(jax.grad(loss), normal(count), np.int32(scattered(shape, count))) < 80e6


@pytest.mark.parametrize("maker", [kf.trp, kf.tensor_sketch])
def test_no_entries_give_zeros_and_a_traced_index_outside_gives_nan(maker):
    S = maker(KEY, (3, 4), 5)
    np.testing.assert_array_equal(S @ scipy.sparse.csr_array((12, 2)), np.zeros((5, 2)))
    assert np.isnan(jax.jit(lambda i: S(kf.Sparse(i, [1.0], (3, 4))))(np.array([[1, 4]]))).any()


def test_keys_and_indices_are_mapped_over():
    keys, indices, values = jax.random.split(KEY), scattered((3, 4), 14).reshape(2, 7, 2), normal(7)
    y = jax.vmap(lambda key, i: kf.trp(key, (3, 4), 5)(kf.Sparse(i, values, (3, 4))))(keys, indices)
    x = formed(indices[1], values, (3, 4))
    assert_close(y[1], matrix_of(kf.trp(keys[1], (3, 4), 5)) @ x.ravel())


def test_each_device_sketches_its_own_entries():
    S, indices, values = kf.trp(KEY, (3, 4), 5), scattered((3, 4), 8), normal(8)
    mesh = jax.make_mesh((1,), ("d",))
    x = jax.device_put(
        kf.Sparse(indices, values, (3, 4)), jax.NamedSharding(mesh, PartitionSpec("d"))
    )
    summed = jax.shard_map(lambda x: jax.lax.psum(S(x), "d"), mesh=mesh, out_specs=PartitionSpec())
    for y in (S(x), jax.jit(summed)(x)):
        assert_close(y, matrix_of(S) @ formed(indices, values, (3, 4)).ravel())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: kf.count_sketch(KEY, HUGE, 5)(x), "Use kf.kfjlt"),
        (lambda x: kf.random_projection(KEY, HUGE, 5)(x), "Use kf.kfjlt"),
        (lambda x: kf.trp(KEY, 10**4, 5)(x), "in parts"),
        (lambda x: kf.trp(KEY, 7, 5)(x), "must end in"),
        (lambda x: kf.trp(KEY, 10**4, 5) @ x, r"\(10000, k\)"),
    ],
)
def test_a_wrong_shape_or_an_impossible_size_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(kf.Sparse([[0, 1, 2, 3]], [1.0], HUGE))
