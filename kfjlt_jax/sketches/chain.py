"""One sketch after another."""

import dataclasses
import math
from collections.abc import Sequence

import jax

from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax.inputs.checks import check_fits
from kfjlt_jax.sketches.base import (
    Sketch,
    VectorSketch,
    mode_columns,
)
from kfjlt_jax.sketches.calls import batch_shape, mode_images, sketch_factors
from kfjlt_jax.sketches.columns import add_columns
from kfjlt_jax.sketches.family import Shape
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import CP, Kron, Tucker


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Chain(Sketch):
    """The sketch that `chain` makes."""

    first: Sketch
    second: Sketch

    @property
    def in_shape(self) -> Shape:
        return self.first.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.second.out_shape

    def _takes_factors(self, shape: Shape) -> bool:
        return self.first._takes_factors(shape)

    def _passes_factors(self) -> bool:
        return bool(self.first._modes()) and self.first.out_shape == self.second.in_shape

    def _modes(self) -> list[Sketch]:
        modes = self.second._modes() if self._passes_factors() else []
        return [Chain(*pair) for pair in zip(self.first._modes(), modes, strict=bool(modes))]

    def _check_middle(self, batch: Shape, *inputs: jax.Array) -> None:
        fix = "Give the first sketch fewer rows, or sketch the batch in parts."
        shape = (*batch, *self.first.out_shape)
        check_fits(shape, inputs[0].dtype, "The first sketch's output", fix, inputs)

    def _finish(self, y: jax.Array, batch: Shape) -> jax.Array:
        return self.second._dense(y.reshape(*batch, *self.second.in_shape))

    def _finish_columns(self, y: jax.Array) -> jax.Array:
        return self.second._matmul(y.reshape(*self.second.in_shape, y.shape[-1]))

    def _dense(self, x: jax.Array) -> jax.Array:
        batch = x.shape[: -len(self.in_shape)]
        self._check_middle(batch, x)
        return self._finish(self.first._dense(x), batch)

    def _sharded(self, x: jax.Array, blocks: Shape) -> jax.Array:
        batch = x.shape[: -len(self.in_shape)]
        self._check_middle(batch, x)
        return self._finish(self.first._sharded(x, blocks), batch)

    def _kron(self, x: Kron) -> jax.Array:
        if self._passes_factors():
            modes = zip(self.first._modes(), x.factors, strict=True)
            return self.second._kron(Kron([S._dense(f) for S, f in modes]))
        self._check_middle(batch_shape(x), *x.factors)
        return self._finish(self.first._kron(x), batch_shape(x))

    def _matmul(self, A: jax.Array) -> jax.Array:
        self._check_middle(A.shape[-1:], A)
        return self._finish_columns(self.first._matmul(A))

    def _khatri_rao(self, factors: Sequence[jax.Array]) -> jax.Array:
        if self._passes_factors():
            return self.second._khatri_rao(mode_images(self.first, factors))
        self._check_middle(factors[0].shape[1:], *factors)
        return self._finish_columns(self.first._khatri_rao(factors))

    def _cp(self, x: CP) -> jax.Array:
        if self._passes_factors():
            return self.second._cp(sketch_factors(self.first, x))
        return self._finish(self.first._cp(x), ())

    def _tucker(self, x: Tucker) -> jax.Array:
        if self._passes_factors():
            return self.second._tucker(sketch_factors(self.first, x))
        return self._finish(self.first._tucker(x), ())

    def _sparse(self, x: Sparse) -> jax.Array:
        order, middle = len(self.in_shape), self.first.out_shape
        batch, width = x.shape[:-order], sum(middle) + math.prod(self.out_shape)
        # Each entry costs the middle's size, or else a Kronecker vector's sketch for each mode.
        factored = self._passes_factors() and not _forms_factors(self.second)
        if not factored or math.prod(middle) <= order * width:
            self._check_middle(batch, x.values)
            return self._finish(self.first._sparse(x), batch)
        halfway = mode_columns(self.first, x)

        def columns(indices: Sequence[jax.Array]) -> jax.Array:
            return self.second._kron(halfway(indices)).reshape(-1, math.prod(self.out_shape))

        return add_columns(x, order, columns, width).reshape(*batch, *self.out_shape)


def _forms_factors(S: Sketch) -> bool:
    """Whether `S` multiplies a Kronecker vector out."""
    if isinstance(S, Chain):
        return _forms_factors(S.second if S._passes_factors() else S.first)
    return isinstance(S, VectorSketch)


def chain(first: Sketch, second: Sketch) -> Sketch:
    """The sketch x ↦ second(first(x)), such as the two-stage embeddings of Iwen et al.

    `second` takes `first.out_shape`, or the same number of entries if either shape is flat. Make
    the two from different keys: the chain is unbiased only if they are independent.

    >>> import kfjlt_jax as kf
    >>> a, b = jax.random.split(jax.random.key(0))
    >>> S = chain(kf.modewise(a, (50, 50), (10, 10)), kf.fjlt(b, (10, 10), 20))
    >>> S.in_shape, S.out_shape
    ((50, 50), (20,))
    """
    for name, part in (("first", first), ("second", second)):
        if not isinstance(part, Sketch):
            raise TypeError(
                f"{name} must be a sketch, got a {type(part).__name__}. "
                "Make one with a maker, as in kf.kfjlt(key, shape, m)."
            )
    given, taken = first.out_shape, second.in_shape
    if given != taken and given != (math.prod(taken),) and taken != (math.prod(given),):
        raise ValueError(
            f"The second sketch must take the first one's output shape {given}, got one that "
            f"takes {taken}. Make it with shape=first.out_shape."
        )
    return Chain(first, second)
