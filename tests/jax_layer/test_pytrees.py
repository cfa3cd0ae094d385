import jax
import pytest

import kfjlt_jax as kf

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "pair",
    [
        lambda: (kf.count_sketch(KEY, (4, 5), 7), kf.tensor_sketch(KEY, (4, 5), 7)),
        lambda: (kf.kfjlt(KEY, (4, 5), 7), kf.fjlt(KEY, (4, 5), 7)),
        lambda: (kf.Kron([1.0, 2.0]), kf.KhatriRao([1.0, 2.0])),
    ],
)
def test_jit_cannot_take_one_class_for_another_with_the_same_fields(pair):
    first, second = map(jax.tree.structure, pair())
    assert first != second
    assert first == jax.tree.structure(pair()[0])
