"""One call of each family, with data of its own, to run or to compile on any device.

A call gives arrays that rounding hardly moves: a fit gives its model's tensor, not its factors.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import kfjlt_jax as kf
from bench.workloads import planted

# Relative differences between two devices. The first is below the rounding of a product in
# TensorFloat-32. Fits stop by a rule, so two may stand at different places near one optimum.
ROUNDING, STOPPING, DERIVATIVE = 5e-5, 5e-3, 2e-2
SMALL, LARGE, RANK = (24, 20, 22), (140, 130, 120), 4


class Call(NamedTuple):
    function: Callable  # of a key and the data
    data: Callable[[], tuple]
    tolerance: float
    traced: bool = True  # whether it runs under `jit`


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def tensor(shape=SMALL, seed=0, nonnegative=False):
    return (planted(shape, RANK, 0.3, 0.05, seed, nonnegative),)


def gappy(shape):
    return *tensor(shape), np.random.default_rng(1).random(shape) < 0.6


def entries(shape=(40, 36, 38)):
    X, seen = gappy(shape)
    return np.argwhere(seen).astype(np.int32), X[seen]


def complex_tensor():
    turns = np.exp(1j * np.arange(SMALL[0]))[:, None, None]
    return ((tensor()[0] * turns).astype(np.complex64),)


def batch():
    return (np.stack([tensor(seed=seed)[0] for seed in range(8)]),)


def sketched(makers, key, x, y, z, dense, indices):
    """Each sketch of Kronecker vectors, of a dense and of a sparse tensor, and its adjoint."""
    sparse = kf.Sparse(indices, dense[tuple(indices.T)], dense.shape)
    sketches = [maker(key, dense.shape, 64) for maker in makers]
    return [(S(kf.Kron((x, y, z))), S(sparse), S.adjoint(S(dense))) for S in sketches]


def sketches(*makers):
    def data():
        indices = np.random.default_rng(0).integers(SMALL, size=(500, 3), dtype=np.int32)
        return *(normal(50, n) for n in SMALL), normal(*SMALL), indices

    return Call(functools.partial(sketched, makers), data, ROUNDING)


def two_stages(key, shape, m):
    first, second = jax.random.split(key)
    return kf.chain(kf.modewise(first, shape, (8, 8, 8)), kf.fjlt(second, 512, m))


def linear_algebra(key, a, b, A, rhs):
    design = kf.KhatriRao((a, b))
    samplers = [kf.leverage_sampling(key, design, 200, exact=exact) for exact in (False, True)]
    U, values, Vh = kf.low_rank(kf.trp(key, (10, 12), 8), A)
    return (
        kf.lstsq(kf.kfjlt(key, (len(a), len(b)), 200), design, rhs),
        [kf.lstsq(S, design, design.to_dense().sum(1)) for S in samplers],  # whichever rows
        jnp.matmul(U * values[None], Vh, precision="highest"),
        kf.leverage_scores(A.T),
        1 + kf.distortion(kf.trp(key, (10, 12), 64), A.reshape(-1, 10, 12)),
    )


def cp(key, X, mask=None, **options):
    return kf.cp_als(key, X, RANK, mask=mask, **options).cp.to_dense()


def sparse_cp(key, indices, values, **options):
    return cp(key, kf.Sparse(indices, values, (40, 36, 38)), **options)


def judged(key, X):
    """The stepwise calls and core consistency."""
    first = kf.cp_als_init(key, X, RANK, sketch="exact")
    model = jax.lax.fori_loop(0, 200, lambda _, state: kf.cp_als_sweep(state), first).cp
    return model.to_dense(), kf.core_consistency(X, model)


def tucker(key, X):
    return kf.tucker(key, X, (RANK,) * 3).tucker.to_dense()


def sparse_tucker(key, indices, values):
    return tucker(key, kf.Sparse(indices, values, (40, 36, 38)))


def gradient(fit):
    return jax.grad(lambda key, X: jnp.sum(fit(key, X) ** 3), argnums=1)


def in_factors(key, *factors):
    X = kf.CP(0.5 ** jnp.arange(8.0), factors)
    return cp(key, X), tucker(key, X), X.norm()


def features(key, table, weight, x):
    def loss(params, ids):
        return jnp.tanh(jnp.matmul(params[0][ids], params[1], precision="highest")).sum()

    S, batch = kf.pytree_sketch(key, (table, weight), 64), np.arange(12).reshape(4, 3)
    gradients = jax.vmap(lambda ids: S(kf.factored_grad(loss)((table / 8, weight), ids)))(batch)
    return gradients, kf.polynomial_features(key, x, 16, degree=3, coef0=1.0)


def on_the_host(key, X):
    """Calls that choose outside a trace, on a NumPy array."""
    scan, fit = kf.rank_scan(key, X, (3, 4, 5)), kf.tucker(key, X, tol=0.06)
    return scan.best, scan.rel_error[1], scan.stability[1], fit.tucker.to_dense()


def fit(data, **options):
    return Call(functools.partial(cp, **options), data, STOPPING)


large = functools.partial(tensor, LARGE)
CALLS = {
    "cp_als, large": fit(large),
    "cp_als, large and masked": fit(lambda: gappy(LARGE)),
    "cp_als, nonnegative": fit(lambda: tensor((40, 42, 38, 36), 0, True), nonnegative=True),
    "cp_als, complex, by leverage": fit(complex_tensor, sketch="leverage"),
    "cp_als, sparse": Call(sparse_cp, entries, STOPPING),
    "cp_als, stored entries": Call(functools.partial(sparse_cp, mask="stored"), entries, STOPPING),
    "cp_als under vmap": Call(jax.vmap(cp, (None, 0)), batch, STOPPING),
    "cp_als under grad": Call(gradient(cp), tensor, DERIVATIVE),
    "cp_als, unrolled gradient": Call(
        gradient(functools.partial(cp, max_sweeps=30, tol=0)), tensor, DERIVATIVE
    ),
    "compress and fit": Call(lambda key, X: cp(key, kf.compress(key, X, 400)), tensor, STOPPING),
    "stepwise, consistency": Call(judged, tensor, STOPPING),
    "tucker": Call(tucker, large, STOPPING),
    "tucker, sparse": Call(sparse_tucker, entries, STOPPING),
    "tucker under grad": Call(gradient(tucker), tensor, DERIVATIVE),
    "fits of a CP": Call(in_factors, lambda: tuple(normal(n, 8) for n in SMALL), STOPPING),
    "gradients, polynomials": Call(
        features, lambda: (normal(50, 40), normal(40, 30), normal(9, 20)), ROUNDING
    ),
    "rank_scan, tucker by tol": Call(on_the_host, tensor, STOPPING, traced=False),
    "kfjlt": sketches(
        *(functools.partial(kf.kfjlt, transform=t) for t in ("real_dft", "dft", "dct", "hadamard"))
    ),
    "kfjlt_tree, modewise, fjlt": sketches(kf.kfjlt_tree, two_stages),
    "hashes and projections": sketches(
        kf.count_sketch, kf.tensor_sketch, kf.trp, kf.random_projection
    ),
    "linear algebra": Call(
        linear_algebra,
        lambda: (normal(30, 5), normal(40, 5), normal(60, 120), normal(1200)),
        ROUNDING,
    ),
}
