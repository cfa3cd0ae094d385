"""Sparse fits, against NumPy's ALS, the dense path and pyttb."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyttb
import scipy.sparse
import sparse
from jax.experimental.sparse import BCOO

import kfjlt_jax as kf
from bench.family import match
from bench.tables import flights, skewed
from tests.cp.reference import KEY, RANK, SHAPE, als, dense, error, gaussian, noisy_cp


def listed(X, where=None):
    """The entries of `X`, in a shuffled order."""
    indices = np.random.default_rng(0).permutation(np.argwhere(X != 0 if where is None else where))
    return kf.Sparse(indices, X[tuple(indices.T)], X.shape)


def planted(dtype=np.float32):
    """Components on a few indices, with noise, stray entries and an empty slice."""
    rng = np.random.default_rng(0)
    factors = [(gaussian(rng, (n, RANK), dtype) + 2) * (rng.random((n, RANK)) < 0.4) for n in SHAPE]
    factors[0][5] = 0
    X = dense(None, factors)
    X += gaussian(rng, SHAPE, dtype) * ((X != 0) | (rng.random(SHAPE) < 0.03))
    X[5] = 0
    return X.astype(dtype), factors


def blocks(shape, sides, weights, strays=0, seed=0):
    """Dense rank-one blocks at random indices of a vast tensor, and stray entries."""
    rng, indices, values = np.random.default_rng(seed), [], []
    factors = [np.zeros((n, len(sides))) for n in shape]
    for r, (side, weight) in enumerate(zip(sides, weights, strict=True)):
        support = [rng.choice(n, side, replace=False) for n in shape]
        for f, own in zip(factors, support, strict=True):
            f[own, r] = (column := rng.standard_normal(side)) / np.linalg.norm(column)
        indices.append(np.array(list(itertools.product(*support))))
        rows = [f[i, r] for f, i in zip(factors, indices[-1].T, strict=True)]
        values.append(weight * np.prod(rows, axis=0))
    indices.append(rng.integers(shape, size=(strays, len(shape))))
    values.append(0.02 * rng.standard_normal(strays))
    return kf.Sparse(np.concatenate(indices), np.float32(np.concatenate(values)), shape), factors


def relative(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_fit_is_the_optimum_and_its_error_is_true(dtype):
    X, factors = planted(dtype)
    fit = kf.cp_als(KEY, listed(X), RANK)
    assert (fit.status, fit.sketch) == (kf.Status.CONVERGED, "exact")
    assert relative(dense(*fit.cp), dense(*als(X, factors))) < 1e-3
    assert float(fit.rel_error) == pytest.approx(error(X, fit.cp), rel=1e-3)
    assert not np.any(fit.cp.factors[0][5])


def test_the_fit_agrees_with_the_dense_paths_and_pyttbs():
    X, factors = planted()
    x = listed(X)
    theirs = pyttb.sptensor(np.int64(x.indices), np.float64(x.values)[:, None], SHAPE)
    peer = pyttb.cp_als(theirs, RANK, init=pyttb.ktensor(factors), stoptol=1e-9, printitn=0)[0]
    ours = dense(*kf.cp_als(KEY, theirs, RANK).cp)
    assert relative(ours, peer.full().data) < 1e-3
    assert relative(ours, dense(*kf.cp_als(KEY, X, RANK).cp)) < 1e-3


@pytest.mark.parametrize("stored", [False, True])
def test_a_sweep_is_the_textbook_one(stored, x64):
    X, start = noisy_cp(dtype=np.complex128)[0], noisy_cp(dtype=np.complex128, seed=1)[1]
    seen = np.random.default_rng(0).random(SHAPE) < 0.3
    options = {"init": (None, start), "l2": 0.01, "mask": "stored" if stored else None}
    state = kf.cp_als_sweep(kf.cp_als_init(KEY, listed(X, seen), RANK, **options))
    expected = als(X * seen, start, 1, seen if stored else None, l2=0.01)
    assert relative(dense(*state.cp), dense(*expected)) < 1e-10
    true = error(X * seen, expected, seen if stored else True)
    assert float(state.rel_error) == pytest.approx(true, rel=1e-9)


def test_every_container_gives_the_same_fit():
    X = planted()[0]
    expected = dense(*kf.cp_als(KEY, listed(X), RANK).cp)
    padded = BCOO.fromdense(X, nse=np.count_nonzero(X) + 7)
    for x in (scipy.sparse.coo_array(X), sparse.COO.from_numpy(X), padded):
        assert relative(dense(*kf.cp_als(KEY, x, RANK).cp), expected) < 1e-3


def test_a_sparse_matrix_gets_its_truncated_svd():
    matrix = scipy.sparse.csr_array(planted()[0].reshape(SHAPE[0], -1))
    u, s, vh = np.linalg.svd(matrix.toarray(), full_matrices=False)
    assert relative(dense(*kf.cp_als(KEY, matrix, 2).cp), u[:, :2] * s[:2] @ vh[:2]) < 1e-2


@pytest.mark.parametrize("traced", [False, True])
def test_repeated_indices_add_up(traced):
    X, factors = planted()
    x = listed(X)
    twice = kf.Sparse(
        jnp.tile(x.indices, (2, 1)), jnp.concatenate([3 * x.values, -2 * x.values]), SHAPE
    )
    call = functools.partial(kf.cp_als, KEY, rank=RANK, init=(None, factors), max_sweeps=20)
    fit = (jax.jit(call) if traced else call)(twice)
    assert relative(dense(*fit.cp), dense(*als(X, factors))) < 1e-3
    assert float(fit.rel_error) == pytest.approx(error(X, fit.cp), rel=1e-3)


@pytest.mark.parametrize("count", [0, 3])
@pytest.mark.parametrize("mask", [None, "stored"])
def test_the_zero_tensor_gives_the_zero_model(count, mask):
    x = kf.Sparse(np.eye(3, dtype=int)[:count], np.zeros(count), (4, 5, 6))
    fit = kf.cp_als(KEY, x, 2, mask=mask)
    assert (fit.status, fit.rel_error, fit.cp.weights.max()) == (kf.Status.CONVERGED, 0, 0)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_scale_does_not_matter(scale):
    X = planted()[0]
    fit, plain = (kf.cp_als(KEY, listed(own), RANK) for own in (X * np.float32(scale), X))
    np.testing.assert_allclose(fit.cp.weights, scale * plain.cp.weights, rtol=1e-3)


@pytest.mark.parametrize(("shape", "side"), [((10_000,) * 4, 5), ((3000,) * 12, 2)])
@pytest.mark.slow
def test_an_exact_model_of_a_vast_tensor_is_found(shape, side):
    x, factors = blocks(shape, [side] * 3, [1, 0.5, 0.05])
    fit = kf.cp_als(KEY, x, 3)
    assert fit.status == kf.Status.CONVERGED
    assert match(fit.cp.factors, factors) > 0.9999
    assert fit.rel_error < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("init", [None, "random"])
def test_components_are_found_where_they_explain_little(init):
    weights = np.geomspace(1, 0.2, 6)
    x, factors = blocks((3000, 500, 200), [20, 3, 12, 2, 8, 5], weights, strays=100_000)
    fits = [kf.cp_als(jax.random.key(seed), x, 6, init=init) for seed in range(5)]
    assert all(fit.rel_error > 0.97 for fit in fits)
    assert min(match(fit.cp.factors, factors) for fit in fits) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 5])
def test_many_similar_components_are_not_lost_to_the_spares(seed):
    """The best fits known explain 0.0119. Dropping strong components left these keys at 0.0112."""
    fit = kf.cp_als(jax.random.key(seed), kf.Sparse(*skewed(500_000)), 25)
    assert 1 - fit.rel_error > 0.0117


@pytest.mark.slow
def test_constraints_are_those_of_the_dense_path():
    X, factors = planted()
    start = (None, [np.abs(f) + 0.1 for f in factors])
    for options in ({"nonnegative": [0, 1], "n_starts": 2}, {"init": start, "fixed_modes": [1]}):
        fit, expected = (kf.cp_als(KEY, own, RANK, **options) for own in (listed(X), X))
        assert relative(dense(*fit.cp), dense(*expected.cp)) < 2e-3
        assert all(fit.cp.factors[k].min() >= 0 for k in options.get("nonnegative", []))
    np.testing.assert_array_equal(fit.cp.factors[1], np.float32(start[1][1]))


@pytest.mark.slow
def test_a_batch_of_keys_under_jit_finds_the_optimum(capfd):
    X, factors = planted()
    x = listed(X)
    fits = jax.jit(jax.vmap(lambda key: kf.cp_als(key, x, RANK)))(jax.random.split(KEY, 3))
    np.testing.assert_allclose(fits.rel_error, error(X, als(X, factors)), rtol=1e-3)
    fit = kf.cp_als(KEY, x, RANK, progress=True, max_sweeps=7, tol=0)
    jax.effects_barrier()
    assert fit.n_sweeps == 7
    assert "7" in capfd.readouterr().err


def test_a_new_pattern_of_as_many_entries_compiles_nothing(compilations):
    X = planted()[0]
    first, second = listed(X), listed(X[::-1, ::-1])
    kf.cp_als(KEY, first, RANK, max_sweeps=20)
    compilations.clear()
    kf.cp_als(KEY, second, RANK, max_sweeps=20)
    assert compilations == []


@pytest.mark.parametrize("mask", [None, "stored"])
@pytest.mark.slow
def test_the_default_gradient_meets_the_closed_forms(mask):
    seen = np.random.default_rng(0).random(SHAPE) < 0.3
    X = noisy_cp()[0] * seen if mask else planted()[0]
    x = listed(X)

    def losses(values):
        fit = kf.cp_als(KEY, kf.Sparse(x.indices, values, SHAPE), RANK, mask=mask)
        fitted = fit.cp.at(x.indices)
        squares = jnp.sum((fitted if mask else fit.cp.to_dense()) ** 2)
        return jnp.stack([squares / 2, fit.rel_error]), (fitted, fit.rel_error)

    (energy, slope), (fitted, e) = jax.jacrev(losses, has_aux=True)(x.values)
    assert relative(energy, fitted) < 5e-3
    assert relative(slope, ((x.values - fitted) / e - e * x.values) / np.sum(X**2)) < 5e-3


@pytest.mark.slow
def test_the_gradient_on_real_counts_meets_its_closed_form():
    indices, counts, shape = flights()

    def energy(values):
        cp = kf.cp_als(KEY, kf.Sparse(indices, values, shape), 8, tol=1e-5).cp
        inner = functools.reduce(jnp.multiply, (f.T @ f for f in cp.factors))
        return cp.weights @ inner @ cp.weights / 2, cp.at(indices)

    assert relative(*jax.grad(energy, has_aux=True)(counts)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"max_sweeps": 3, "tol": 0},
        {"max_sweeps": 3, "tol": 0, "mask": "stored"},
        {
            "max_sweeps": 2,
            "tol": 0,
            "sketch": "leverage",
            "sketch_size": 200,
            "fixed_modes": [0, 1],
        },
        {"gradient": "implicit"},
    ],
)
def test_other_gradients_match_finite_differences(options, x64):
    X, factors = planted(np.float64)
    x, start = listed(X), (None, [f + 0.1 for f in factors])
    direction = np.random.default_rng(1).standard_normal(len(x.values))

    def loss(values):
        fit = kf.cp_als(KEY, kf.Sparse(x.indices, values, SHAPE), RANK, init=start, **options)
        return jnp.sum(jnp.sin(fit.cp.weights / 100)) + fit.rel_error

    difference = (loss(x.values + 1e-4 * direction) - loss(x.values - 1e-4 * direction)) / 2e-4
    assert jax.grad(loss)(x.values) @ direction == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "count"), [(0.5, 20_000), (0, 50_000)])
def test_stored_entries_predict_the_others(mean, count):
    rng, shape = np.random.default_rng(0), (300, 200, 100)
    factors = [rng.standard_normal((n, RANK)) + mean for n in shape]
    indices = np.stack(
        np.unravel_index(rng.choice(6_000_000, count + 1000, replace=False), shape), 1
    )
    values = np.prod([f[i] for f, i in zip(factors, indices.T, strict=True)], axis=0).sum(1)
    noisy = values[1000:] + 0.05 * rng.standard_normal(count)
    x = kf.Sparse(indices[1000:], noisy, (300, 2000, 100))  # most of one mode is never seen
    for key in jax.random.split(KEY, 3):
        fit = kf.cp_als(key, x, RANK, mask="stored")
        assert relative(fit.cp.at(indices[:1000]), values[:1000]) < 0.02
        true = relative(fit.cp.at(x.indices), noisy)
        assert float(fit.rel_error) == pytest.approx(true, rel=1e-3)


@pytest.mark.slow
def test_slices_with_few_ratings_do_not_fit_their_noise():
    """Left to do so, they bring the match down to 0.86."""
    rng, shape = np.random.default_rng(0), (1500, 400, 20)
    factors = [rng.standard_normal((n, 5)) + 0.5 for n in shape]
    odds = [1 / (np.arange(n) + 20) for n in shape]
    drawn = np.stack([rng.choice(len(p), 120_000, p=p / p.sum()) for p in odds], 1)
    indices = rng.permutation(np.unique(drawn, axis=0))[5000:65_000]
    values = np.prod([f[i] for f, i in zip(factors, indices.T, strict=True)], axis=0).sum(1)
    x = kf.Sparse(indices, values + 0.3 * values.std() * rng.standard_normal(60_000), shape)
    for key in jax.random.split(KEY, 3):
        assert match(kf.cp_als(key, x, 5, mask="stored").cp.factors, factors) > 0.93


@pytest.mark.slow
def test_a_stored_zero_is_observed_and_padding_is_not():
    X, factors = noisy_cp()
    seen = np.random.default_rng(0).random(SHAPE) < 0.3
    X[:, :, ::3] = X[0, 0] = 0
    x, call = listed(X, seen), functools.partial(kf.cp_als, KEY, rank=RANK, mask="stored")
    beyond = jnp.concatenate([jnp.array([SHAPE] * 2), x.indices])
    padded = BCOO((jnp.pad(x.values, (2, 0)), beyond), shape=SHAPE)
    expected = dense(*als(X, factors, mask=seen))
    assert relative(dense(*call(x).cp), expected) < 2e-3
    assert relative(dense(*jax.jit(call)(padded).cp), expected) < 2e-3


def test_sampled_equations_average_to_the_exact_ones():
    X, factors = planted(np.complex64)
    start = (None, [f + 0.2 for f in factors])
    options = {"init": start, "fixed_modes": [0, 2], "sketch": "leverage"}
    exact = dense(*als(X, start[1], 1, modes=[1]))

    def gap(rows):
        state = kf.cp_als_sweep(kf.cp_als_init(KEY, listed(X), RANK, sketch_size=rows, **options))
        assert float(state.rel_error) == pytest.approx(error(X, state.cp), rel=1e-3)
        return relative(dense(*state.cp), exact)

    few, many = gap(200), gap(20_000)
    assert many < 0.01
    assert 4 < few / many < 25  # as one over the root of the rows


@pytest.mark.slow
def test_sampled_sweeps_find_the_components_of_a_vast_tensor():
    x, factors = blocks((3000, 500, 200), [30, 20, 12, 8], [1, 0.8, 0.6, 0.5], strays=3000)
    fit = kf.cp_als(KEY, x, 4, sketch="leverage", sketch_size=2000, polish=0)
    assert fit.sketch == "leverage"
    assert match(fit.cp.factors, factors) > 0.99


def test_entries_of_a_model_are_read_without_forming_it():
    rng = np.random.default_rng(0)
    cp = kf.CP(rng.random(2), [gaussian(rng, (n, 2), complex) for n in (3, 4, 5)])
    indices = rng.integers((3, 4, 5), size=(20_000, 3))
    assert relative(cp.at(indices), dense(*cp)[tuple(indices.T)]) < 1e-6
    assert cp.at([]).shape == (0,)
    outside = np.array([[0, 0, 5], [0, -1, 0], [2, 3, 4]])
    assert np.isnan(jax.jit(cp.at)(outside)).tolist() == [True, True, False]
    with pytest.raises(ValueError, match="outside the shape"):
        cp.at(outside)


GOOD = kf.Sparse([[0, 1], [1, 0]], [1.0, 2.0], (2, 2))
REPEATED = kf.Sparse([[0, 1], [1, 0], [0, 1]], [1.0, 2.0, 3.0], (2, 2))


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (REPEATED, {"mask": "stored"}, r"\[0, 1\] is stored more than once, in rows 0 and 2"),
        (kf.Sparse([[0, 1]], [np.nan], (2, 2)), {}, "NaN or infinity"),
        (kf.Sparse([[0, 1], [1, 1]], np.float32([3e38] * 2), (2, 2)), {}, "overflows"),
        (kf.Sparse([[0]], [1.0], (2,)), {}, "two modes"),
        (kf.Sparse([[0, 0, 0]], [1.0], (2_000_000_000,) * 3), {}, "Lower the rank"),
        (GOOD, {"mask": np.ones((2, 2))}, "None or 'stored'"),
        (np.ones((2, 2)), {"mask": "stored"}, "kf.Sparse"),
        (GOOD, {"sketch": "kfjlt"}, "fill a sparse tensor in"),
        (GOOD, {"sketch": "leverage", "resample": False}, "cannot be kept"),
        (GOOD, {"sketch_size": 10, "mask": "stored"}, "sweeps are exact"),
    ],
)
def test_bad_input_is_refused_with_its_fix(X, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kf.cp_als(KEY, X, 2, **options)


def test_under_a_trace_bad_indices_give_a_status():
    call = jax.jit(lambda i, v: kf.cp_als(KEY, kf.Sparse(i, v, (2, 2)), 1, mask="stored", tol=0))
    for last, status in [([0, 1], "NONFINITE"), ([2, 0], "NONFINITE"), ([1, 1], "MAX_SWEEPS")]:
        fit = call(np.array([[0, 1], [1, 0], last]), REPEATED.values)
        assert fit.status == kf.Status[status]


@pytest.mark.parametrize("options", [{}, {"mask": "stored"}, {"sketch": "leverage"}])
def test_it_lowers_for_accelerators(options):
    call = jax.jit(lambda x: kf.cp_als(KEY, x, 2, max_sweeps=5, **options).rel_error)
    exported = jax.export.export(call, platforms=["cuda", "tpu"])(listed(planted()[0]))
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("mask", [None, "stored"])
def test_memory_follows_the_factors_of_a_long_mode_and_the_check_counts_it(mask, monkeypatch, cpu):
    x, used = kf.Sparse([[0, 1, 1], [5, 1, 1]], [1.0, 2.0], (300_000, 3, 3)), []

    def measure(lowered):
        memory = lowered.compile().memory_analysis()
        used.append(memory.temp_size_in_bytes + memory.output_size_in_bytes)

    monkeypatch.setattr("kfjlt_jax._jax.compiling._compile", measure)
    fit = kf.cp_als(KEY, x, 1, mask=mask, init="svd")
    assert float(fit.cp.at([[5, 1, 1]])[0]) == pytest.approx(2, rel=1e-2)
    assert max(used) < (128 if mask else 64) * 4 * sum(x.shape)  # a padded start took 192
    monkeypatch.setattr("kfjlt_jax.inputs.checks.memory_bytes", lambda *_: max(used))
    with pytest.raises(ValueError, match="shorten the longest mode"):
        kf.cp_als(KEY, x, 1, mask=mask)
