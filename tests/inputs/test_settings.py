"""Inside other people's programs: JAX's strict and debugging settings, and `jax.export`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjlt_jax as kf
from kfjlt_jax._jax.export import exportable
from kfjlt_jax.cp.sweep.stopping import Stalled, never
from kfjlt_jax.inputs.checks import as_key, as_penalty
from kfjlt_jax.structured import checked_cp
from kfjlt_jax.tensors.dense import as_tensor
from tests.sketches.cases import MAKERS, SHAPE, assert_close, normal
from tests.sketches.oracles import matrix_of

KEY = jax.random.key(0)
X, FACTORS = normal(*SHAPE), [normal(n, 2) for n in SHAPE]
S = kf.count_sketch(KEY, SHAPE, 5)
CHECKS = {
    "key": lambda put: jax.random.key_data(as_key(put(np.uint32([0, 7])))),
    "penalty": lambda put: (as_penalty(put(np.float32(2))), as_penalty(1)),
    "tensor": lambda put: as_tensor(np.ma.masked_less(X, 0), put(np.int32([1, 0, 1, 1]))),
    "list": lambda put: as_tensor([put(X[0]), [1, 2, 3, 4]], None),
    "model": lambda put: checked_cp((None, [put(f) for f in FACTORS])),
}


@pytest.mark.parametrize(
    "setting", [functools.partial(jax.transfer_guard, "disallow"), jax.disable_jit]
)
@pytest.mark.parametrize("put", [np.asarray, jax.device_put])
@pytest.mark.parametrize("name", CHECKS)
def test_arguments_are_read_the_same_under_debugging_settings(name, put, setting):
    with setting():
        found = CHECKS[name](put)
    jax.tree.map(np.testing.assert_array_equal, found, CHECKS[name](np.asarray))


def test_eager_calls_make_no_implicit_transfer(tmp_path):
    with jax.transfer_guard("disallow"):
        kf.save(tmp_path / "S", S)
        found = kf.distortion(kf.load(tmp_path / "S"), X)
        part = kf.compress(KEY, X, 4)
    expected = np.sum((matrix_of(S) @ X.ravel()) ** 2) / np.sum(X**2)
    assert found == pytest.approx(abs(expected - 1), abs=1e-5)
    np.testing.assert_array_equal(part._fibres[0], kf.compress(KEY, X, 4)._fibres[0])


def test_complex_models_of_real_data_need_no_implicit_promotion():
    def everything(A):
        model = kf.CP(None, [A[:, :2]] * 2)
        results = (
            kf.modewise_coherence(model),
            kf.factor_match_score(model, (None, [normal(4, 2)] * 2)),
            kf.core_consistency(normal(4, 4), model, mask=np.arange(4) > 0),
        )
        return sum(jnp.abs(x).sum() for x in results)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(everything), normal(4, 4, dtype="F")).dtype == "F"


def reloaded(f, *args):
    return jax.export.deserialize(jax.export.export(jax.jit(f))(*args).serialize())


def batch_of(*shape):
    return jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), *shape), np.float32)


@pytest.mark.parametrize("name", MAKERS)
def test_every_sketch_is_exported_for_any_batch(name):
    S, x = MAKERS[name](KEY, SHAPE, 5), batch_of(*SHAPE)
    exported = reloaded(lambda S, x: S(x), S, x)
    assert exported.in_tree == jax.tree.structure(((S, x), {}))
    assert str(exported.out_avals[0].shape) == str((x.shape[0], *S.out_shape))


def test_an_exported_sketch_is_the_same_matrix():
    S, x = kf.fjlt(KEY, SHAPE, 5, replace=True), normal(3, *SHAPE)
    exported = reloaded(lambda S, x: S(x), S, batch_of(*SHAPE))
    assert_close(exported.call(S, x), x.reshape(3, -1) @ matrix_of(S).T)


def test_structured_inputs_pass_in_and_out_of_an_export():
    model = kf.CP(normal(2), FACTORS)
    given = (kf.Kron([X[0], X[1]]), kf.KhatriRao(FACTORS), model, model.to_numpy())
    found = reloaded(lambda *parts: parts, *given).call(*given)
    assert jax.tree.structure(found) == jax.tree.structure(given)
    jax.tree.map(np.testing.assert_allclose, found, given)


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Holder:
    setting: object = dataclasses.field(metadata={"static": True})


def test_static_fields_come_back_equal_or_are_refused():
    held = Holder((np.dtype("complex64"), (1, (2.5, None)), never, Stalled(0.1, 2)))
    assert reloaded(lambda x: (x, held), X).out_tree == jax.tree.structure((X, held))
    with pytest.raises(TypeError, match="inside the exported function"):
        reloaded(lambda x: (x, Holder(lambda: 0)), X)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nonnegative": True},
        *({"sketch": s, "sketch_size": 20, "nonnegative": [0]} for s in ("kfjlt", "leverage")),
    ],
)
def test_a_state_leaves_an_export(options):
    def first(X):
        return kf.cp_als_init(KEY, X, 2, **options)

    X = jax.ShapeDtypeStruct((9, 8, 7), np.float32)
    assert reloaded(first, X).out_tree == jax.tree.structure(jax.eval_shape(first, X))


def test_a_state_whose_layout_is_not_kept_is_refused():
    with pytest.raises(TypeError, match="ALSState of a sparse, masked"):
        reloaded(lambda X: kf.cp_als_init(KEY, X, 2, mask=X > 0), X)
