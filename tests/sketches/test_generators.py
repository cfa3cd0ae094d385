"""Under `vmap` the rbg generators draw a whole batch from its first key. A sketch must not."""

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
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
