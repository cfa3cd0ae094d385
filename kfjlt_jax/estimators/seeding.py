"""From scikit-learn's `random_state` to a JAX key."""

from typing import Any

import jax
import numpy as np
from sklearn.utils import check_random_state


def key_from(random_state: Any) -> jax.Array:
    """A key drawn from None, an int or a `numpy.random.RandomState`, as scikit-learn reads them.

    An int always gives the same key. None and a `RandomState` give a new one on each call. The
    generator is named, so that JAX's default does not change what a seed means.
    """
    words = check_random_state(random_state).randint(2**32, size=2, dtype=np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")
