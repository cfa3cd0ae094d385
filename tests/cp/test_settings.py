"""The solver inside other people's JAX programs, and what it compiles."""

import functools
import gc
import json
import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from kfjlt_jax._jax import bounded, compiling, programs
from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax.cp.stages.search import Rounds
from tests.cp.reference import KEY, RANK, best_error, dense, error, noisy_cp


def test_neighbouring_ranks_share_their_programs_and_fit_as_if_they_did_not(compilations):
    X = noisy_cp(rank=8)[0]
    kf.cp_als(KEY, X, 1, gradient="unrolled")
    compilations.clear()
    fits = {rank: kf.cp_als(KEY, X, rank, gradient="unrolled") for rank in range(2, 9)}
    assert set(compilations) <= {"jit(_first_columns)"}
    alone = jax.jit(lambda X: kf.cp_als(KEY, X, 5, gradient="unrolled"))(X)
    np.testing.assert_allclose(fits[5].history[:10], alone.history[:10], rtol=1e-4)
    for rank, fit in fits.items():
        assert [f.shape[1] for f in fit.cp.factors] == [rank] * 3
        assert float(fit.rel_error) == pytest.approx(error(X, fit.cp), rel=1e-3)


def test_an_easy_fit_seeks_no_seeds(monkeypatch):
    monkeypatch.delattr(Rounds, "_next")
    X, factors = noisy_cp((9, 8, 7), noise=0.01)
    assert error(X, kf.cp_als(KEY, X, RANK).cp) < 1.0001 * best_error(X, factors)


def doubled(x):
    return 2 * x


def twice_doubled_and_negated(call, _, x):
    return call(jax.lax.neg, call(doubled, call(doubled, x)))


def test_only_so_many_shapes_keep_their_programs(monkeypatch):
    monkeypatch.setattr(compiling, "_kept", functools.lru_cache(4)(compiling._kept.__wrapped__))

    def live_after(sizes):
        for size in sizes:
            programs.apart(twice_doubled_and_negated, None, jax.device_put(np.ones(size, "f")))
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    assert live_after(range(1, 3)) >= live_after(range(3, 9))


def test_a_crowded_process_drops_our_programs_and_not_the_users(monkeypatch, compilations):
    def sketched(n):
        return kf.count_sketch(KEY, n, 2)(np.ones(n, "f"))

    def live():
        return len(jax.devices()[0].client.live_executables())

    users, first = jax.jit(doubled), sketched(101)
    users(first), sketched(102), sketched(103)
    before = live()
    with monkeypatch.context() as patch:
        patch.setattr(bounded, "_is_crowded", lambda: True)
        bounded._make_room.cache_clear()
        sketched(104)
    assert live() <= before - 2
    compilations.clear()
    users(first)
    assert compilations == []
    np.testing.assert_array_equal(sketched(101), first)


INTERRUPTED = """
import os, signal, threading
import jax, numpy as np
import kfjlt_jax as kf

wait, states = jax.block_until_ready, []

def interrupted_wait(state):  # the solver waits once for its start, and then for its sweeps
    states.extend([state] * isinstance(state.sweeps, jax.Array))
    if len(states) == 2:
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    return wait(state)

signal.signal(signal.SIGINT, signal.default_int_handler)
jax.block_until_ready, X = interrupted_wait, np.random.default_rng(0).random((99, 99, 99))
try:
    kf.cp_als(jax.random.key(0), X, 8, tol=0, max_sweeps=100_000, init="random")
except KeyboardInterrupt:
    print(states[1].sweeps)
"""


def test_ctrl_c_ends_a_fit_and_its_sweeps():
    command, environment = (
        [sys.executable, "-c", INTERRUPTED],
        os.environ | {"JAX_PLATFORMS": "cpu"},
    )
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert int(result.stdout) < 100_000


def test_programs_compiled_ahead_are_not_compiled_again(compilations, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    x = jax.device_put(np.float32([1, 2]), jax.devices()[0])
    np.testing.assert_array_equal(programs.apart(twice_doubled_and_negated, None, x), [-4, -8])
    assert compilations.count("jit(_program)") == 2
    inner = Quick(lambda: x * 2)  # inside a trace its options would be an error
    np.testing.assert_array_equal(jax.jit(lambda: inner())(), [2, 4])


SHIPPED = """
import threading, time
import jax
import kfjlt_jax as kf
from tests.cp.reference import KEY, RANK, best_error, error, noisy_cp

def fit():
    time.sleep(0.5)
    X, factors = noisy_cp()
    for solver in (kf.cp_als, jax.jit(kf.cp_als, static_argnums=2)):
        print(error(X, solver(KEY, X, RANK).cp) / best_error(X, factors))

threading.Thread(target=fit).start()
"""


def test_fully_optimised_code_fits_in_a_thread_that_outlives_the_main_one():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", SHIPPED]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment)
    assert list(map(float, printed.split())) == pytest.approx([1, 1], abs=1e-4)


def test_no_implicit_transfer_is_made():
    X, factors = noisy_cp()
    with jax.transfer_guard("disallow"):
        fit = kf.cp_als(KEY, X, RANK)
        model = kf.cp_als_sweep(kf.cp_als_init(KEY, X, RANK, init=fit, l2=0.0)).cp
    assert error(X, model) < 1.0001 * best_error(X, factors)


@pytest.mark.slow
def test_a_fit_without_jit_is_the_fit():
    X, factors = noisy_cp((3, 4, 2), 1)
    with jax.disable_jit():
        fit = kf.cp_als(KEY, X, 1, max_sweeps=32)
    assert error(X, fit.cp) < 1.0001 * best_error(X, factors)


def test_states_and_fits_pass_through_a_serialised_function():
    X = noisy_cp((5, 4, 6), 2)[0]
    state = kf.cp_als_init(KEY, X, 2, sketch="kfjlt", sketch_size=8, init="random")
    fit = kf.Fit(
        state.cp, state.rel_error, state.n_sweeps, state.rel_error, state.n_sweeps, "kfjlt"
    )
    others = fit, kf.compress(KEY, X, 4)
    step = jax.jit(lambda state, others: (kf.cp_als_sweep(state), others))
    stored = jax.export.export(step)(state, others).serialize()
    found, returned = jax.export.deserialize(stored).call(state, others)
    np.testing.assert_allclose(dense(*found.cp), dense(*kf.cp_als_sweep(state).cp), atol=1e-3)
    chex.assert_trees_all_equal(returned, others)


@pytest.mark.slow
def test_one_fit_for_each_device_and_the_search_and_gradient_on_a_mesh():
    result = subprocess.run(
        [sys.executable, "-m", "tests.cp.two_devices"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert result.returncode == 0, result.stderr
    gaps = json.loads(result.stdout)
    assert len(gaps) == 5
    assert {name: gap for name, gap in gaps.items() if not gap < 2e-3} == {}
