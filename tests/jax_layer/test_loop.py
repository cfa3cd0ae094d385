import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kfjlt_jax._jax.loop import run, while_due

LENGTH = 40  # more than one block, and no whole number of them


def advance(y, data):
    return jnp.sin(y * data) + data[::-1]


def scanned(data, steps):
    def step(state, data):
        y = advance(state[0], data)
        return (y, state[1] - 1), y.sum()

    state = (data**2, jnp.asarray(steps, jnp.int32))
    (y, _), _, values = run(step, state, data, lambda state, _: state[1] <= 0, LENGTH)
    return y.prod() + values[1]


def looped(data, steps):
    ys = [data**2]
    for _ in range(steps):
        ys.append(advance(ys[-1], data))
    return ys[-1].prod() + ys[2].sum()


DATA = np.array([0.3, 0.5, 0.9])
TRANSFORMS = {
    "value": lambda f: f,
    "reverse": jax.grad,
    "forward": jax.jacfwd,
    "forward over reverse": jax.hessian,
    "reverse over reverse": lambda f: jax.jacrev(jax.grad(f)),
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(f)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_stops_and_differentiates_as_a_python_loop(name, x64):
    found = jax.jit(jax.vmap(TRANSFORMS[name](scanned), (None, 0)))(DATA, np.array([3, 19]))
    expected = [TRANSFORMS[name](looped)(DATA, steps) for steps in (3, 19)]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_gradient_outside_a_batch_that_shares_the_data(x64):
    found = jax.grad(lambda x: jax.vmap(scanned, (None, 0))(x, np.array([3, LENGTH])).sum())(DATA)
    expected = jax.grad(lambda x: looped(x, 3) + looped(x, LENGTH))(DATA)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("as_scan", [False, True])
def test_a_batch_skips_the_steps_that_none_of_it_needs_or_may_take(as_scan):
    calls = []

    def count_down(x, budget):
        def report(_):
            jax.debug.callback(lambda: calls.append(1))

        def stop(x, _):
            return x <= 0

        return run(lambda x, _: (x - 1, x), x, (), stop, LENGTH, budget, as_scan, report)

    ran = jax.vmap(count_down)(jnp.array([2.0, 5.0, 30.0]), jnp.array([9, 9, 4]))
    assert (ran.state.tolist(), ran.steps.tolist()) == ([0, 0, 26], [2, 5, 4])
    jax.effects_barrier()
    assert len(calls) == (8 if as_scan else 5)  # two scans of four


@pytest.mark.parametrize("length", [1, 6, 7, 17])
def test_short_scans_stop_at_the_very_step_and_keep_its_values(length):
    def count_down(x):
        return run(lambda x, _: (x - 1, x), x, (), lambda x, _: x <= 0, length, scanned=True)

    for start in (0.0, 5.0, 30.0):
        ran, steps = jax.jit(count_down)(start), int(min(start, length))
        assert (ran.state, ran.steps, ran.values.shape) == (start - steps, steps, (length,))
        assert ran.values[:steps].tolist() == [start - k for k in range(steps)]


def test_each_of_a_batch_takes_its_own_number_of_due_steps():
    def halved(x):
        return while_due(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))

    left, steps = jax.vmap(halved)(jnp.array([0.5, 3.0, 16.0]))
    assert (left.tolist(), steps.tolist()) == ([0.5, 0.75, 1], [0, 2, 4])
