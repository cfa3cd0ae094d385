"""MTTKRP, in whichever order the lengths of the modes choose."""

import jax
import numpy as np
import pytest

from kfjlt_jax.multilinear.products import mttkrps
from tests.sketches.cases import assert_close, normal


@pytest.mark.parametrize("shape", [(20, 18, 3, 2), (2, 3, 18, 20), (40, 2, 3, 2, 2, 2)], ids=str)
def test_every_modes_mttkrp_is_numpys(shape):
    X, order = normal(*shape), len(shape)
    factors = tuple(normal(5, n, seed=k + 1) for k, n in enumerate(shape))
    for mode, found in enumerate(jax.jit(mttkrps, static_argnums=2)(factors, X, False)):
        others = [x for k, rows in enumerate(factors) if k != mode for x in (rows, [order, k])]
        assert_close(found, np.einsum(X, range(order), *others, [order, mode]))
