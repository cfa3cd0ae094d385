"""Nonnegative columns that rise to one peak and then fall."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax.cp.general.constraints.base import Chart, Constraint
from kfjlt_jax.cp.targets.base import Equations


@dataclasses.dataclass(frozen=True)
class Unimodal(Constraint):
    nonnegative = True

    def project(self, rows: jax.Array) -> jax.Array:
        """The best split into a rising and a falling part, in O(n), as in Stout (2008)."""
        (rank, n), both = rows.shape, jnp.concatenate([rows, rows[:, ::-1]])
        lasts, gains = jax.vmap(_rising_fits)(both)
        count = jnp.argmax(gains[:rank] + gains[rank:, ::-1], axis=1)
        inside = jnp.arange(n)[None] < jnp.concatenate([count, n - count])[:, None]
        fits = jnp.where(inside, lax.cummin(jnp.where(inside, lasts, jnp.inf), 1, reverse=True), 0)
        return jnp.maximum(fits[:rank] + fits[rank:, ::-1], 0)

    def chart(self, equations: Equations, rows: jax.Array) -> Chart:
        """Each run of equal entries moves as one, and zeros stay."""
        runs = jnp.cumsum(rows != jnp.roll(rows, 1, axis=1), axis=1, dtype=jnp.int32)

        @jax.vmap
        def run_sums(values: jax.Array, runs: jax.Array) -> jax.Array:
            return jax.ops.segment_sum(values, runs, len(runs) + 1)[runs]

        shares = jnp.where(rows > 0, 1 / run_sums(jnp.ones_like(rows), runs), 0)
        return lambda change: rows + shares * run_sums(change, runs)


def _rising_fits(row: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The last value of each prefix's isotonic fit, and from the empty prefix on, the squared
    norm of that fit's nonnegative part. Adjacent violators are pooled, one pair in a step."""
    n, real = len(row), row.dtype

    def step(state: Any, _: None) -> tuple[Any, None]:
        # The open pool is row[start:end]. `pools[i]` is the last of the prefix of length i.
        start, end, total, pools, starts = state
        mean, (mean_before, total_before, gain) = total / (end - start).astype(real), pools[start]
        gain += jnp.maximum(mean, 0) * jnp.maximum(total, 0)
        merge, earlier = (start > 0) & (mean_before >= mean), starts[start]
        pools = pools.at[end].set(jnp.stack([mean, total, gain]), mode="drop")
        starts = starts.at[end].set(start, mode="drop")
        total = jnp.where(merge, total + total_before, row.at[end].get(mode="clip"))
        start, end = jnp.where(merge, earlier, end), jnp.where(merge, end, end + 1)
        return (start, end, total, pools, starts), None

    empty = jnp.zeros((n + 1, 3), real), jnp.zeros(n + 1, jnp.int32)
    pools = lax.scan(step, (jnp.int32(0), jnp.int32(1), row[0], *empty), length=2 * n)[0][3]
    return pools[1:, 0], pools[:, 2]
