"""Under `vmap` the rbg generators draw a whole batch from its first key. A sketch must not."""

import functools

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from kfjlt_jax.transforms.distributions import random_entries
from tests.sketches.cases import MAKERS, SHAPE, assert_close, normal

X = normal(*SHAPE)
USES = {
    **{name: lambda key, maker=maker: maker(key, SHAPE, 5)(X) for name, maker in MAKERS.items()},
    "compress": lambda key: kf.compress(key, X, 4)._fibres[0],
}


# One use for each place that draws. The second generator also splits and folds keys in batches.
@pytest.mark.parametrize(
    "name",
    [
        "kfjlt-dft",
        "kfjlt_tree",
        "trp",
        "tensor_sketch",
        "modewise",
        "leverage_sampling",
        "leverage_sampling-exact",
        "compress",
    ],
)
def test_each_key_of_a_batch_gives_what_it_gives_alone(name):
    keys = jax.random.split(jax.random.key(0, impl="unsafe_rbg"))
    batch = np.asarray(jax.jit(jax.vmap(USES[name]))(keys))
    assert_close(batch[1], USES[name](keys[1]))
    assert not np.allclose(*batch)


def test_the_adjoint_is_that_of_the_same_matrix():
    S, y = kf.random_projection(jax.random.key(0, impl="rbg"), SHAPE, 5), normal(5)
    assert np.vdot(S.adjoint(y), X) == pytest.approx(np.vdot(y, S(X)), rel=1e-5)


def test_gaussian_entries_are_jaxs_default_whatever_its_method_is_set_to(request):
    key = jax.random.key(3)
    expected = jax.random.normal(key, (1000,), np.float32)
    name = "jax_random_normal_mode"
    if name in jax.config.values:  # from JAX 0.12 on
        request.addfinalizer(functools.partial(jax.config.update, name, jax.config.values[name]))
        jax.config.update(name, "high")
    found = random_entries(key, "gaussian", (1000,), 1000, np.float32)
    np.testing.assert_array_equal(found, expected)
