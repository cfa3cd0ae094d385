"""`factored_grad` beside `jax.grad`."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.sketches.cases import assert_close, normal

KEY, X, W = jax.random.key(0), normal(3, 40), normal(40, 48) / 7
IDS = np.int32([5, -1, 5])


@pytest.fixture(autouse=True)
def users_settings():
    """The models are written as their libraries write them. A GPU would round their products."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def is_cp(x):
    return isinstance(x, kf.CP)


def compared(loss, *args, compiled=True):
    """Checks the gradient, and gives each leaf's rank, or 0 for an array."""
    wrap = jax.jit if compiled else lambda f: f
    found, expected = wrap(kf.factored_grad(loss))(*args), wrap(jax.grad(loss))(*args)
    assert jax.tree.structure(found, is_cp) == jax.tree.structure(expected)
    leaves = jax.tree.leaves(found, is_cp)
    for own, right in zip(leaves, jax.tree.leaves(expected), strict=True):
        assert_close(np.asarray(own.to_dense() if is_cp(own) else own), np.asarray(right))
    return [own.weights.shape[-1] if is_cp(own) else 0 for own in leaves]


@jax.custom_vjp
def custom(x, W):
    return x @ W


custom.defvjp(lambda x, W: (x @ W, (x, W)), lambda kept, y: (y @ kept[1].T, kept[0].T @ y))


def scanned(W):
    return jax.lax.scan(lambda h, _: (jnp.tanh(h @ W)[:, :40], None), X, length=2)[0]


USES = {
    "product": (lambda W: X @ W, 3),
    "vector": (lambda W: W.T @ X[0], 1),
    "shared": (lambda W: jnp.tanh(X @ W) @ W.T, 6),
    "jit": (lambda W: jax.jit(jax.jit(jnp.matmul))(X, W), 3),
    "checkpoint": (jax.checkpoint(lambda W: jnp.tanh(X @ W)), 3),
    "custom_vjp": (lambda W: custom(X, W), 3),
    "scaled": (lambda W: X @ (-(X[0, 0] * W) / 3), 3),
    "heads": (lambda W: jnp.einsum("td,dhk->thk", X, W.reshape(40, 6, 8)), 3),
    "lookup": (lambda W: W[IDS], 3),
    "lookup of columns": (lambda W: W[:, IDS], 3),
    "lookup by vmap": (lambda W: jax.vmap(lambda i: W[i])(IDS + 40), 3),
    "lookup outside": (lambda W: jnp.take(W, IDS + 40, axis=0, fill_value=0), 3),
    "padding with no value": (lambda W: jnp.nansum(jnp.take(W, IDS + 40, axis=0) ** 2) / 9, 3),
    "eight bits": (lambda W: X @ W.astype(jnp.float8_e4m3fn).astype(W.dtype), 0),
    "constant": (lambda W: 1.0, 0),
    "tied": (lambda W: W[IDS] @ W.T, 6),
    "too many tokens": (lambda W: normal(22, 40) @ W, 0),
    "mixed by reshape": (lambda W: X @ W.reshape(48, 40).T, 0),
    "masked": (lambda W: X @ (W * (normal(40, 48) > 0)), 0),
    "decay": (lambda W: X @ W + jnp.sum(W**2), 0),
    "entries": (lambda W: W[IDS, IDS], 0),
    "scan": (scanned, 0),
    "unused": (lambda W: X, 0),
}


@pytest.mark.parametrize("name", USES)
def test_it_equals_grad_and_keeps_the_factors_where_it_can(name):
    use, rank = USES[name]
    assert compared(lambda W: jnp.sin(use(W)).sum(), W) == [rank]


@pytest.mark.parametrize(
    ("formula", "shape", "x", "rank"),
    [
        ("td,dhk->thk", (40, 2, 48), (3, 40), 6),
        ("thk,hkd->td", (2, 48, 40), (3, 2, 48), 6),
        ("ted,edf->tef", (2, 40, 48), (3, 2, 40), 6),
        ("btd,adf->btaf", (1, 40, 48), (2, 3, 40), 6),
        ("thk,dhk->td", (40, 8, 6), (1, 8, 6), 6),
        ("td,td->t", (40, 48), (40, 48), 0),
    ],
)
def test_weights_of_any_order(formula, shape, x, rank):
    def loss(W):
        return jnp.sin(jnp.einsum(formula, normal(*x) / 7, W)).sum()

    assert compared(loss, normal(*shape)) == [rank]


def test_complex_and_half_precision():
    x = normal(3, 40, dtype="F")
    assert compared(lambda W: jnp.abs(x @ W).sum(), normal(40, 48, dtype="F")) == [3]
    assert compared(lambda W: jnp.abs(x @ W).sum(), W) == [0]
    x = np.round(X).astype(jnp.bfloat16)  # so that no product is rounded
    assert compared(lambda W: (x @ W.astype(x.dtype)).astype(float).sum(), W) == [3]


def test_factors_outside_the_range_of_half_precision_are_kept():
    def loss(W):
        return 1e-8 * jnp.sum(np.full((2, 40), 1e5, np.float32) @ W.astype(np.float32))

    found = kf.factored_grad(loss)(W.astype(np.float16))
    assert_close(found.to_dense(), np.full(W.shape, 2e-3))


def test_outside_jit_the_loss_may_branch_on_values_and_nothing_is_formed():
    def loss(W, word):
        y = X @ W
        return jnp.sin(y).sum() if y[0, 0] > 0 and word == "on" else jnp.cos(y).sum()

    assert compared(loss, W, "on", compiled=False) == [3]
    made = jax.make_jaxpr(kf.factored_grad(lambda W: jnp.sin(X @ W).sum()))(W)
    assert max(var.aval.size for step in made.eqns for var in step.outvars) == 3 * 48


def test_the_way_back_may_branch_on_values_and_keeps_its_effects():
    seen = []

    def with_way_back(back):
        f = jax.custom_vjp(lambda y: y)
        f.defvjp(lambda y: (y, None), lambda _, y: (back(y),))
        return lambda W: f(X @ W).sum()

    assert compared(with_way_back(lambda y: y if y[0, 0] > 0 else -y), W, compiled=False) == [0]
    kf.factored_grad(with_way_back(lambda y: jax.debug.callback(seen.append, y[0, 0]) or y))(W)
    jax.effects_barrier()
    assert seen == [1]


def test_argnums_aux_and_keywords():
    def loss(x, W, *, scale):
        return scale * jnp.sin(x @ W).sum(), {"n": 3}

    (first, second), aux = kf.factored_grad(loss, (-1, 0), has_aux=True)(X, W, scale=2)
    assert_close(first.to_dense(), 2 * X.T @ np.cos(X @ W))
    assert_close(second, 2 * np.cos(X @ W) @ W.T)
    assert aux == {"n": 3}


def test_it_has_derivatives_of_its_own():
    def loss(W, x):
        return jnp.sin(x @ W).sum()

    found = jax.jit(jax.grad(lambda x: kf.factored_grad(loss)(W, x).norm()))(X)
    assert_close(found, jax.grad(lambda x: jnp.linalg.norm(jax.grad(loss)(W, x)))(X))


class Block(nn.Module):
    @nn.compact
    def __call__(self, ids):
        embed = nn.Embed(50, 64)
        h = nn.LayerNorm(use_bias=False)(embed(ids))
        h += nn.MultiHeadDotProductAttention(2, use_bias=False)(h)
        return embed.attend(nn.Conv(64, 3, use_bias=False)(nn.Dense(64)(h)))


def test_flax_linen():
    params = jax.jit(Block().init)(KEY, IDS)
    ranks = compared(lambda p: jax.nn.logsumexp(Block().apply(p, IDS)), params)
    # The convolution, the dense layer, the tied table, the norm, and the attention.
    assert ranks == [0, 0, 3, 6, 0, 6, 6, 6, 6]


def test_flax_nnx():
    # It uses JAX's private names, so after a release of JAX it may not import for a while.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(40, 48, rngs=rngs), nnx.gelu, nnx.Linear(48, 9, rngs=rngs))
    graph, params = nnx.split(model)
    assert compared(lambda p: jnp.sin(nnx.merge(graph, p)(X)).sum(), params) == [0, 3, 0, 3]


def test_equinox_from_the_model_to_the_sketch_of_each_example(tmp_path):
    model = eqx.nn.Embedding(50, 40, key=KEY), eqx.nn.MLP(40, 30, 48, 1, key=KEY)
    params, rest = eqx.partition(model, eqx.is_inexact_array)

    def loss(params, ids):
        embed, layers = eqx.combine(params, rest)
        return jnp.sin(jax.vmap(lambda i: layers(embed(i)))(ids)).sum()

    assert compared(loss, params, IDS) == [3, 3, 0, 3, 0]
    S, batch = kf.pytree_sketch(KEY, params, 64), np.stack([IDS, IDS + 2])
    found = jax.jit(jax.vmap(lambda ids: S(kf.factored_grad(loss)(params, ids))))(batch)
    formed = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(params, batch)
    assert_close(found, S(formed))
    assert isinstance(jax.eval_shape(S.adjoint, found)[1], eqx.nn.MLP)
    kf.save(tmp_path / "S.npz", S)
    assert_close(kf.load(tmp_path / "S.npz")(formed), found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.factored_grad(1.0), "must be a function"),
        (lambda: kf.factored_grad(lambda W: X @ W)(W), r"one real scalar.*\(3, 48\)"),
        (lambda: kf.factored_grad(lambda W: (W.sum(), W))(W), "has_aux=True"),
        (lambda: kf.factored_grad(jnp.sum)(IDS), "floating-point parameters"),
        (lambda: kf.factored_grad(jnp.sum)([W, jnp.tanh]), "equinox.partition"),
        (lambda: kf.factored_grad(jnp.sum, 1)(W), "argnums"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises(TypeError, match=message):
        call()
