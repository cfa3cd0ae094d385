import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from kfjlt_jax._jax.cpu import fitting_in_cache
from tests.cp.reference import KEY, RANK, SHAPE, best_error, dense, error, noisy_cp


def test_a_new_key_new_data_or_new_ridge_compiles_nothing(compilations):
    def run(seed, l2):
        maker = functools.partial(kf.trp, dist="rademacher")
        X, factors = noisy_cp((5, 6, 7), 2, seed=seed)
        options = {"sketch": maker, "sketch_size": 20, "polish": 0, "init": (None, factors)}
        return kf.cp_als(jax.random.key(seed), X, 2, l2=l2, **options)

    run(0, 0.0)
    assert compilations
    compilations.clear()
    run(1, 0.5)
    assert not compilations


def test_one_key_gives_one_fit_legacy_or_typed():
    X, _ = noisy_cp()
    fits = [kf.cp_als(k, X, RANK, sketch="kfjlt") for k in (KEY, jax.random.PRNGKey(0))]
    chex.assert_trees_all_equal(*fits)
    assert kf.cp_als(jax.random.key(1), X, RANK, sketch="kfjlt").history[0] != fits[0].history[0]


@pytest.mark.parametrize("sketch", ["kfjlt", "leverage", "exact"])
def test_vmap_over_everything_equals_a_loop(sketch, x64):
    problems = [noisy_cp((8, 7, 9), 2, dtype=np.float64, seed=seed) for seed in range(3)]
    starts = [kf.CP(np.ones(2), [f + 0.5 for f in factors]) for _, factors in problems]
    args = jax.random.split(KEY, 3), [X for X, _ in problems], starts, [0.0, 0.01, 0.1]

    def run(key, X, init, l2):
        return kf.cp_als(key, X, 2, init=init, l2=l2, sketch=sketch, polish=0)

    def stack(trees):
        return jax.tree.map(lambda *x: jnp.stack(x), *trees)

    batched = jax.jit(jax.vmap(run))(*map(stack, args))
    chex.assert_trees_all_close(batched, stack(list(map(run, *args))), atol=1e-9)


def test_every_fit_of_a_batch_that_is_taken_in_groups_is_its_own_tensors():
    problems = [noisy_cp(seed=seed) for seed in range(101)]
    X = np.stack([x for x, _ in problems])
    assert fitting_in_cache(X[0].size) < len(X) / 2
    fits = jax.vmap(lambda key, x: kf.cp_als(key, x, RANK))(jax.random.split(KEY, len(X)), X)
    for k, (x, factors) in enumerate(problems):
        cp = jax.tree.map(lambda leaf, k=k: leaf[k], jax.device_get(fits.cp))
        assert error(x, cp) < 1.001 * best_error(x, factors)


def test_gradient_of_a_batch_equals_a_loop(x64):
    X, keys = noisy_cp((5, 4, 6), 2, dtype=np.float64)[0], jax.random.split(KEY, 2)

    def loss(key, X):
        options = {"sketch": "kfjlt", "sketch_size": 20, "max_sweeps": 16, "polish": 0}
        return kf.cp_als(key, X, 2, init="random", **options).rel_error

    batched = jax.jit(jax.grad(lambda X: jax.vmap(loss, (0, None))(keys, X).sum()))(X)
    single = jax.jit(jax.grad(loss, 1))
    np.testing.assert_allclose(batched, sum(single(key, X) for key in keys), atol=1e-10)


def test_under_a_trace_bad_values_show_in_the_status():
    X = np.stack([noisy_cp((5, 4, 6), 2)[0]] * 4)
    X[1, 0, 0, 0], X[2, 1, 1, 1] = np.nan, np.inf
    l2 = np.float32([0, 0, 0, -0.01])
    fits = jax.vmap(lambda X, l2: kf.cp_als(KEY, X, 2, l2=l2))(X, l2)
    assert fits.status.tolist() == [kf.Status.CONVERGED, *[kf.Status.NONFINITE] * 3]
    assert np.isnan(fits.rel_error).tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    "options",
    [
        {"sketch": "kfjlt", "nonnegative": [0], "n_starts": 2},
        {"sketch": "leverage", "mask": np.eye(*SHAPE[1:]) == 0, "gradient": "implicit"},
    ],
)
def test_fit_and_gradient_lower_for_accelerators(options):
    both = jax.value_and_grad(lambda X: kf.cp_als(KEY, X, RANK, **options).rel_error)
    exported = jax.export.export(jax.jit(both), platforms=["cuda", "tpu"])(noisy_cp()[0])
    products = [line for line in exported.mlir_module().splitlines() if "dot_general " in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_a_sketched_sweep_reads_only_its_fibres():
    def work(n):
        X = jax.ShapeDtypeStruct((n, n, n), np.float32)
        state = jax.eval_shape(lambda X: kf.cp_als_init(KEY, X, 2, sketch="kfjlt"), X)
        sweep = jax.jit(lambda state: kf.cp_als_sweep(state).rel_error)
        return sweep.lower(state).compile().cost_analysis()["flops"]

    assert work(2000) < 10 * work(200)  # with a thousand times the entries


@pytest.mark.parametrize(
    ("shape", "sketch", "limit"),
    [
        ((400, 400, 400), "kfjlt", 0.3),
        ((16,) * 6, "kfjlt", 2.2),
        pytest.param((512, 3, 3, 512), "kfjlt", 2.2, marks=pytest.mark.slow),
        pytest.param((400, 400, 400), "leverage", 0.3, marks=pytest.mark.slow),
        ((90, 90, 90, 90), "leverage", 0.3),
        pytest.param((100, 200, 200, 3), "leverage", 0.3, marks=pytest.mark.slow),
        pytest.param((1300, 1300, 1300), "leverage", 0.3, marks=pytest.mark.slow),
    ],
)
def test_memory_beyond_the_tensor(shape, sketch, limit, scratch):
    X = jax.ShapeDtypeStruct(shape, np.float32)
    assert scratch(lambda X: kf.cp_als(KEY, X, 10, sketch=sketch), X) <= limit * 4 * X.size


def test_own_loop_over_the_public_sweep_is_cp_als():
    X, _ = noisy_cp()
    fit = kf.cp_als(KEY, X, RANK, sketch="kfjlt", polish=0)
    state = kf.cp_als_init(KEY, X, RANK, sketch="kfjlt")
    assert state.rel_error == pytest.approx(1)
    state = jax.lax.while_loop(lambda s: ~s.converged, kf.cp_als_sweep, state)
    assert state.n_sweeps == fit.n_sweeps
    np.testing.assert_allclose(dense(*state.cp), dense(*fit.cp), atol=1e-3)
    assert state.rel_error == pytest.approx(error(X, state.cp), rel=0.1)


def test_progress_bar_shows_under_jit_on_every_call(capsys):
    run = jax.jit(lambda X: kf.cp_als(KEY, X, 1, max_sweeps=7, tol=0, progress=True))
    for _ in range(2):
        jax.block_until_ready(run(jnp.ones((3, 4))))
        jax.effects_barrier()
        assert "7 sweeps" in capsys.readouterr().err
