import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import kfjlt_jax as kf
from bench import noises, tables
from bench.workloads import khatri_rao
from tests.cp.reference import KEY, dense, error, noisy_cp
from tests.cp.test_sparse import listed, relative

SHAPE, RANK = (24, 20, 22), 2
planted = functools.partial(noises.planted, shape=SHAPE, rank=RANK)
# Each loss and its derivative in m.
FORMULAS = {
    "poisson": lambda x, m: (m - special.xlogy(x, m), 1 - x / m),
    "gamma": lambda x, m: (x / m + np.log(m), 1 / m - x / m**2),
    "bernoulli": lambda x, m: (np.logaddexp(0, m) - x * m, special.expit(m) - x),
    "squared": lambda x, m: ((m - x) ** 2, 2 * (m - x)),
}


def least_loss(X, formula, start, weights=1.0, positive=False):
    """What SciPy's L-BFGS-B reaches from the `start`."""
    cuts = np.cumsum(X.shape)[:-1]

    def objective(flat):
        factors = np.split(flat.reshape(-1, RANK), cuts)
        value, slope = (weights * own for own in formula(np.float64(X), dense(None, factors)))
        gradient = [
            np.moveaxis(slope, k, 0).reshape(n, -1) @ khatri_rao(factors[:k] + factors[k + 1 :])
            for k, n in enumerate(X.shape)
        ]
        return value.sum(), np.concatenate(gradient).ravel()

    flat = np.concatenate([np.float64(f) * np.cbrt(start.weights)[None] for f in start[1]]).ravel()
    bounds, tight = [(1e-9 if positive else None, None)] * len(flat), {"ftol": 1e-14}
    return optimize.minimize(objective, flat, jac=True, bounds=bounds, options=tight).fun


@pytest.mark.parametrize("kind", ["poisson", "gamma", "bernoulli", "entry_weights"])
def test_a_fit_reaches_the_optimum_that_scipy_finds_from_the_truth(kind):
    X, options, truth = planted(kind)
    mask = np.random.default_rng(0).random(SHAPE) < 0.9
    fit = kf.cp_als(KEY, np.where(mask, X, np.nan), RANK, mask="nan", **options)
    formula, weights = FORMULAS[options.get("loss", "squared")], options.get("entry_weights", 1)
    found = np.sum(mask * weights * formula(X, dense(*fit.cp))[0])
    assert found < least_loss(X, formula, truth, mask * weights, kind in ("poisson", "gamma")) + 0.1
    assert fit.loss == pytest.approx(found, rel=1e-4)
    assert fit.rel_error == pytest.approx(error(X, fit.cp, mask), rel=1e-3)
    assert fit.status == kf.Status.CONVERGED


@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_burst_of_events_in_a_few_entries_gets_its_component(sparse):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        factors = [rng.gamma(0.5, 1, (100, 4)) for _ in range(3)]
        for factor in factors:
            factor[:, 3] = rng.permutation(100) < 2
        truth = kf.CP(np.float32([4, 2, 1, 40]), list(map(np.float32, factors)))
        X = np.float32(rng.poisson(dense(*truth)))
        # The sweeps stop as they do on a large tensor, before chance leads them to the burst.
        fit = kf.cp_als(KEY, listed(X) if sparse else X, 4, loss="poisson", tol=1e-4)
        assert kf.factor_match_score(fit.cp, truth) > 0.98


def test_hubers_loss_is_that_of_his_own_scale_estimate():
    X, options, truth = planted("huber")
    fit = kf.cp_als(KEY, X, RANK, **options)
    residual = X - dense(*fit.cp)
    spread = optimize.brentq(
        lambda s: np.mean(np.fmin((residual / s) ** 2, 1.345**2)) - 0.7102, 0.01, 9
    )

    def huber(x, m):
        threshold = 1.345 * spread
        return 2 * special.huber(threshold, m - x), 2 * np.clip(m - x, -threshold, threshold)

    assert fit.loss == pytest.approx(least_loss(X, huber, truth), rel=1e-3)
    assert kf.factor_match_score(fit.cp, truth) > 0.999


def test_a_function_as_the_loss_gives_the_fit_of_its_name():
    X, options, _ = planted("poisson")
    own = kf.cp_als(KEY, X, RANK, loss=lambda x, m: m - x * jnp.log(m), nonnegative=True)
    assert relative(dense(*own.cp), dense(*kf.cp_als(KEY, X, RANK, **options).cp)) < 1e-3


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_the_data_do_not_matter(scale):
    for kind in ("poisson", "gamma", "huber"):
        X, options, _ = planted(kind)
        fits = (kf.cp_als(KEY, own, RANK, **options).cp for own in (X * scale, X))
        assert relative(dense(*next(fits)) / scale, dense(*next(fits))) < 0.01


@pytest.mark.parametrize(
    ("mask", "loss"),
    [(None, "poisson"), ("nan", "poisson"), ("nan", "squared"), ("stored", "gamma")],
)
def test_a_sparse_tensor_gives_the_fit_of_the_dense_one(mask, loss):
    X = planted("gamma" if loss == "gamma" else "poisson")[0]
    gaps = (np.random.default_rng(0).random(SHAPE) < 0.1) & bool(mask)
    X = np.where(gaps, np.nan, X)
    x = listed(X, ~gaps if mask == "stored" else X != 0)
    fit = kf.cp_als(KEY, x, RANK, loss=loss, mask=mask)
    expected = kf.cp_als(KEY, X, RANK, loss=loss, mask="nan")
    assert relative(dense(*fit.cp), dense(*expected.cp)) < 0.01
    assert fit.loss == pytest.approx(float(expected.loss), rel=1e-3)
    assert fit.rel_error == pytest.approx(float(expected.rel_error), rel=0.01)


def test_counts_in_a_huge_shape_are_fitted_by_the_product_of_their_margins():
    rng, shape = np.random.default_rng(0), (10_000,) * 3
    indices, values = rng.integers(50, size=(300, 3)) * 200, rng.integers(1, 9, 300)
    fit = kf.cp_als(KEY, kf.Sparse(indices, np.float32(values), shape), 1, loss="poisson")
    for own, factor in zip(indices.T, fit.cp.to_numpy().factors, strict=True):
        expected = np.bincount(own, values, 10_000) / values.sum()
        np.testing.assert_allclose(factor[:, 0] / factor.sum(), expected, atol=1e-5)


def test_empty_slices_zero_tensors_and_separable_data_give_finite_fits():
    counts = planted("poisson")[0]
    counts[0] = counts[:, 3] = 0
    fit = kf.cp_als(KEY, counts, RANK, loss="poisson")
    assert dense(*fit.cp)[0].max() < 1e-4
    assert dense(*fit.cp).sum() == pytest.approx(counts.sum(), rel=1e-4)
    assert dense(*kf.cp_als(KEY, 0 * counts, RANK, loss="poisson").cp).max() < 1e-6
    answers = dense(*planted("bernoulli")[2]) > 0
    fit = kf.cp_als(KEY, np.float32(answers), RANK, loss="bernoulli")
    assert np.mean((dense(*fit.cp) > 0) == answers) > 0.99
    assert 0 <= fit.loss < 50


def test_starts_and_fixed_modes_under_jit_and_vmap():
    tensors, _, truths = zip(*(planted("poisson", seed) for seed in (0, 1)), strict=True)
    starts = jax.tree.map(lambda *own: np.stack(own), *truths)

    def fit(X, start):
        return kf.cp_als(KEY, X, RANK, loss="poisson", init=start, fixed_modes=[1, 2], n_starts=2)

    fits = jax.jit(jax.vmap(fit))(np.stack([*tensors]), starts)
    np.testing.assert_array_equal(fits.cp.factors[1], starts.factors[1])
    for k, X in enumerate(tensors):
        own = jax.tree.map(lambda x, k=k: x[k], fits)
        model = dense(*own.cp)
        np.testing.assert_allclose(model.sum((1, 2)), X.sum((1, 2)), rtol=1e-3, atol=1e-3)
        assert own.loss == pytest.approx(FORMULAS["poisson"](X, model)[0].sum(), rel=1e-4)
    spoiled = jax.jit(jax.vmap(fit))(np.stack([tensors[0], -tensors[1]]), starts)
    assert spoiled.status.tolist() == [kf.Status.CONVERGED, kf.Status.NONFINITE]


@pytest.mark.parametrize("kind", ["dense", "masked", "stored"])
def test_the_loss_of_a_least_squares_fit_is_its_squared_error(kind):
    X = noisy_cp()[0]
    seen = (np.random.default_rng(0).random(X.shape) < 0.5) | (kind == "dense")
    data, mask = {"dense": (X, None), "masked": (X, seen), "stored": (listed(X, seen), "stored")}[
        kind
    ]
    fit = kf.cp_als(KEY, data, 3, mask=mask)
    assert fit.loss == pytest.approx(np.sum(seen * (X - dense(*fit.cp)) ** 2), rel=1e-3)


ONES = np.ones(SHAPE, np.float32)
SPARSE = kf.Sparse(np.zeros((1, 3), np.int32), np.ones(1, np.float32), SHAPE)


@pytest.mark.parametrize(
    ("X", "options", "words"),
    [
        (-ONES, {"loss": "poisson"}, "counts.*holds -1"),
        (0 * ONES, {"loss": "gamma"}, "above 0.*holds 0"),
        (2 * ONES, {"loss": "bernoulli"}, "0 to 1.*holds 2"),
        (np.nan * ONES, {"loss": "huber"}, "mask='nan'"),
        (ONES, {"loss": "Poison"}, "poisson"),
        (ONES, {"loss": lambda x, m: jnp.sum(x - m)}, "Do not sum"),
        (ONES, {"entry_weights": -ONES}, "at least 0, got -1"),
        (ONES, {"entry_weights": 0 * ONES}, "0 at every"),
        (ONES, {"entry_weights": np.ones(24)}, "must broadcast"),
        (ONES, {"loss": "poisson", "sketch_size": 50}, "sketch_size has no use"),
        (ONES, {"loss": "poisson", "gradient": "unrolled"}, "that of the optimum"),
        (np.complex64(ONES), {"loss": "huber"}, "real tensor"),
        (SPARSE, {"loss": "bernoulli"}, "every zero.*to_dense.*stored"),
        (SPARSE, {"entry_weights": np.ones(1)}, "mask='stored'"),
    ],
)
def test_what_a_loss_cannot_take_is_refused(X, options, words):
    with pytest.raises(ValueError, match=words):
        kf.cp_als(KEY, X, RANK, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", noises.KINDS)
def test_the_right_loss_finds_the_factors_on_four_keys_of_five(kind):
    scores = []
    for seed in range(100, 110):
        X, options, truth = noises.planted(kind, seed)
        fit = kf.cp_als(jax.random.key(seed), X, noises.RANK, **options)
        scores.append(float(kf.factor_match_score(fit.cp, truth)))
    assert sorted(scores)[2] > (0.985 if kind in ("poisson", "bernoulli") else 0.995)


@pytest.mark.slow
def test_on_flights_each_airline_keeps_its_total_and_the_totals_gradient_is_ones():
    indices, values, shape = tables.flights()

    def total(values):
        cp = kf.cp_als(KEY, kf.Sparse(indices, values, shape), 3, loss="poisson").cp
        airlines = cp.factors[3] @ (cp.weights * jnp.stack([f.sum(0) for f in cp[1][:3]]).prod(0))
        return airlines.sum(), airlines

    gradient, airlines = jax.jit(jax.grad(total, has_aux=True))(values)
    np.testing.assert_allclose(airlines, np.bincount(indices[:, 3], values), rtol=1e-3)
    np.testing.assert_allclose(gradient, 1, atol=0.02)
