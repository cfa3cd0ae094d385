"""Any sketch maker as a sampler. Each sketch costs a pass over the tensor."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from kfjlt_jax.cp.dense import Dense
from kfjlt_jax.cp.model import Factors, without
from kfjlt_jax.cp.sample import Sample
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.sketches.base import Sketch
from kfjlt_jax.sketches.modewise import modewise
from kfjlt_jax.structured import KhatriRao


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Maker:
    """A maker that equals any other `functools.partial` of the same, so neither recompiles."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, maker: Callable[..., Any]) -> "Maker":
        if isinstance(maker, functools.partial):
            return cls(maker.func, maker.args, tuple(sorted(maker.keywords.items())))
        return cls(maker, (), ())

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def _make(self, key: jax.Array, shape: tuple[int, ...], count: int) -> Sketch:
        size = _spread(count, shape) if self.function is modewise else count
        sketch = self.function(*self.arguments, key, shape, size, **dict(self.options))
        if not isinstance(sketch, Sketch):
            raise TypeError(
                f"The maker {self.name} returned a {type(sketch).__name__}, not a sketch. "
                "Pass a function (key, shape, m) -> sketch, such as kf.trp."
            )
        return sketch

    def sample(self, tensor: Dense, bits: jax.Array, factors: Factors | None, mode: int) -> Sample:
        key = jax.random.wrap_key_data(jnp.stack([bits[0, 0], bits[-1, -1]]), impl="threefry2x32")
        sketch = self._make(key, without(tensor.shape, mode), bits.shape[1])
        fibres = sketch(jnp.moveaxis(tensor.values, mode, 0)).reshape(tensor.shape[mode], -1)
        return Sample(SketchRows(sketch), fibres.T / tensor.scale)

    def unmix(self, fibres: jax.Array, mode: int) -> jax.Array:
        return fibres


def _spread(count: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Nearly equal sizes, none above its mode's, whose product reaches `count` if any can."""
    sizes = list(shape)
    for done, mode in enumerate(sorted(range(len(shape)), key=shape.__getitem__)):
        sizes[mode] = min(shape[mode], math.ceil(count ** (1 / (len(shape) - done))))
        count = -(-count // sizes[mode])
    return tuple(sizes)


class SketchRows(NamedTuple):
    sketch: Sketch

    def design(self, others: Factors) -> tuple[jax.Array, jax.Array]:
        design = (self.sketch @ KhatriRao([f.T for f in others])).T
        return design, jnp.ones(design.shape[1], real_dtype(design.dtype))
