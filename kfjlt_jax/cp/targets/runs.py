"""Fibres that are drawn in runs of neighbours in the last mode, since those share a cache line."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax.cp import draws
from kfjlt_jax.cp.targets.sample import Indexed
from kfjlt_jax.multilinear.modes import Shape


class Runs(NamedTuple):
    """So many `fibres`, `run` at a time. The last mode's own fibres have no neighbours to read."""

    shape: Shape
    fibres: int
    run: int

    @property
    def choices(self) -> Shape:
        """What a draw picks from: each mode's indices, but the last mode's runs."""
        return (*self.shape[:-1], -(-self.shape[-1] // self.run))

    def length(self, mode: int) -> int:
        return 1 if mode == len(self.shape) - 1 else self.run

    def _places(self) -> tuple[jax.Array, ...]:
        size = len(self.shape), self.fibres
        return tuple(lax.broadcasted_iota(jnp.int32, size, axis) for axis in (0, 1))

    def words(self, seed: jax.Array, mode: jax.Array | int) -> jax.Array:
        """Random words `(d, fibres)`, equal within a run."""
        (k, j), last = self._places(), len(self.shape) - 1
        return draws.words(seed, mode, k * self.fibres + jnp.where(mode == last, j, j // self.run))

    def indexed(self, drawn: jax.Array, odds: jax.Array, mode: jax.Array | int) -> Indexed:
        """The rows of the `drawn` choices, each of which had one chance in so many `odds`."""
        (k, j), last = self._places(), len(self.shape) - 1
        # The last run would overhang. It is moved back, and the overlap given no weight.
        within = jnp.minimum(drawn * self.run, self.shape[-1] - self.run) + j % self.run
        new = (within >= drawn * self.run)[last]
        shares = jnp.where(mode == last, 1, jnp.where(new, self.run, 0))
        weights = odds * shares.astype(odds.dtype) / self.fibres
        return Indexed(jnp.where(k == last, within, drawn), weights, mode)
