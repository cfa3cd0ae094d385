"""How far a sketch changes a squared norm."""

from typing import Any

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.promotion import product
from kfjlt_jax._numerics import abs2, safe_divide
from kfjlt_jax.inputs.arrays import as_array
from kfjlt_jax.linalg.checks import check_finite, check_sketch
from kfjlt_jax.linalg.scaling import rescaled, rescaled_cp, rescaled_factors
from kfjlt_jax.models import is_cp, over_batch
from kfjlt_jax.sketches.base import Sketch
from kfjlt_jax.structured import CP, KhatriRao, Kron, checked_cp, checked_khatri_rao, checked_kron

Vectors = jax.Array | Kron | KhatriRao | CP


def distortion(S: Sketch, x: Any) -> jax.Array:
    """|‖Sx‖²/‖x‖² − 1| for each vector in `x`, and 0 for a zero vector.

    `x` is anything that `S(x)` takes, and the result has its batch shape. A `KhatriRao` gives one
    value for each column. A structured `x` is never densified, so the cost is about that of `S(x)`.

    >>> import kfjlt_jax as kf
    >>> x = kf.Kron([jnp.ones((5, 8))] * 40)
    >>> distortion(kf.kfjlt(jax.random.key(0), (8,) * 40, 100), x).shape
    (5,)
    """
    check_sketch(S)
    result = _distortion(S, checked_vectors(x))
    check_finite(result, "x")
    return result


def checked_vectors(x: Any) -> Vectors:
    """`x` with floating arrays of consistent shapes."""
    if isinstance(x, Kron):
        return checked_kron(x)
    if isinstance(x, KhatriRao):
        return checked_khatri_rao(x)
    return checked_cp(x, batched=True) if is_cp(x) else as_array(x)


@bounded_jit
def _distortion(S: Sketch, x: Vectors) -> jax.Array:
    x, order = _near_unit_norm(S, x)
    before = _squared_norms(x, order)
    after = _squared_norms(S(x), len(S.out_shape))
    return jnp.abs(safe_divide(after - before, before))


def _near_unit_norm(S: Sketch, x: Vectors) -> tuple[jax.Array | Kron | CP, int]:
    """The same vectors at a scale whose square is in range, and the number of modes of each.

    Distortion does not depend on the scale.
    """
    if isinstance(x, KhatriRao):
        x = Kron([f.T for f in x.factors])
    if isinstance(x, Kron):
        return Kron(rescaled_factors(x.factors, axis=-1)[0]), len(x.factors)
    if isinstance(x, CP):
        return over_batch(lambda cp: rescaled_cp(cp)[0], x), len(x.factors)
    # The sketch decides which axes are the batch, and refuses a wrong shape.
    batch = jax.eval_shape(lambda v: S(v), x).shape[: -len(S.out_shape)]
    return rescaled(x, axis=tuple(range(len(batch), x.ndim)))[0], x.ndim - len(batch)


def _squared_norms(x: jax.Array | Kron | CP, order: int) -> jax.Array:
    if isinstance(x, Kron):
        return product(abs2(f).sum(-1) for f in x.factors)
    if isinstance(x, CP):
        return x.norm() ** 2
    return abs2(x).sum(tuple(range(-order, 0)))
