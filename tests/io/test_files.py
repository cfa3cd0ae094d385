import functools
import os
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import scipy.sparse

import kfjlt_jax as kf
from tests.cp.reference import KEY, dense

FORMAT_1 = Path(__file__).parent / "format-1"
FORMAT_2 = Path(__file__).parent / "format-2"
SHAPE = (4, 5)
FACTORS = [np.float32(np.arange(2 * n).reshape(n, 2) ** k) for k, n in enumerate(SHAPE, 1)]
X = np.float32(dense(None, FACTORS))
SKETCHES = {
    "kfjlt": lambda: kf.kfjlt(KEY, SHAPE, 7),
    "fjlt": lambda: kf.fjlt(KEY, SHAPE, 7, transform="hadamard", replace=True),
    "trp": lambda: kf.trp(KEY, SHAPE, 7, dist="sparse", repeats=2),
    "tensor_sketch": lambda: kf.tensor_sketch(jax.random.PRNGKey(1), SHAPE, 7),
    "count_sketch": lambda: kf.count_sketch(KEY, SHAPE, 7),
    "leverage_sampling": lambda: kf.leverage_sampling(KEY, kf.KhatriRao(FACTORS), 7),
    "chain": lambda: kf.chain(
        kf.modewise(KEY, SHAPE, (3, 3), kind="dft"),
        kf.random_projection(jax.random.key(1), (3, 3), 7),
    ),
}
SINCE_FORMAT_2 = {
    "sparse": lambda: kf.Sparse([[1, 1], [2, 2], [1, 1]], [1j, 2, 4j], (3, 3)),
    "empty": lambda: kf.Sparse([], [], (10**8, 10**8)),
    "exact": lambda: kf.leverage_sampling(KEY, kf.KhatriRao(FACTORS), 7, exact=True),
    "exact-chain": lambda: kf.chain(SINCE_FORMAT_2["exact"](), kf.count_sketch(KEY, 7, 3)),
}
OBJECTS = {
    "cp": lambda: kf.CP(None, FACTORS),
    "fit": lambda: kf.cp_als(KEY, X, 2, max_sweeps=5),
    "compressed": lambda: kf.compress(KEY, X[:2], 40, shape=SHAPE, offset=(0, 0)),
    **SKETCHES,
    **SINCE_FORMAT_2,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved"


def plain(tree):
    def unwrapped(x):
        return jax.random.key_data(x) if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x

    return jax.tree.map(unwrapped, tree)


@pytest.mark.parametrize("name", OBJECTS)
def test_what_is_saved_comes_back_whole_from_the_oldest_format_that_has_it(name, path):
    kf.save(path, obj := OBJECTS[name]())
    chex.assert_trees_all_equal(plain(kf.load(path)), plain(obj))
    assert os.listdir(path.parent) == ["saved"]
    assert np.load(path)["kfjlt_jax_format"] == (2 if name in SINCE_FORMAT_2 else 1)


def test_files_of_format_2_open():
    np.testing.assert_array_equal(kf.load(FORMAT_2 / "sparse.npz").to_dense(), np.diag([0, 5j, 2]))
    for name, expected in np.load(FORMAT_2 / "images.npz").items():
        np.testing.assert_allclose(kf.load(FORMAT_2 / f"{name}.npz")(X), expected, rtol=1e-5)


def test_another_sparse_container_comes_back_as_a_sparse_with_all_its_digits(path):
    kf.save(path, scipy.sparse.csr_array(matrix := np.pi * np.eye(2, 3)))
    with jax.enable_x64(True):
        np.testing.assert_array_equal(kf.load(path).to_dense(), matrix)


@pytest.mark.parametrize("name", SKETCHES)
def test_sketches_of_format_1_are_still_the_same_operators(name):
    expected = np.load(FORMAT_1 / "images.npz")[name]
    np.testing.assert_allclose(kf.load(FORMAT_1 / f"{name}.npz")(X), expected, rtol=1e-4, atol=1e-2)


def test_a_model_and_a_fit_of_format_1_open_and_resume():
    np.testing.assert_allclose(kf.load(FORMAT_1 / "cp.npz").to_dense(), X)
    fit = kf.load(FORMAT_1 / "fit.npz")
    assert (fit.sketch, fit.history.shape) == ("exact", (5,))
    assert kf.cp_als(KEY, X, 2, init=fit).rel_error < 2e-6


def test_a_partial_compression_of_format_1_can_be_continued():
    rest = kf.compress(KEY, X[2:], 40, shape=SHAPE, offset=(2, 0))
    fit = kf.cp_als(KEY, kf.load(FORMAT_1 / "compressed.npz") + rest, 2)
    np.testing.assert_allclose(fit.cp.to_dense(), X, atol=1e-4 * X.max())


def test_a_sketch_is_never_silently_another(path):
    kf.save(path, SKETCHES["kfjlt"]())
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="random streams"):
        kf.load(path)


def test_double_precision_is_kept_or_its_loss_is_announced(path):
    kf.save(path, kf.CP(np.array([np.pi]), [np.ones((2, 1))] * 2))
    with jax.enable_x64(True):
        assert kf.load(path).weights[0] == np.pi
    with pytest.warns(UserWarning, match="x64"):
        kf.load(path)


def test_a_failed_save_leaves_the_old_file_whole(path, monkeypatch):
    def disk_full(file, **_):
        file.write(b"PK")
        raise OSError("no space")

    kf.save(path, OBJECTS["cp"]())
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="no space"):
        kf.save(path, OBJECTS["cp"]())
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, ["saved"])


def test_truncated_or_corrupted_files_are_refused(path):
    whole = (FORMAT_1 / "cp.npz").read_bytes()
    at = whole.index(FACTORS[1].tobytes())
    for data in [b"", b"text", whole[:100], whole[:-5], whole[:at] + b"\x01" + whole[at + 1 :]]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match="truncated, damaged"):
            kf.load(path)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"x": np.ones(2)}, "not written by"),
        ({"kfjlt_jax_format": 1, "record": np.array([{}])}, "not written by"),
        ({"kfjlt_jax_format": 5}, "Upgrade"),
    ],
)
def test_foreign_pickled_or_newer_files_are_refused(contents, message, tmp_path):
    np.savez(tmp_path / "x.npz", **contents)
    with pytest.raises(ValueError, match=message):
        kf.load(tmp_path / "x.npz")


def test_what_cannot_be_saved_is_refused(path):
    with pytest.raises(TypeError, match=r"numpy\.save"):
        kf.save(path, X)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(functools.partial(kf.save, path))(OBJECTS["cp"]())
    with pytest.raises(ValueError, match="one by one"):
        kf.save(path, jax.vmap(lambda k: kf.trp(k, 3, 2))(jax.random.split(KEY)))
    with pytest.raises(ValueError, match="one by one"):
        kf.save(path, jax.vmap(lambda v: kf.Sparse([[0]], v, 1))(np.ones((2, 1))))
    assert not path.exists()


@pytest.mark.parametrize("name", ["squared", "poisson"])
def test_a_fit_keeps_its_loss(name, path):
    fit = kf.load(FORMAT_1 / f"fit-with-{name}-loss.npz")
    model = dense(*fit.cp)
    terms = (model - X) ** 2 if name == "squared" else model - X * np.log(model)
    assert fit.loss == pytest.approx(terms.sum(), rel=1e-4)
    kf.save(path, fit)
    assert (type(kf.load(path)), kf.load(path).loss) == (type(fit), fit.loss)
    assert np.isnan(kf.load(FORMAT_1 / "fit.npz").loss)
