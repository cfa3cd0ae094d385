"""The default gradient, which is that of the optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag
from tensorly.datasets import load_kinetic

import kfjlt_jax as kf
from bench.workloads import pines, planted
from kfjlt_jax.cp.derivatives.preconditioner import ModeBlock
from kfjlt_jax.multilinear.damped import damped_solve
from tests.cp.reference import KEY, als, dense, gaussian, noisy_cp
from tests.cp.test_gradients import RANK, SHAPE, along, problem, random_like, summary

CONVERGED = {"tol": 1e-16}


def gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


REAL = {"pines": (pines, 10), "kinetic": (lambda: np.float32(load_kinetic().tensor), 3)}


@pytest.mark.parametrize(
    ("name", "seed"),
    [("pines", 0)]
    + [pytest.param(name, seed, marks=pytest.mark.slow) for name in REAL for seed in (1, 2, 3)],
)
def test_closed_forms_hold_on_real_data(name, seed):
    X, rank = REAL[name][0](), REAL[name][1]

    def outputs(X):
        fit = kf.cp_als(jax.random.key(seed), X, rank)
        return fit.cp.to_dense(), fit.rel_error

    (model, e), pull = jax.vjp(outputs, X)
    squares = np.sum(np.float64(X) ** 2)
    assert gap(pull((model, 0 * e))[0], model) < 0.05
    assert (
        gap(pull((0 * model, 1 + 0 * e))[0], np.float32((X - model) / e - e * X) / squares) < 0.05
    )
    noise = np.float32(gaussian(np.random.default_rng(0), X.shape))
    assert 0.4 < np.linalg.norm(pull((noise, 0 * e))[0]) / np.sqrt(rank * sum(X.shape)) < 3


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.complex128, {}),
        (np.float64, {"mask": np.random.default_rng(0).random(SHAPE) < 0.8, "nonnegative": True}),
        (np.complex128, {"fixed_modes": [1]}),
    ],
    ids=["complex", "masked and nonnegative", "a fixed mode"],
)
def test_it_is_the_difference_of_converged_fits(dtype, options, x64):
    args = problem(dtype, nonnegative="nonnegative" in options)

    def loss(X, init, l2):
        fit = kf.cp_als(KEY, X, RANK, init=init, l2=l2, **CONVERGED, **options)
        return summary(fit, history=False)

    gradients, step = jax.grad(loss, (0, 1, 2))(*args), 1e-4
    for k, gradient in enumerate(gradients):
        direction = random_like(args[k])
        moved = (
            jax.tree.map(lambda x, d, h=h: x + h * d, args[k], direction) for h in (step, -step)
        )
        ahead, behind = (loss(*args[:k], x, *args[k + 1 :]) for x in moved)
        expected = (ahead - behind) / (2 * step)
        np.testing.assert_allclose(along(gradient, direction), expected, rtol=1e-4, atol=1e-5)


def test_forward_mode_and_second_derivatives_match_numpy_als(x64):
    X, init, _ = problem()
    direction = random_like(X)

    def loss(t):
        fit = kf.cp_als(KEY, X + t * direction, RANK, init=init, **CONVERGED)
        return fit.cp.weights[0] ** 2 + 100 * fit.rel_error

    def expected(t):
        model = als(X + t * direction, list(init.factors), sweeps=100)
        return model[0].max() ** 2 + 100 * gap(dense(*model), X + t * direction)

    (_, reverse), (forward, second) = jax.jvp(jax.value_and_grad(loss), (0.0,), (1.0,))
    behind, here, ahead = map(expected, (-1e-4, 0, 1e-4))
    np.testing.assert_allclose([forward, reverse], (ahead - behind) / 2e-4, rtol=1e-5)
    np.testing.assert_allclose(second, (ahead - 2 * here + behind) / 1e-8, rtol=1e-4)


def test_a_batch_of_warm_starts_has_the_closed_form_and_so_has_the_end_of_the_history():
    X = np.stack([noisy_cp(SHAPE, RANK, seed=seed)[0] for seed in range(2)])
    starts = [als(x, noisy_cp(SHAPE, RANK, seed=seed)[1]) for seed, x in enumerate(X)]

    def energy(X, init):
        fit = kf.cp_als(KEY, X, RANK, init=init, polish=0)
        model = fit.cp.to_dense()
        return jnp.sum(model**2) / 2 + fit.history[-1] - fit.rel_error, model

    init = jax.tree.map(lambda *x: np.float32(x), *(kf.CP(*start) for start in starts))
    gradients, models = jax.jit(jax.vmap(jax.grad(energy, has_aux=True)))(X, init)
    np.testing.assert_allclose(gradients, models, atol=1e-3)


def test_it_is_finite_at_degenerate_points_and_nan_for_a_bad_tensor():
    eyes = [np.eye(n, RANK) for n in SHAPE]
    a, b = np.eye(2)
    border = sum(np.einsum("i,j,k->ijk", *np.roll([a, a, b], k, 0)) for k in range(3))  # diverges
    tensors = [dense(None, eyes), dense([1, 0], eyes), np.ones(SHAPE), np.zeros(SHAPE)]
    tensors += [np.pad(border, [(0, n - 2) for n in SHAPE]), noisy_cp(SHAPE, 1, noise=1e-3)[0]]
    gradient = jax.grad(lambda X, l2: summary(kf.cp_als(KEY, X, RANK, l2=l2)), (0, 1))
    for X in tensors:
        assert all(np.isfinite(x).all() for x in gradient(np.float32(X), np.float32(0)))
    spoiled = jax.vmap(gradient, (None, 0))(np.float32(tensors[0]), np.float32([-1]))
    assert np.isnan(spoiled[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("cosine", "noise"), [(0.9, 0.01), (0.9, 0.3), (0.3, 3.0)])
def test_a_general_loss_has_the_gradient_of_the_exact_optimum(cosine, noise):
    X = planted((130, 128, 127), 4, cosine, noise)
    cotangent = np.float32(gaussian(np.random.default_rng(1), (128, 128)))

    def loss(X, **options):
        weights, factors = kf.cp_als(KEY, X, 4, **options).cp
        return jnp.sum((factors[1] * weights[None]) @ factors[1].T * cotangent.astype(X.dtype))

    found, start = jax.grad(loss)(X), kf.cp_als(KEY, X, 4).cp.to_numpy()
    with jax.enable_x64(True):
        exact = jax.grad(loss)(np.float64(X), init=start, sketch="exact", gradient="implicit")
    assert gap(np.asarray(found), np.asarray(exact)) < 0.03


@pytest.mark.parametrize(("least", "damped"), [(1e-5, False), (-1e-2, True)])
def test_only_an_indefinite_matrix_is_damped(least, damped, x64):
    values = np.linspace(least, 1, 30)
    found = damped_solve(lambda x: values * x, lambda x: x, jnp.ones(30), jnp.ones(30))
    damping = 1 / np.asarray(found) - values
    np.testing.assert_allclose(damping, damping[0], atol=1e-8)
    assert 2e-2 < damping[0] < 8e-2 if damped else abs(damping[0]) < 1e-9


def test_negative_curvature_that_the_probe_misses_is_damped_too(x64):
    values, probe = np.linspace(-1e-2, 1, 30), jnp.ones(30).at[0].set(0)
    found = damped_solve(lambda x: values * x, lambda x: x, probe, jnp.ones(30))
    np.testing.assert_allclose(found, 1 / (values + 1e-4 * 4**4), rtol=1e-6)


@pytest.mark.parametrize(("slices", "slack"), [((), 0.0), ((5,), 0.0), ((5,), 1.0)])
def test_a_modes_block_solves_the_system_with_multipliers(x64, slices, slack):
    rng = np.random.default_rng(0)
    design, radial, rhs = (gaussian(rng, s, complex) for s in ((*slices, 3, 4), (3, 5), (3, 5)))
    gram = design @ design.conj().swapaxes(-1, -2)
    border = np.vstack([np.diag(column) for column in radial.T])
    whole = block_diag(*np.broadcast_to(gram, (5, 3, 3)))
    system = np.block([[whole, border], [border.conj().T, -slack * np.eye(3)]])
    expected = np.linalg.solve(system, [*rhs.T.ravel(), 0, 0, 0])[:-3].reshape(5, 3).T
    block = ModeBlock.of(jnp.asarray(gram), jnp.asarray(radial), slack)
    np.testing.assert_allclose(block.solve(jnp.asarray(rhs)), expected, atol=1e-11)


def test_a_solve_that_fails_gives_nan():
    found = damped_solve(lambda x: x * jnp.nan, lambda x: x, jnp.ones(3), jnp.ones(3))
    assert np.isnan(found).all()


@pytest.mark.parametrize("options", [{}, {"entry_weights": 1.0}])
def test_the_gradients_of_short_fits_of_real_data_have_no_spikes(options):
    rng, image = np.random.default_rng(0), pines()
    corners = rng.integers(138, size=(1024, 2))
    patches = np.stack([image[i : i + 7, j : j + 7, ::13] for i, j in corners])
    patches, along = patches - patches.mean((1, 2), keepdims=True), gaussian(rng, (7, 7, 16))

    def output(X):
        model = kf.cp_als(KEY, X, 4, max_sweeps=10, gradient="optimum", **options).cp
        return jnp.sum(model.to_dense() * np.float32(along))

    sizes = np.linalg.norm(jax.jit(jax.vmap(jax.grad(output)))(patches).reshape(1024, -1), axis=1)
    assert sizes.max() < 20 * np.median(sizes)
