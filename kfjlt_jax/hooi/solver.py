"""Decompositions of a tensor that JAX holds."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax._jax.interrupts import interruptible
from kfjlt_jax._jax.loop import any_in_batch
from kfjlt_jax._jax.manual import as_if_alone
from kfjlt_jax._jax.placement import committed_like, on_auto_axes, on_mesh
from kfjlt_jax.hooi.derivative import with_derivative
from kfjlt_jax.hooi.finder import Finder, as_fit
from kfjlt_jax.hooi.masked import Gapped, completed
from kfjlt_jax.hooi.model import Model, canonical, drawn, lost_by_pythagoras, squares, started_from
from kfjlt_jax.hooi.result import TuckerFit
from kfjlt_jax.hooi.sources.base import Source
from kfjlt_jax.hooi.sources.dense import Dense
from kfjlt_jax.hooi.sources.entries import Entries
from kfjlt_jax.hooi.sweeps import search
from kfjlt_jax.multilinear.coordinates import Bases
from kfjlt_jax.multilinear.modes import Shape


def _squared_error(source: Source, model: Model) -> jax.Array:
    lost, unsure = lost_by_pythagoras(model.core, source.total)
    direct = lax.cond(any_in_batch(unsure), lambda: source.residual(model), lambda: lost)
    return jnp.where(unsure, direct, lost)


@functools.partial(bounded_jit, static_argnums=(0, 1))
def traced_fit(
    ranks: Shape, kept: Shape, key: jax.Array, source: Source, init: Bases, values: Any
) -> TuckerFit:
    """The fit as one program, with its derivative by the source's `values`."""

    def fit(key: jax.Array, source: Source, init: Bases, values: Any) -> TuckerFit:
        model = canonical(search(ranks, kept, key, source, init).leading(ranks))
        found = as_fit(model, _squared_error(source, model), source.scale, source.total)
        return with_derivative(found, source, values)

    return on_auto_axes(functools.partial(as_if_alone, fit), key, source, init, values)


@functools.partial(Quick, static=2)
def masked_fit(ranks: Shape, kept: Shape, *arrays: Any) -> TuckerFit:
    """`traced_fit` to the entries that a mask leaves. The source has zeros at the others."""

    def fit(
        key: jax.Array,
        source: Dense,
        init: Bases,
        values: jax.Array,
        tensor: Gapped,
        signal: jax.Array | None,
    ) -> TuckerFit:
        if init:
            start = started_from(init, drawn(source.shape, ranks, kept, source.dtype, key).model)
        else:
            start = search(ranks, kept, key, _on_a_patch(source, tensor), {}, signal).leading(ranks)
        model = canonical(completed(tensor, start, bool(init), signal))
        lost = squares(tensor.difference(model.formed()))
        return with_derivative(as_fit(model, lost, source.scale, source.total), tensor, values)

    return on_auto_axes(functools.partial(as_if_alone, fit), *arrays)


def _on_a_patch(source: Dense, tensor: Gapped) -> Dense:
    """Along a band, distant parts of a model would settle on their own and disagree. So it starts
    from one patch, and the sweeps spread it."""
    values = jnp.where(tensor.patch(), source.values, 0)
    patch = dataclasses.replace(source, values=values)
    return dataclasses.replace(patch, total=patch.squared_norm())


@functools.partial(Quick, static=2)
def _as_one_program(
    ranks: Shape, kept: Shape, key: jax.Array, source: Source, init: Bases, signal: jax.Array
) -> Model:
    return on_auto_axes(functools.partial(search, ranks, kept), key, source, init, signal)


def _placed_search(ranks: Shape, kept: Shape, key: jax.Array, source: Source, init: Bases) -> Model:
    return interruptible(functools.partial(_as_one_program, ranks, kept, key, source, init))


@Quick
def _placed_residual(source: Source, model: Model) -> jax.Array:
    return on_auto_axes(type(source).residual, source, model)


class InMemory(Finder):
    """Each step is its own program, so that the residual's is compiled only if it is needed."""

    def __init__(self, key: jax.Array, source: Source, at_once: bool = True) -> None:
        self._key, self._source, self._search = key, source, _placed_search if at_once else search
        self.shape, self.dtype = source.shape, source.dtype
        self.scale, self.total = source.scale, source.total

    def search(self, ranks: Shape, kept: Shape, init: Bases) -> Model:
        return self._search(ranks, kept, self._key, self._source, init)

    def residual(self, model: Model) -> jax.Array:
        return _placed_residual(self._source, model)


class Unformable(InMemory):
    """For a sparse tensor too large to form, whose residual can only be found by subtracting."""

    def __init__(self, key: jax.Array, source: Entries) -> None:
        super().__init__(key, source)
        self._entries = source

    @property
    def resolution(self) -> float:
        return max(super().resolution, math.sqrt(np.finfo(float).eps))

    def residual(self, model: Model) -> jax.Array:
        return jax.device_put(self._entries.residual_in_double(model).astype(self.total.dtype))


def in_memory(key: jax.Array, source: Source, init: Bases) -> Finder:
    """A dense tensor with no mesh is searched stage by stage. XLA must place the others as one."""
    if isinstance(source, Entries):
        return InMemory(key, source) if source.is_formable else Unformable(key, source)
    if on_mesh((key, source, init)) or not isinstance(source, Dense):
        return InMemory(key, source)
    return InMemory(committed_like(key, source.total), source, at_once=False)
