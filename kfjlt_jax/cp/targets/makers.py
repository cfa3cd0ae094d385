"""Any sketch maker as a sampler. Each sketch costs a pass over the tensor."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax._numerics import scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.sample import Sample, real_rows
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.multilinear.modes import Factors, without
from kfjlt_jax.sketches.base import Sketch
from kfjlt_jax.sketches.modewise import modewise
from kfjlt_jax.structured import KhatriRao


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

    def make(self, key: jax.Array, shape: tuple[int, ...], count: int) -> Sketch:
        size = _spread(count, shape) if self.function is modewise else count
        sketch = self.function(*self.arguments, key, shape, size, **dict(self.options))
        if not isinstance(sketch, Sketch):
            raise TypeError(
                f"The maker {self.name} returned a {type(sketch).__name__}, not a sketch. "
                "Pass a function (key, shape, m) -> sketch, such as kf.trp."
            )
        return sketch


def _spread(count: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Nearly equal sizes, none above its mode's, whose product reaches `count` if any can."""
    sizes = list(shape)
    for done, mode in enumerate(sorted(range(len(shape)), key=shape.__getitem__)):
        sizes[mode] = min(shape[mode], math.ceil(count ** (1 / (len(shape) - done))))
        count = -(-count // sizes[mode])
    return tuple(sizes)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class SketchRows:
    sketch: Sketch
    mode: int = dataclasses.field(metadata=STATIC)

    def design(self, factors: Factors) -> tuple[jax.Array, jax.Array]:
        others = without(factors, self.mode)
        design = self.sketch @ KhatriRao([f.T for f in others])
        return design, jnp.ones(len(design), real_dtype(design.dtype))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Applied:
    """Applies one of the maker's sketches, of `count` rows, to all of a mode's fibres."""

    tensor: Dense
    count: int = dataclasses.field(metadata=STATIC)
    maker: Maker = dataclasses.field(metadata=STATIC)

    def sample(self, seed: jax.Array, mode: int, factors: Any) -> Sample:
        values, shape = self.tensor.values, self.tensor.shape
        key = jax.random.wrap_key_data(draws.bits(seed, mode, (2,)), impl="threefry2x32")
        sketch = self.maker.make(key, without(shape, mode), self.count)
        fibres = sketch(jnp.moveaxis(values, mode, 0)).reshape(shape[mode], -1).T
        fibres = fibres if fibres.dtype == values.dtype else real_rows(fibres)
        return Sample(SketchRows(sketch, mode), scaled(fibres, 1 / self.tensor.scale))
