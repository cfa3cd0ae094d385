"""The model that a fit starts from. Each start has so many `spares` beside the rank."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._numerics import row_squares, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model, among
from kfjlt_jax.cp.stages.state import Prepared, Stage, State, follow
from kfjlt_jax.cp.sweep.sweep import Modes
from kfjlt_jax.cp.targets.factored import InFactors
from kfjlt_jax.multilinear.modes import Shape, by_stacks, stack
from kfjlt_jax.multilinear.subspace import leading


@dataclasses.dataclass(frozen=True)
class RandomStart:
    """Random directions. Signed ones have no overlap with a few scattered entries, so for a sparse
    tensor they are `positive`, and find a mean."""

    modes: Modes
    spares: int
    positive: bool

    def __call__(self, state: State, tensor: Prepared) -> State:
        return state._replace(model=self._drawn(state, tensor.sketch.shape))

    def _slots(self, state: State) -> int:
        return len(state.start.weights) + self.spares

    def _drawn(self, state: State, shape: Shape) -> Model:
        return self._model(functools.partial(self._random, state, shape), state, shape)

    def _random(self, state: State, shape: Shape, modes: slice) -> jax.Array:
        dtype = state.start.factors[0].dtype
        rows = draws.rows(state.seed, draws.Stream.START, self._slots(state), shape, dtype, modes)
        rows = jnp.abs(rows).astype(dtype) if self.positive else rows
        return scaled(rows, lax.rsqrt(row_squares(rows))[..., None])

    def _model(self, rows_of: Callable[[slice], jax.Array], state: State, shape: Shape) -> Model:
        """A model with no weight, whose components are these rows, made to obey the bounds."""
        slots = jnp.arange(self._slots(state), dtype=jnp.int32)

        def bounded(modes: slice) -> jax.Array:
            rows = rows_of(modes)
            if self.modes.nonnegative:
                bound = among(self.modes.nonnegative, len(shape))[modes]
                rows = jnp.where(bound, jnp.abs(rows), rows)
            return jnp.where(slots[None, :, None] < state.rank + self.spares, rows, 0)

        return Model(jnp.zeros_like(state.error, shape=len(slots)), by_stacks(bounded, shape))


@dataclasses.dataclass(frozen=True)
class LeadingStart(RandomStart):
    """Each mode's strongest of `width` directions, as in the HOSVD, for one start in `every`.

    The other starts, and the components beyond a mode's length, are random.
    """

    width: int
    every: int

    def __call__(self, state: State, tensor: Prepared) -> State:
        shape, dtype = tensor.sketch.shape, state.start.factors[0].dtype
        nothing = tuple(
            jnp.zeros_like(f, shape=(self.width, n))
            for f, n in zip(state.start.factors, shape, strict=True)
        )
        fibres = tensor.sketch.fibres(nothing, draws.child(state.seed, 0))
        slots = self._slots(state)

        def strongest(modes: slice) -> jax.Array:
            drawn = draws.rows(state.seed, draws.Stream.START, self.width, shape, dtype, modes)
            # The strongest directions are the same for every seed, and further starts must differ.
            rows = leading(fibres[modes], drawn, rough=state.number > 0)[:, :slots]
            if self.every == 1 and slots <= min(shape[modes]):
                return rows
            usable = np.arange(slots)[:, None] < np.array(shape[modes])[:, None, None]
            usable = usable & (state.number % self.every == 0)
            return jnp.where(usable, rows, self._random(state, shape, modes))

        return state._replace(model=self._model(strongest, state, shape))


@dataclasses.dataclass(frozen=True)
class OwnStart(RandomStart):
    """For a tensor in factors, its own strong terms. Unless it is `leading`, a random few."""

    leading: bool

    def __call__(self, state: State, tensor: Prepared) -> State:
        whole, rough = cast(InFactors, tensor.whole), (state.number > 0) | (not self.leading)
        terms = whole.terms(state.start.with_slots(self._slots(state)).factors, state.seed, rough)
        return state._replace(model=self._model(lambda k: stack(terms[k]), state, whole.shape))


@dataclasses.dataclass(frozen=True)
class GivenStart(RandomStart):
    """The user's model for the first start. The later, random ones take its fixed modes."""

    def __call__(self, state: State, tensor: Prepared) -> State:
        shape, first = tensor.whole.shape, state.number == 0
        drawn = self._drawn(state, shape)
        given = state.start.with_slots(len(drawn.weights))

        def own_or_drawn(own: jax.Array, other: jax.Array) -> jax.Array:
            """A zero column would stay zero for ever, so it gets a drawn direction."""
            return jnp.where(first & (row_squares(own)[:, None] > 0), own, other)

        free = tuple(map(own_or_drawn, given.factors, drawn.factors))
        # For the zero tensor zero weights are exact, where shrinking them would never finish.
        weights = jnp.where(first & (tensor.whole.total > 0), given.weights, 0)
        model = Model(weights, self.modes.chosen(free, given.factors))
        start = model.with_slots(len(state.start.weights))
        if self.spares:
            wanted = jnp.arange(len(start.weights), dtype=jnp.int32)[:, None] < state.rank
            start = Model(start.weights, tuple(jnp.where(wanted, f, 0) for f in start.factors))
        return state._replace(model=Model(weights, tensor.basis.into(model.factors)), start=start)


@dataclasses.dataclass(frozen=True)
class BestOf:
    """The `stages` from each of so many `starts`, and the best of their ends."""

    stages: tuple[Stage, ...]
    starts: int

    def __call__(self, state: State, tensor: Prepared) -> State:
        def from_start(number: jax.Array) -> State:
            seed = jnp.where(number == 0, state.seed, draws.child(~state.seed, number))
            return follow(self.stages, state._replace(number=number, seed=seed), tensor)

        ends = lax.map(from_start, jnp.arange(self.starts, dtype=jnp.int32))
        best = jnp.argmin(ends.objective)
        return jax.tree.map(lambda stacked: stacked[best], ends)
