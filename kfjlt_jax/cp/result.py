"""What `cp_als` returns."""

import dataclasses
import enum
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax import printing
from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.pytrees import DETACHED, STATIC, pytree
from kfjlt_jax._numerics import einsum, gram_of, safe_divide, safe_norm
from kfjlt_jax.structured import CP

# Above this `cancellation`, the largest components say little by themselves.
CANCELLING = 3


class Status(enum.IntEnum):
    """Why a fit ended. `fit.status` is an integer array that compares equal to one of these."""

    CONVERGED = 0
    MAX_SWEEPS = 1
    NONFINITE = 2


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A CP decomposition and the evidence about it. A pytree.

    Attributes:
        cp: Unit columns, and weights that are nonnegative and descending. With `fixed_modes`
            the given columns keep their order and scale.
        rel_error: ‖X − X̂‖ / ‖X‖ over the observed entries; 0 for the zero tensor.
        n_sweeps: The sweeps run, not counting the polish.
        history: The estimated error after each sweep, `(max_sweeps,)`. It repeats its last
            value after the stop.
        status: A `Status`. Where it is `NONFINITE`, the model and the errors are NaN.
        sketch: The name of the sketch that was used. It is static.
        loss: The weighted sum of the loss over the observed entries. A plain least-squares fit
            has no leaf for it, so there it is NaN once JAX has rebuilt the fit from its leaves.
    """

    cp: CP
    rel_error: jax.Array
    n_sweeps: jax.Array
    history: jax.Array
    status: jax.Array
    sketch: str = dataclasses.field(metadata=STATIC)
    # Serialised exports fix the leaves of this class.
    loss: jax.Array | float = dataclasses.field(default=math.nan, metadata=DETACHED)

    @property
    def cancellation(self) -> jax.Array:
        """‖weights‖ / ‖X̂‖, with unit columns: 1 for orthogonal components and for the zero model.

        It is large where components diverge and cancel. It is computed from the model.
        """
        return _cancellation(self.cp)

    def __repr__(self) -> str:
        try:
            *batch, rank = self.cp.weights.shape
            shape = [f.shape[-2] for f in self.cp.factors]
        except (AttributeError, IndexError, TypeError, ValueError):
            return printing.fields(self)
        rows = {
            **self._loss_row(),
            "rel_error": printing.numbers(self.rel_error, ".4g"),
            "status": printing.counted(self.status, {s.value: s.name for s in Status}),
            "n_sweeps": printing.numbers(self.n_sweeps, ".0f"),
            "sketch": self.sketch,
            "weights": None if batch else printing.listed(self.cp.weights),
        }
        title = f"{printing.subject('Fit', batch)} of rank {rank} to a tensor of"
        return printing.block(f"{title} {printing.size(shape)}", rows, self._remarks())

    def _loss_row(self) -> dict[str, Any]:
        return {}

    def _remarks(self) -> Iterator[str]:
        weights, status = printing.values(self.cp.weights), printing.values(self.status)
        if weights is None or status is None or weights.dtype.kind != "f":
            return
        if (status == Status.NONFINITE).any():
            yield "NONFINITE: NaN or infinity in an input, a negative l2, or an overflow."
        with jax.ensure_compile_time_eval():
            ratios = printing.values(self.cancellation)
        if ratios is not None and (cancelling := ratios > CANCELLING).any():
            yield (
                f"Components cancel{printing.share(cancelling)} (cancellation "
                f"{ratios[cancelling].max():.3g}): do not read them singly. Try l2=1e-4 or "
                "nonnegative=True."
            )
        sizes = np.abs(weights)
        if (zero := sizes <= np.finfo(sizes.dtype).eps * sizes.max(-1, keepdims=True)).any():
            count = f"{'up to ' * (zero.ndim > 1)}{zero.sum(-1).max()} of {zero.shape[-1]}"
            where = printing.share(zero.any(-1))
            yield f"Components are zero{where} ({count}): a lower rank will do."


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitWithLoss(Fit):
    """A fit by Newton sweeps, whose `loss` is a leaf."""

    loss: jax.Array | float = math.nan

    def _loss_row(self) -> dict[str, Any]:
        return {"loss": printing.numbers(self.loss, ".7g")}


def status_of(converged: jax.Array, l2: jax.Array, checked: Any) -> tuple[jax.Array, jax.Array]:
    """The status, and a factor for the results: NaN unless all that is `checked` is finite.

    Multiplying spoils the derivatives too, where selecting would make them a plausible zero.
    """
    finite = l2 >= 0
    for x in jax.tree.leaves(checked):
        finite &= jnp.isfinite(x).all()
    status = jnp.where(converged, Status.CONVERGED.value, Status.MAX_SWEEPS.value)
    status = jnp.where(finite, status, Status.NONFINITE.value).astype(jnp.int32)
    return status, jnp.where(finite, 1, jnp.nan).astype(l2.dtype)


@bounded_jit
def _cancellation(cp: CP) -> jax.Array:
    weights, cosines = cp.weights, []
    for factor in cp.factors:  # those of `fixed_modes` keep their own scale
        norms = safe_norm(factor, axis=-2)
        weights = weights * norms
        unit = safe_divide(factor, norms[..., None, :].astype(factor.dtype))
        cosines.append(gram_of(jnp.matrix_transpose(unit)))
    weights = safe_divide(weights, safe_norm(weights, axis=-1, keepdims=True))
    inner = functools.reduce(jnp.multiply, cosines).real
    squares = einsum("...r,...rs,...s->...", weights, inner, weights)
    # Below its own rounding, the model's norm is known only to be that small.
    ratio = jax.lax.rsqrt(jnp.maximum(squares, float(jnp.finfo(squares.dtype).eps)))
    return jnp.where((weights == 0).all(-1), 1, ratio)
