import jax
import numpy as np
import pytest

from kfjlt_jax import _dot
from kfjlt_jax._numerics import matmul
from tests.sketches.cases import assert_close, normal

SIZES = dict(zip(b"bijklo", (2, 3, 4, 5, 6, 1), strict=True))
PRODUCTS = [
    "ik,kj->ij",
    "ki,jk->ij",
    "ibk,kjb->bij",
    "k,k->",
    "lik,kjl->ij",
    "io,oj->ij",
    "ikl,jk->ilj",
    "ok,ik->oi",
]


def parsed(spec, dtype=np.float32):
    left, right, kept = spec.replace("->", ",").encode().split(b",")
    labels = tuple(left), tuple(right), tuple(k for k in left if k not in kept)
    arrays = [normal(*map(SIZES.get, own), seed=k, dtype=dtype) for k, own in enumerate(labels[:2])]
    return arrays, labels


@pytest.mark.parametrize("way", [_dot.dot, _dot._by_sums, _dot._alone])
@pytest.mark.parametrize("spec", PRODUCTS)
def test_either_way_is_numpys_einsum(spec, way):
    (a, b), labels = parsed(spec, np.complex64)
    assert_close(jax.jit(lambda a, b: way(a, b, *labels))(a, b), np.einsum(spec, a, b))


@pytest.mark.parametrize("spec", ["ik,kj->ij", "ki,jk->ij", "ibk,kjb->bij"])
def test_a_sum_in_parts_is_the_sum(spec, monkeypatch):
    monkeypatch.setitem(SIZES, ord("k"), 21)
    (a, b), labels = parsed(spec)
    assert_close(_dot._by_parts(7, a, b, *labels), np.einsum(spec, a, b))


@pytest.mark.parametrize("spec", PRODUCTS)
def test_its_batches_and_derivatives_are_those_of_einsum(spec):
    (a, b), labels = parsed(spec)

    @jax.jit(static_argnums=0)
    def transformed(f, a, b):
        many_a, many_b = jax.numpy.stack([a, 2 * a], -1), jax.numpy.stack([b, -b])
        return (
            jax.vmap(f, (-1, None))(many_a, b),
            jax.vmap(f, (None, 0))(a, many_b),
            jax.vmap(f, (-1, 0))(many_a, many_b),
            jax.jacfwd(f, (0, 1))(a, b),
            jax.jacrev(f, (0, 1))(a, b),
        )

    found = transformed(lambda a, b: _dot.dot(a, b, *labels), a, b)
    expected = transformed(lambda a, b: jax.numpy.einsum(spec, a, b, precision="highest"), a, b)
    jax.tree.map(assert_close, found, expected)


@pytest.mark.parametrize(
    ("platform", "n", "products"), [("cuda", 100, 0), ("cuda", 1000, 1), ("cpu", 100, 1)]
)
def test_only_a_small_product_on_a_gpu_is_a_sum(platform, n, products):
    x = jax.ShapeDtypeStruct((n, n), np.float32)
    text = jax.jit(matmul).trace(x, x).lower(lowering_platforms=(platform,)).as_text()
    assert text.count("dot_general") == text.count("precision = [HIGHEST, HIGHEST]") == products
