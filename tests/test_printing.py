import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from tests.cp.reference import KEY, RANK, error, noisy_cp

X = noisy_cp()[0]
MAKERS = {
    "Fit": lambda: kf.cp_als(KEY, X, RANK),
    "ALSState": lambda: kf.cp_als_sweep(kf.cp_als_init(KEY, X, RANK)),
    "Compressed": lambda: kf.compress(KEY, X, 50),
    "Sparse": lambda: kf.Sparse(np.argwhere(X > 0), X[X > 0], X.shape),
}


@pytest.fixture(scope="module")
def fit():
    return MAKERS["Fit"]()


def stacked(*trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def test_a_fit_shows_what_matters(fit):
    title, *rows = str(fit).splitlines()
    shown = dict(row.split(maxsplit=1) for row in rows)
    assert title == "Fit of rank 3 to a tensor of 24 × 20 × 22"
    assert list(shown) == ["rel_error", "status", "n_sweeps", "sketch", "weights"]
    assert float(shown["rel_error"]) == pytest.approx(error(X, fit.cp), rel=1e-3)
    assert (shown["status"], shown["sketch"]) == ("CONVERGED", "exact")


def test_remarks_say_what_is_wrong_and_with_how_much_of_a_batch(fit):
    twins = [f.at[:, 1].set(f[:, 0] + 0.01 * f[:, 1]) for f in fit.cp.factors]
    twins[0] = twins[0].at[:, 1].multiply(-1)
    bad = dataclasses.replace(fit, cp=kf.CP(jnp.array([1.0, 1.0, 0.0]), twins))
    assert "Components cancel (" in str(bad)
    assert "Components are zero (1 of 3)" in str(bad)
    broken = jax.tree.map(lambda x: x * jnp.nan if x.dtype == jnp.float32 else x, fit)
    broken = dataclasses.replace(broken, status=jnp.int32(kf.Status.NONFINITE))
    text = str(stacked(fit, fit, bad, broken))
    for part in ("a batch of 4", "3 CONVERGED, 1 NONFINITE", "cancel in 1 of 4", "and 1 nan"):
        assert part in text
    assert len(text.splitlines()) < 10


@pytest.mark.parametrize("name", MAKERS)
def test_it_stays_short_when_batched_traced_or_emptied(name):
    thing = MAKERS[name]()
    texts, batch = [repr(thing)], stacked(thing, thing)
    texts.append(repr(batch))
    assert "batch" in texts[1]
    assert "batch" not in texts[0]
    jax.eval_shape(lambda own: texts.extend([repr(own), repr(thing)]), thing)
    assert texts[-1] == texts[0]
    jax.eval_shape(jax.vmap(lambda own: texts.append(repr(own))), batch)
    texts.append(repr(jax.eval_shape(lambda: thing)))
    for other in (lambda x: x.shape, lambda x: None, lambda x: 0):
        texts.append(repr(jax.tree.map(other, thing)))
    jax.tree.map(lambda x: x.delete(), batch)
    for text in [*texts, repr(batch)]:
        assert text.startswith(name)
        assert len(text.splitlines()) < 10
        assert len(text) < 400


def test_a_sparse_tensor_shows_its_first_entries():
    text = str(kf.Sparse([[0, 1], [2, 0]], [1.5, -2], (3, 10**9)))
    assert text.splitlines() == [
        "Sparse of 3 × 1000000000 with 2 stored entries of float32",
        "  (0, 1)  1.5",
        "  (2, 0)  -2",
    ]
