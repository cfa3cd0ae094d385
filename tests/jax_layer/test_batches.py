"""A batch that is taken in groups gives what a loop over its members gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from kfjlt_jax._jax.batches import in_groups
from kfjlt_jax._jax.cpu import as_accelerator, fitting_in_cache

SIZE = 2**17
GROUP = fitting_in_cache(SIZE)


def halvings(tree):
    x, limit = tree
    last = lax.while_loop(lambda s: s[0].max() > limit, lambda s: (s[0] / 2, s[1] + 1), (x, 0))
    return {"count": last[1], "first": last[0][:2], "limit": limit}


def members(*counts):
    rng = np.random.default_rng(0)
    return np.float32(rng.random((*counts, SIZE)) * 2 ** rng.uniform(0, 9, (*counts, 1)))


def expected(x, limit):
    return np.maximum(np.ceil(np.log2(x.max(-1) / limit)), 0)


@pytest.mark.parametrize("count", [1, GROUP, 3 * GROUP, 13])
@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("uneven", [False, True])
def test_each_member_gets_its_own_result(count, accelerator, uneven):
    x = members(count)
    with as_accelerator(accelerator):
        found = jax.vmap(lambda x: in_groups(halvings, (x, jnp.float32(3)), uneven))(x)
    np.testing.assert_array_equal(found["count"], expected(x, 3))
    np.testing.assert_array_equal(found["first"], x[:, :2] / 2 ** expected(x, 3)[:, None])
    np.testing.assert_array_equal(found["limit"], np.full(count, 3))


@pytest.mark.parametrize("uneven", [False, True])
def test_batches_nest_along_any_axis(uneven):
    x, limits = members(7), np.float32([1, 5, 40])
    inner = jax.vmap(lambda x, limit: in_groups(halvings, (x, limit), uneven)["count"], (1, None))
    found = jax.jit(jax.vmap(inner, (None, 0)))(x.T, limits)
    np.testing.assert_array_equal(found, expected(x, limits[:, None]))
