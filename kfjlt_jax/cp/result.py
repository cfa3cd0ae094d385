"""What `cp_als` returns."""

import dataclasses
import enum

import jax

from kfjlt_jax.structured import CP


class Status(enum.IntEnum):
    """Why a fit ended. `fit.status` is an integer array that compares equal to one of these."""

    CONVERGED = 0
    MAX_SWEEPS = 1
    NONFINITE = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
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
    """

    cp: CP
    rel_error: jax.Array
    n_sweeps: jax.Array
    history: jax.Array
    status: jax.Array
    sketch: str = dataclasses.field(metadata={"static": True})
