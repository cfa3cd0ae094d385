"""What `tucker` returns."""

import dataclasses

import jax
import numpy as np

from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax.structured import Tucker


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class TuckerFit:
    """A Tucker decomposition and its error. A pytree.

    Attributes:
        tucker: Orthonormal factors, each column with its largest entry real and positive. Along
            every mode the core's slices are orthogonal, and their norms descend.
        rel_error: ‖X − X̂‖ / ‖X‖; 0 for the zero tensor.
    """

    tucker: Tucker
    rel_error: jax.Array

    def __repr__(self) -> str:
        error: object = self.rel_error
        if isinstance(error, jax.core.Tracer):
            error = "traced"
        elif isinstance(error, jax.Array | np.ndarray | np.floating) and error.size:
            values = np.asarray(jax.device_get(error))
            error = f"{values.min():.4g}" + (f" to {values.max():.4g}" if values.ndim else "")
        return f"TuckerFit({self.tucker!r}, rel_error={error})"
