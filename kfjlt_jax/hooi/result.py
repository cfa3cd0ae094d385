"""What `tucker` returns."""

import dataclasses
import math

import jax

from kfjlt_jax import printing
from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax.structured import Tucker


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TuckerFit:
    """A Tucker decomposition and its error. A pytree.

    Attributes:
        tucker: Orthonormal factors, each column with its largest entry real and positive. Along
            every mode the core's slices are orthogonal, and their norms descend.
        rel_error: ‖X − X̂‖ / ‖X‖ over the observed entries; 0 for the zero tensor.
    """

    tucker: Tucker
    rel_error: jax.Array

    def __repr__(self) -> str:
        try:
            (core, factors), shape = self.tucker, self.tucker.shape
            batch, ranks = core.shape[: -len(shape)], core.shape[-len(shape) :]
        except (AttributeError, IndexError, TypeError, ValueError):
            return printing.fields(self)
        entries = math.prod(ranks) + sum(math.prod(f.shape[-2:]) for f in factors if f is not None)
        rows = {
            "rel_error": printing.numbers(self.rel_error, ".4g"),
            "size": f"{entries:,} numbers for {math.prod(shape):,}",
        }
        title = f"{printing.subject('TuckerFit', batch)} of ranks {printing.size(ranks)}"
        return printing.block(f"{title} to a tensor of {printing.size(shape)}", rows)
