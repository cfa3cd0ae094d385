"""The steps that finish a fit of high rank."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from bench.workloads import pines, planted, true_error
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.sweep.gauss_newton import GaussNewton
from kfjlt_jax.cp.sweep.stopping import never
from kfjlt_jax.cp.sweep.sweep import Problem, first_iterate
from kfjlt_jax.cp.targets.dense import Dense
from tests.cp.reference import KEY, als, dense, error, noisy_cp


def stepped(X, start, l2=0.0, spare=0):
    """The iterate after 40 steps, and its model as (weights, factors)."""
    weights, factors = start
    model = Model(jnp.asarray(weights), tuple(jnp.asarray(f.T) for f in factors))
    first = first_iterate(draws.hashed_seed(KEY), model.with_slots(len(weights) + spare))
    problem = Problem(Dense.already_scaled(jnp.asarray(X)), jnp.asarray(l2))
    steps = jax.jit(lambda *args: GaussNewton(never).run(*args, 200, jnp.int32(200)))
    last = steps(first, problem).state
    return last, (last.model.weights, [f.T for f in last.model.factors])


@pytest.mark.parametrize(
    ("shape", "dtype", "l2"),
    [((9, 7, 8), float, 0.0), ((9, 7, 8), complex, 0.0), ((5, 6, 4, 7), float, 0.01)],
)
def test_steps_end_where_textbook_als_does(x64, shape, dtype, l2):
    X, factors = noisy_cp(shape, noise=0.3, dtype=dtype)
    last, found = stepped(X, als(X, factors, 1), l2, spare=2)
    np.testing.assert_allclose(dense(*found), dense(*als(X, factors, 500, l2=l2)), atol=1e-7)
    assert last.error == pytest.approx(error(X, found), rel=1e-9)
    np.testing.assert_array_equal(found[0][-2:], 0)


def test_steps_cross_a_swamp_in_which_als_is_stuck(x64):
    X, rng = np.float64(planted((12, 13, 14), 3, 0.9, 0)), np.random.default_rng(0)
    start = als(X, [rng.standard_normal((n, 3)) for n in X.shape], 20)
    assert error(X, stepped(X, start)[1]) < 0.01 * error(X, als(X, start[1], 200))


@pytest.mark.slow
def test_a_high_rank_on_real_data_is_as_good_as_hundreds_of_sweeps():
    X = pines()
    swept = kf.cp_als(KEY, X, 100, sketch="exact", init="random", max_sweeps=200, tol=0)
    for seed in range(3):
        fit = kf.cp_als(jax.random.key(seed), X, 100)
        assert fit.status == kf.Status.CONVERGED
        assert fit.n_sweeps < 100
        assert fit.rel_error == pytest.approx(true_error(X, *fit.cp), rel=2e-3)
        assert fit.rel_error < 1.01 * true_error(X, *swept.cp)
