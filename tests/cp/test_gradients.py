import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.cp.reference import KEY, als, dense, gaussian, noisy_cp

pytestmark = pytest.mark.usefixtures("x64")
SHAPE, RANK = (6, 5, 7), 2


def problem(dtype=np.float64, **options):
    X, factors = noisy_cp(SHAPE, RANK, dtype=dtype, **options)
    start = [f + 0.3 * gaussian(np.random.default_rng(1), f.shape, dtype) for f in factors]
    return X, kf.CP(np.ones(RANK, dtype), start), np.float64(0.05)


def summary(fit, history=True):
    """A number that depends on every floating field."""
    leaves = [fit.cp.weights / 10, *fit.cp.factors, fit.rel_error, fit.history[:3] * float(history)]
    return sum(
        jnp.sum(jnp.sin(x + np.arange(x.size, dtype=x.dtype).reshape(x.shape)).real) for x in leaves
    )


def along(gradient, direction):
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(direction), strict=True)
    return sum(np.sum(g * d).real for g, d in pairs)


def random_like(tree):
    rng = np.random.default_rng(2)
    return jax.tree.map(lambda x: gaussian(rng, np.shape(x), x.dtype), tree)


def check_against_differences(loss, args, step=1e-6, rtol=1e-5):
    both = jax.jit(jax.value_and_grad(lambda args: loss(*args)))
    gradient = both(args)[1]
    for k in range(len(args)):
        direction = random_like(args[k])
        values = [
            both(
                (
                    *args[:k],
                    jax.tree.map(lambda x, d, h=h: x + h * d, args[k], direction),
                    *args[k + 1 :],
                )
            )[0]
            for h in (step, -step)
        ]
        expected = (values[0] - values[1]) / (2 * step)
        np.testing.assert_allclose(along(gradient[k], direction), expected, rtol=rtol, atol=1e-8)
    return both


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.float64, {"sketch": "kfjlt", "sketch_size": 30}),
        (np.complex128, {"sketch": "leverage", "max_sweeps": 4, "tol": 0, "polish": 0}),
        (np.complex128, {"sketch": "exact", "max_sweeps": 20, "tol": 0}),
    ],
)
def test_unrolled_gradient_in_tensor_start_and_ridge(dtype, options):
    def loss(X, init, l2):
        return summary(kf.cp_als(KEY, X, RANK, init=init, l2=l2, gradient="unrolled", **options))

    check_against_differences(loss, problem(dtype))


def test_unrolled_gradient_flows_through_the_start_the_mask_and_the_constraint():
    X = problem(nonnegative=True)[0]
    mask = np.random.default_rng(0).random(SHAPE) < 0.8
    options = {"init": "svd", "mask": mask, "nonnegative": True, "max_sweeps": 3, "tol": 0}

    def loss(X):
        return summary(kf.cp_als(KEY, jnp.where(mask, X, jnp.nan), RANK, **options))

    check_against_differences(loss, (X,))


def test_forward_mode_and_second_derivatives():
    X, init, _ = problem()
    direction = random_like(X)

    def loss(t):
        fit = kf.cp_als(KEY, X + t * direction, RANK, init=init, max_sweeps=3, tol=0)
        return fit.cp.weights[0] ** 2

    both = jax.jit(lambda t: jax.jvp(jax.value_and_grad(loss), (t,), (1.0,)))
    (_, reverse), (forward, second) = both(0.0)
    np.testing.assert_allclose(forward, reverse, rtol=1e-10)
    np.testing.assert_allclose(second, (both(1e-5)[0][1] - both(-1e-5)[0][1]) / 2e-5, rtol=1e-6)


def energy_gradient(**options):
    def energy(X, init):
        fit = kf.cp_als(KEY, X, RANK, init=init, **options)
        return jnp.sum(jnp.abs(fit.cp.to_dense()) ** 2) / 2

    return jax.jit(jax.grad(energy))


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.float64, {"max_sweeps": 100, "tol": 0}),
        (np.complex128, {"gradient": "implicit"}),
    ],
)
def test_gradient_of_the_models_energy_is_the_model_even_from_a_warm_start(dtype, options):
    X, init, _ = problem(dtype)
    solution = kf.CP(*als(X, list(init.factors), sweeps=200))
    gradient = energy_gradient(**options)
    for start in (init, solution._replace(weights=solution.weights.astype(dtype))):
        np.testing.assert_allclose(gradient(X, start).conj(), dense(*solution), atol=1e-7)


@pytest.mark.parametrize("sketch", ["kfjlt", "leverage"])
def test_implicit_gradient_of_a_sketch_drawn_once(sketch):
    X, init, l2 = problem()
    run = functools.partial(kf.cp_als, KEY, rank=RANK, sketch=sketch, gradient="implicit")

    def loss(X, l2, init):
        return summary(run(X, l2=l2, init=init), history=False)

    both = check_against_differences(loss, (X, l2, init), step=1e-5, rtol=1e-4)
    warm = kf.CP(*als(X, list(init.factors), l2=l2))
    np.testing.assert_allclose(both((X, l2, warm))[1][0], both((X, l2, init))[1][0], atol=1e-2)


def test_implicit_gradient_is_nan_short_of_a_fixed_point():
    X, init, _ = problem()
    assert np.isnan(energy_gradient(gradient="implicit", max_sweeps=2)(X, init)).all()


@pytest.mark.parametrize("options", [{"sketch": "exact"}, {"sketch": "kfjlt", "polish": 1}])
@pytest.mark.parametrize("given", [True, False])
def test_gradients_are_finite_at_degenerate_points(options, given):
    eyes = [np.eye(n, RANK, dtype=np.float32) for n in SHAPE]
    holed = [f * np.float32([1, 0]) for f in eyes]
    tensors = [dense(None, eyes), dense(None, holed), np.ones(SHAPE), np.zeros(SHAPE)]

    def loss(X, init, l2):
        fit = kf.cp_als(
            KEY, X, RANK, init=init if given else "svd", l2=l2, max_sweeps=12, **options
        )
        return summary(fit)

    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))
    for X in tensors:
        for weights, factors in [([1, 1], eyes), ([1, 1], holed), ([0, 0], eyes)]:
            found = gradient(np.float32(X), kf.CP(np.float32(weights), factors), np.float32(0))
            assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))


def test_ten_times_the_sweeps_add_less_than_one_tensor_to_a_gradient(scratch):
    X = jax.ShapeDtypeStruct((80, 80, 80), np.float32)

    def memory(sweeps):
        def loss(X):
            options = {"sketch": "kfjlt", "init": "random", "polish": 0, "gradient": "unrolled"}
            return kf.cp_als(KEY, X, 4, max_sweeps=sweeps, **options).rel_error

        return scratch(jax.grad(loss), X)

    assert memory(400) - memory(40) < 4 * X.size


@pytest.mark.parametrize(("sweeps", "count"), [(3, 3), (3, 5), (20, 3)])
def test_the_gradient_of_a_batch_is_the_batch_of_gradients(sweeps, count):
    batch = np.random.default_rng(0).random((count, 4, 3, 5), np.float32)

    def loss(X):
        history = kf.cp_als(KEY, X, 1, max_sweeps=sweeps, tol=0, init="random").history
        return history[0], history

    def of_batch(batch):
        first, histories = jax.vmap(loss)(batch)
        return first.sum(), histories

    found = jax.jit(jax.grad(of_batch, has_aux=True))(batch)
    expected = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(batch)
    for own, right in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, right, rtol=1e-3, atol=1e-5)
