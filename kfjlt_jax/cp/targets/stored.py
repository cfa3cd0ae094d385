"""A sparse tensor whose other entries are missing: each slice has its own problem."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.pytrees import pytree
from kfjlt_jax._numerics import abs2, row_squares, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, Noise
from kfjlt_jax.cp.targets.masked import determined, scarcity
from kfjlt_jax.cp.targets.sparse import Entries
from kfjlt_jax.multilinear.modes import Factors, by_stacks
from kfjlt_jax.multilinear.neighbours import neighbour_sums
from kfjlt_jax.multilinear.subspace import orthonormal
from kfjlt_jax.tensors.base import bunched

_POWER_STEPS = 4


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Stored(Entries):
    """Each entry stands for `weight` entries of the slices that hold any, however many that is.

    So `values` and `seen` are multiplied by its root. Norms and Gram matrices are then about those
    of a tensor with no gaps, for which the solver's dampings and roundings are sized.
    """

    arranged_seen: tuple[jax.Array, ...]  # `seen²`, in each layout
    weight: jax.Array
    count: jax.Array  # of the entries
    slices: jax.Array  # that hold any, over all modes

    @property
    def noise(self) -> Noise:
        pull = self.slices / self.count
        return super().noise._replace(term=len(self.shape) * pull, pull=pull)

    @property
    def local(self) -> jax.Array:
        """Judged by the slices through one entry."""
        entry, real = self.indices[0, self.indices.shape[1] // 2], self.weight.dtype
        modes = np.arange(len(self.shape))
        slices = tuple(
            jnp.where((modes == k)[:, None], jax.nn.one_hot(entry[k, None], n, dtype=real), 1)
            for k, n in enumerate(self.shape)
        )
        sums = (self.observed_sums(slices, k)[modes != k] for k in range(len(modes)))
        return jnp.stack([bunched(own / self.weight).any() for own in sums]).any()

    def observed_sums(self, rows: Factors, mode: int) -> jax.Array:
        rows, seen = tuple(own.conj() for own in rows), self.arranged_seen[mode]
        return self.sums(lambda w, rows: scaled(rows, w[:, None]), seen, rows, mode).T

    def coverage(self, factors: Factors) -> jax.Array:
        squares = tuple(map(abs2, factors))
        return jnp.sum(self.observed_sums(squares, 0) * squares[0], axis=1)

    def equations(self, factors: Factors, mode: int, seed: jax.Array) -> Equations:
        grams = determined(self.sums(_outer, self.arranged_seen[mode], factors, mode))
        share, rank = 1 / self.weight, jnp.sum(row_squares(factors[0]) > 0)
        ridge = self.weight * scarcity(share, self.count / self.slices, rank)
        return Equations(grams, self.mttkrp(factors, mode), ridge)

    def residual(self, model: Model) -> jax.Array:
        return jnp.sum(abs2(self.values - self.fitted(model)))

    def deflated(self, model: Model) -> tuple[Entries, Model]:
        gaps = self.values - self.fitted(model)
        arranged = tuple(layout.arranged(scaled(gaps, self.seen)) for layout in self.layouts)
        gap = dataclasses.replace(self, values=gaps, arranged=arranged)
        return gap, model._replace(weights=jnp.zeros_like(model.weights))

    def fibres(self, factors: Factors, seed: jax.Array) -> Factors:
        """Subspace iteration on each unfolding's Gram matrix, without its diagonal.

        With so many gaps the diagonal dwarfs the rest, and says only where the entries are.
        """
        indices, values = self.indices.reshape(-1, len(self.shape)), self.values.ravel()

        def pulled(mode: int, row: jax.Array) -> jax.Array:
            sums = neighbour_sums(indices, row[indices[:, mode]] * values.conj(), mode)
            return jnp.zeros_like(row).at[indices[:, mode]].add(sums * values)

        def strongest(modes: slice) -> jax.Array:
            def step(_: int, rows: jax.Array) -> jax.Array:
                own = enumerate(orthonormal(rows), modes.start or 0)
                return jnp.stack([lax.map(functools.partial(pulled, k), basis) for k, basis in own])

            count = len(factors[0])
            rows = draws.rows(seed, draws.Stream.FIBRES, count, self.shape, self.dtype, modes)
            return lax.fori_loop(0, _POWER_STEPS, step, rows)

        return by_stacks(strongest, self.shape)


def _outer(weights: jax.Array, rows: jax.Array) -> jax.Array:
    return scaled(rows, weights[:, None])[:, :, None] * rows.conj()[:, None, :]
