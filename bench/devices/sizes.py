"""Calls at the sizes that an accelerator is for. They are only compiled, so they have no data."""

import functools

import jax
import numpy as np

import kfjlt_jax as kf
from bench.devices import plain


def array(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


KEY = jax.eval_shape(jax.random.key, 0)
CUBE, VAST = array(400, 400, 400), array(1000, 1000, 1000)
BATCH = array(256, dtype=KEY.dtype), array(256, 30, 30, 30)
RATINGS, EVENTS = (480_000, 18_000, 2_000), (20_000, 20_000, 2_000)


def sweep(**options):
    return kf.cp_als_sweep, jax.eval_shape(
        functools.partial(kf.cp_als_init, rank=10, **options), KEY, CUBE
    )


def fit(X, rank, **options):
    return lambda key, X: kf.cp_als(key, X, rank, **options), KEY, X


def masked(X, rank, **options):
    mask = array(*X.shape, dtype=bool)
    return lambda key, X, mask: kf.cp_als(key, X, rank, mask=mask, **options), KEY, X, mask


def sparse(function, shape, count):
    def call(key, indices, values):
        return function(key, kf.Sparse(indices, values, shape))

    return call, KEY, array(count, len(shape), dtype=np.int32), array(count)


# Each gives a function and its arguments.
SIZES = {
    "plain sweep": lambda: (plain.als_sweep, CUBE, [array(400, 10)] * 3),
    "sketched sweep": lambda: sweep(sketch="kfjlt"),
    "exact sweep": lambda: sweep(sketch="exact"),
    "plain fit": lambda: (functools.partial(plain.als, rank=10), KEY, CUBE),
    "fit": lambda: fit(CUBE, 10),
    "plain batch": lambda: (jax.vmap(functools.partial(plain.als, rank=5)), *BATCH),
    "batch": lambda: (jax.vmap(functools.partial(kf.cp_als, rank=5)), *BATCH),
    "nonnegative fit": lambda: fit(array(90, 100, 80, 70), 16, nonnegative=True),
    "masked fit": lambda: masked(VAST, 10),
    "exact masked fit": lambda: masked(VAST, 10, sketch="exact"),
    "sparse fit": lambda: sparse(functools.partial(kf.cp_als, rank=25), EVENTS, 10**7),
    "ratings": lambda: sparse(functools.partial(kf.cp_als, rank=50, mask="stored"), RATINGS, 10**8),
    "compress": lambda: (lambda key, X: kf.compress(key, X, 1000), KEY, VAST),
    "tucker": lambda: (lambda key, X: kf.tucker(key, X, (30, 30, 10)), KEY, array(145, 145, 200)),
    "vast tucker": lambda: (lambda key, X: kf.tucker(key, X, (20, 20, 20)), KEY, VAST),
    "sparse tucker": lambda: sparse(lambda key, X: kf.tucker(key, X, (16,) * 3), EVENTS, 10**7),
    "kronecker vectors": lambda: (
        lambda key, x: kf.kfjlt(key, (128,) * 3, 1024)(kf.Kron(x)),
        KEY,
        [array(4096, 128)] * 3,
    ),
}
