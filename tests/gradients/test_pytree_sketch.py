"""What `pytree_sketch` adds to the conformance suite, which runs it on a tree of one leaf."""

import collections
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_digits

import kfjlt_jax as kf
from tests.sketches.cases import assert_close, normal
from tests.sketches.oracles import matrix_of

KEY, M = jax.random.key(0), 7
LIKE = {
    "layers": [normal(3, 17), normal(3, 17, seed=1)],
    "other": (normal(2, 3, 4), None, normal(0, 2), normal()),
    "v": normal(5),
}
S = kf.pytree_sketch(KEY, LIKE, M)


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def test_the_sketch_and_its_adjoint_are_those_of_the_matrix():
    matrix, y = matrix_of(S), normal(M)
    assert_close(S(LIKE), matrix @ flat(LIKE))
    assert_close(S @ flat(LIKE), matrix @ flat(LIKE))
    back = S.adjoint(y)
    assert jax.tree.map(np.shape, back) == jax.tree.map(np.shape, LIKE)
    assert_close(flat(back), y @ matrix)


def test_leaves_may_be_in_factors_and_have_batches_that_broadcast():
    matrix = kf.CP(normal(2, 4), [normal(2, 3, 4), normal(17, 4, dtype="F")])
    cube = kf.CP(None, [normal(n, 3) for n in (2, 3, 4)])
    tree = LIKE | {"layers": [matrix, LIKE["layers"][1]], "other": (cube, *LIKE["other"][1:])}
    formed = [
        tree | {"layers": [own, LIKE["layers"][1]], "other": (cube.to_dense(), *LIKE["other"][1:])}
        for own in matrix.to_dense()
    ]
    assert_close(S(tree), np.stack([matrix_of(S) @ flat(own) for own in formed]))


def test_leaves_of_one_shape_share_their_code():
    def transforms(count):
        layers = [normal(3, 17)] * count
        return (
            jax.jit(kf.pytree_sketch(KEY, layers, M).__call__).lower(layers).as_text().count("fft")
        )

    assert transforms(12) == transforms(2) > 0


def per_example_gradients():
    """Of a network on real images. Each weight's has rank one, which is the hardest case."""
    images, labels = load_digits(return_X_y=True)
    params = [normal(64, 300) / 8, normal(300), normal(300, 10) / 17, normal(10)]

    def loss(params, x, label):
        h = jax.nn.relu(x @ params[0] + params[1])
        return -jax.nn.log_softmax(h @ params[2] + params[3])[label]

    chosen = np.argsort(labels[:60], kind="stable")[:18]
    batch = np.float32(images[chosen] / 16), labels[chosen]
    return jax.jit(jax.vmap(kf.factored_grad(loss), (None, 0, 0)))(params, *batch), params


@pytest.mark.parametrize("m", [64, 1024])
def test_it_is_unbiased_and_as_accurate_as_a_gaussian_sketch_however_uneven_the_leaves(m):
    gradients, params = per_example_gradients()
    gradients = [*gradients, normal(18), normal(18, seed=1)]
    like, keys = [*params, 0.0, 0.0], jax.random.split(KEY, 300)

    @jax.jit
    def sketches(tree):
        return jax.lax.map(lambda key: kf.pytree_sketch(key, like, m)(tree), keys)

    for scales in [np.ones(6), *np.eye(6)[:4] + 1e-4, np.array([0, 0, 0, 0, 1, 1])]:
        tree = [own * float(scale) for own, scale in zip(gradients, scales, strict=True)]
        dense = (own.to_dense() if isinstance(own, kf.CP) else own for own in tree)
        vectors = np.hstack([np.float64(own).reshape(18, -1) for own in dense])
        norms = np.linalg.norm(vectors, axis=1, keepdims=True)
        cosines, y = (vectors / norms) @ (vectors / norms).T, np.asarray(sketches(tree)) / norms
        errors = (y @ y.mT - cosines) / np.sqrt((1 + cosines**2) / m)  # in a Gaussian's deviations
        assert np.sqrt(np.mean(errors**2)) < 1.3
        assert np.abs(errors.mean(0)).max() < 5 * 1.3 / len(keys) ** 0.5


def test_it_is_saved_pickled_and_exported(tmp_path):
    kf.save(tmp_path / "S.npz", S)
    loaded = kf.load(tmp_path / "S.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(S)
    exported = jax.export.export(jax.jit(lambda S: S(LIKE)))(S).serialize()
    for found in (
        loaded(LIKE),
        pickle.loads(pickle.dumps(S))(LIKE),
        jax.export.deserialize(exported).call(S),
    ):
        assert_close(found, S(LIKE))


def test_a_class_is_loaded_as_an_ordered_dictionary(tmp_path):
    pair = collections.namedtuple("pair", ["weight", "bias"])(normal(5), normal(5, seed=1))
    kf.save(tmp_path / "S.npz", original := kf.pytree_sketch(KEY, pair, M))
    loaded, y = kf.load(tmp_path / "S.npz"), normal(M)
    assert_close(loaded(pair), original(pair))
    assert list(loaded.adjoint(y)) == ["weight", "bias"]
    assert_close(loaded.adjoint(y)["bias"], original.adjoint(y).bias)


def test_the_stored_sketch_is_still_the_same_operator():
    folder = Path(__file__).parents[1] / "io" / "format-4"
    image = np.load(folder / "images.npz")["pytree_sketch"]
    assert_close(kf.load(folder / "pytree_sketch.npz")(jax.tree.map(np.ones_like, LIKE)), image)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: kf.pytree_sketch(KEY, (3, 4), M), TypeError, "ShapeDtypeStruct"),
        (lambda: kf.pytree_sketch(KEY, {"f": jnp.tanh}, M), TypeError, "as the leaf f"),
        (lambda: kf.pytree_sketch(KEY, {}, M), ValueError, "no entries"),
        (lambda: S(LIKE | {"w": 1.0}), ValueError, "the leaf w where none belongs"),
        (lambda: S(LIKE | {"v": normal(6)}), ValueError, r"leaf v with shape \(5,\)"),
        (lambda: S(LIKE | {"layers": [normal(17, 3)] * 2}), ValueError, "leaf layers.0"),
        (lambda: S(LIKE | {"layers": [normal(k, 3, 17) for k in (2, 3)]}), ValueError, "broadcast"),
        (lambda: S(LIKE | {"v": kf.Kron([normal(5)])}), TypeError, "to_dense"),
    ],
)
def test_bad_calls_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
