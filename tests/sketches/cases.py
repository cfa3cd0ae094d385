"""The sketches that the conformance suite runs on. A new sketch is one new line in `MAKERS`."""

from functools import partial

import jax
import numpy as np

import kfjlt_jax as kf

SHAPE = (3, 4)


def normal(*shape, seed=0, dtype=np.float32):
    rng = np.random.default_rng([seed, *shape])
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else x).astype(dtype)


def scattered(shape, count):
    """Indices `(count, d)` in no order, which may repeat."""
    return np.random.default_rng(count).integers(shape, size=(count, len(shape)))


def formed(indices, values, shape):
    x = np.zeros(shape, np.result_type(values, float))
    np.add.at(x, tuple(indices.T), values)
    return x


def assert_close(actual, expected, dtype=np.float32):
    """Equal to within 100 roundings of the largest entry."""
    assert actual.shape == expected.shape
    tolerance = 100 * np.finfo(dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def two_stage(key, shape, m):
    a, b = jax.random.split(key)
    middle = (2,) * len(shape)
    return kf.chain(kf.modewise(a, shape, middle), kf.count_sketch(b, 2 ** len(shape), m))


def leverage(key, shape, m, exact=False):
    return kf.leverage_sampling(key, kf.KhatriRao([normal(n, 2) for n in shape]), m, exact=exact)


def modewise(key, shape, m, kind="sparse"):
    return kf.modewise(key, shape, (m // 2,) + (2,) * (len(shape) - 1), kind=kind)


def one_leaf(key, shape, m):
    return kf.pytree_sketch(key, jax.ShapeDtypeStruct(tuple(shape), np.float32), m)


MAKERS = {
    "kfjlt": kf.kfjlt,
    "kfjlt-dft": partial(kf.kfjlt, transform="dft", replace=True),
    "kfjlt-dct": partial(kf.kfjlt, transform="dct"),
    "kfjlt_tree": kf.kfjlt_tree,
    "fjlt-hadamard": partial(kf.fjlt, transform="hadamard"),
    "trp": partial(kf.trp, dist="very_sparse", repeats=2),
    "tensor_sketch": kf.tensor_sketch,
    "count_sketch": kf.count_sketch,
    "random_projection": kf.random_projection,
    "modewise": modewise,
    "chain": two_stage,
    "leverage_sampling": leverage,
    "leverage_sampling-exact": partial(leverage, exact=True),
    "pytree_sketch": one_leaf,
}
