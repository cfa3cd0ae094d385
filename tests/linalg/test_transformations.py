"""Linear algebra and distortion under JAX's transformations."""

import functools
import re

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.linalg.oracles import normal

FUNCTIONS = {
    "lstsq": lambda S, A: kf.lstsq(S, A[:2].T, A[2], l2=0.1),
    "range_finder": kf.range_finder,
    "low_rank": lambda S, A: kf.low_rank(S, A)[2],
    "distortion": kf.distortion,
}
KEYS, DATA = jax.random.split(jax.random.key(0)), np.float32(normal(0, 2, 8, 12))


def sketched(name):
    return lambda key, A: FUNCTIONS[name](kf.count_sketch(key, (3, 4), 3), A)


@functools.cache
def batched(name):
    return jax.jit(jax.vmap(sketched(name)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_compiled_batch_equals_eager_calls_that_compile_once(name, compilations):
    first, second = KEYS
    loop = [sketched(name)(first, DATA[0])]
    compilations.clear()
    loop.append(sketched(name)(second, DATA[1]))
    assert not compilations
    np.testing.assert_allclose(batched(name)(KEYS, DATA), loop, atol=2e-5)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_value_and_gradient_lower_for_accelerators(name):
    step = jax.jit(jax.value_and_grad(lambda A: sketched(name)(KEYS[0], A).sum()))
    exported = jax.export.export(step, platforms=["cuda", "tpu"])(DATA[0])
    assert exported.platforms == ("cuda", "tpu")
    assert "@lapack_" not in exported.mlir_module()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_batch_reaches_lapack_one_matrix_at_a_time(name):
    # Concurrent batched calls deadlock JAX 0.10 on a CPU.
    program = batched(name).trace(KEYS, DATA).lower(lowering_platforms=("cpu",)).as_text()
    batch_axes = re.findall(r'num_batch_dims = "(\d+)"', program)
    assert set(batch_axes) == (set() if name == "distortion" else {"0"})


@pytest.mark.parametrize("name", FUNCTIONS)
def test_nan_shows_under_a_trace(name):
    batch = batched(name)(KEYS, DATA * np.float32([[[1]], [[np.nan]]]))
    assert np.isfinite(batch[0]).all()
    assert np.isnan(batch[1]).all()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_single_precision_stays_single_with_x64_on(x64, name):
    assert jax.eval_shape(sketched(name), KEYS[0], DATA[0]).dtype == np.float32
