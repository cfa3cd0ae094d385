import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.linalg

from kfjlt_jax._jax import cpu
from kfjlt_jax.transforms.fast import hadamard, sample_kron, sample_tensor
from kfjlt_jax.transforms.matrices import entries
from tests.sketches.cases import assert_close, normal
from tests.sketches.oracles import kron, unitary


@pytest.mark.parametrize("transform", ["dft", "dct", "hadamard"])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((1,), "f"), ((257,), "d"), ((258,), "D"), ((300, 2), "f"), ((2, 3, 1, 5, 4), "d")],
)
def test_every_entry_matches_scipy(transform, shape, dtype, x64):
    x = normal(2, *shape, dtype=dtype)
    signs = [np.sign(normal(n, dtype=x.real.dtype)) for n in shape]
    mixers = [unitary(transform, n) * s for n, s in zip(shape, signs, strict=True)]
    matrix = kron(mixers)
    rows = np.unravel_index(np.arange(len(matrix)), [len(F) for F in mixers])
    actual = jax.jit(functools.partial(sample_tensor, transform))(x, signs, rows)
    expected = x.reshape(2, -1) @ matrix.T * np.sqrt(len(matrix))
    # SciPy's DFT matrix takes powers of rounded roots, so its FFT is the better reference.
    if transform == "dft":
        expected = scipy.fft.fftn(x * kron(signs).reshape(shape), axes=range(1, x.ndim))
    assert_close(actual, expected.reshape(2, -1), dtype)


@pytest.mark.parametrize("transform", ["dft", "dct", "hadamard"])
@pytest.mark.parametrize("dtype", ["d", "D"])
def test_columns_match_scipy(transform, dtype, x64):
    factors = [normal(n, 3, dtype=dtype) for n in (125, 128, 7)]
    signs = [np.sign(normal(len(f), dtype="d")) for f in factors]
    mixers = [unitary(transform, len(s)) * s for s in signs]
    rows = [np.arange(128) % len(F) for F in mixers]
    sample = functools.partial(sample_kron, transform, columns=True)
    parts = [(F @ f)[i] * len(F) ** 0.5 for F, f, i in zip(mixers, factors, rows, strict=True)]
    if transform == "dft":
        parts = [scipy.fft.fft(f.T * s).T[i] for f, s, i in zip(factors, signs, rows, strict=True)]
    assert_close(jax.jit(sample)(factors, signs, rows), np.prod(parts, axis=0), dtype)


def test_long_hadamard_transform_is_the_kronecker_product_of_short_ones():
    x, H = normal(128, 128), scipy.linalg.hadamard(128)
    assert_close(jax.jit(hadamard)(x.ravel()), (H @ x @ H).ravel())


@pytest.mark.parametrize("n", [1, 7, 70001, 2**29 - 3])
def test_entries_do_not_overflow_32_bits(n):
    i, j = np.random.default_rng(n).integers(n, size=(2, 50))
    expected = {
        "dft": np.exp(-2j * np.pi * (i * j % n) / n),
        "dct": np.cos(np.pi * (i * (2 * j + 1) % (4 * n)) / (2 * n)) * np.where(i, 2**0.5, 1),
        "hadamard": np.array([(-1.0) ** int(k).bit_count() for k in i & j]),
    }
    actual = jax.jit(lambda i, j: {t: entries(t, i, j, n, np.float32) for t in expected})(i, j)
    for transform, values in expected.items():
        assert_close(actual[transform], values)


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("batch", [(2, 10), (23,)])
def test_both_platforms_paths_give_the_same_values_and_gradients(accelerator, batch, monkeypatch):
    monkeypatch.setattr(cpu, "_CACHE", 4 * 300)
    x, signs = normal(*batch, 300), np.sign(normal(300))
    matrix = (unitary("dct", 300) * signs * 300**0.5)[:7]
    sample = functools.partial(
        sample_tensor, "dct", signs=[jnp.asarray(signs)], rows=[jnp.arange(7)]
    )

    @jax.jit
    def there_and_back(x):
        y, pull_back = jax.vjp(functools.partial(cpu.in_cache, sample), x)
        return y, *pull_back(y)

    with cpu.as_accelerator(accelerator):
        y, back = there_and_back(x)
    assert_close(y, x @ matrix.T)
    assert_close(back, x @ matrix.T @ matrix)
