"""The nodes of a tree of two-mode KFJLTs: what a key decides, and their product of leaves.

The leaves wait in a queue. Each node takes the first two entries, sketches their Kronecker product
to length m, and joins the end of the queue. The last node gives the result.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from kfjlt_jax._jax.cpu import computed_once
from kfjlt_jax._jax.promotion import product
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax.sketches.family import Shape
from kfjlt_jax.sketches.fourier import Draw, both_parts, outputs
from kfjlt_jax.transforms.distributions import random_signs
from kfjlt_jax.transforms.fast import sample_tensor, signed_entries
from kfjlt_jax.transforms.matrices import padded_length
from kfjlt_jax.transforms.sampling import stratified_pairs


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Nodes:
    """Every node's `Draw`, in arrays that a loop can run over.

    Node t takes the entries 2t and 2t + 1 of the queue, whose `lengths` these are. `signs` has one
    for each of their positions, `rows` is `(nodes, 2, m)`, and `imaginary` is `(nodes, m)`.
    """

    signs: jax.Array
    rows: jax.Array
    imaginary: jax.Array | None
    lengths: Shape = dataclasses.field(metadata=STATIC)
    basis: str = dataclasses.field(metadata=STATIC)

    def __len__(self) -> int:
        return len(self.lengths) // 2

    def draw(self, t: int) -> Draw:
        return jax.tree.map(lambda a: a[0], self.stacked(t, t + 1))

    def stacked(self, start: int, stop: int) -> Draw:
        """The draws of a run of nodes that take the same lengths, along a new first axis."""
        signs = self.signs[sum(self.lengths[: 2 * start]) : sum(self.lengths[: 2 * stop])]
        a, b = jnp.split(signs.reshape(stop - start, -1), [self.lengths[2 * start]], axis=1)
        imaginary = None if self.imaginary is None else self.imaginary[start:stop]
        scale = math.sqrt((1 if imaginary is None else 2) / self.rows.shape[-1])
        return Draw([a * scale, b], jnp.unstack(self.rows[start:stop], axis=1), imaginary)

    def sampled(self, x: jax.Array, signs: jax.Array, rows: jax.Array) -> jax.Array:
        """Entries `(..., m)` of FDx, for one side of a node. `x` is as a leaf of `combine`."""
        if jnp.issubdtype(x.dtype, jnp.inexact):
            return sample_tensor(self.basis, x, [signs], [rows])
        return signed_entries(self.basis, signs, rows[None], x[:, None])

    def apply(self, pair: Sequence[jax.Array], draw: Draw) -> jax.Array:
        """One node's sketch of the Kronecker product of a pair."""
        return outputs(lambda x: product(map(self.sampled, x, draw.signs, draw.rows)), pair, draw)

    def combine(self, leaves: Sequence[jax.Array]) -> jax.Array:
        """The sketch `(..., m)` of the Kronecker product of `leaves`.

        A leaf is a batch of vectors `(..., n)`, or of integers `(c,)` that stand for basis
        vectors. Nodes of one shape run in a loop, so that compiling does not grow with their count.
        """
        queue = self._lowest(leaves)
        if len(leaves) % 2:
            odd = self.apply((leaves[-1], queue[0]), self.draw(len(queue)))
            rest = [_with_batch(queue[1:], odd.shape[:-1])] if len(queue) > 1 else []
            queue = jnp.concatenate([*rest, odd[None]])
        return self._upper(queue)

    def _lowest(self, leaves: Sequence[jax.Array]) -> jax.Array:
        """The outputs `(nodes, ..., m)` of the nodes that take two leaves."""

        def kind(t: int) -> list[tuple]:
            return [(leaves[k].shape, leaves[k].dtype, self.lengths[k]) for k in (2 * t, 2 * t + 1)]

        parts = []
        for _, alike in itertools.groupby(range(len(leaves) // 2), kind):
            start, *others = alike
            stop = start + 1 + len(others)
            pairs = [jnp.stack(leaves[2 * start + side : 2 * stop : 2]) for side in (0, 1)]
            parts.append(lax.map(lambda job: self.apply(*job), (pairs, self.stacked(start, stop))))
        batch = jnp.broadcast_shapes(*(part.shape[1:-1] for part in parts))
        return jnp.concatenate([_with_batch(part, batch) for part in parts])

    def _upper(self, queue: jax.Array) -> jax.Array:
        """The root's output, from a queue of nodes' outputs that is kept as a ring."""
        size = len(queue)
        if size == 1:
            return queue[0]
        read = functools.partial(lax.dynamic_index_in_dim, keepdims=False)

        def step(ring: jax.Array, job: tuple[Any, Draw]) -> tuple[jax.Array, None]:
            (left, right, free), draw = job
            y = self.apply((read(ring, left), read(ring, right)), draw)
            return lax.dynamic_update_index_in_dim(ring, y, free, 0), None

        t = np.arange(size - 1, dtype=np.uint32)
        slots = 2 * t % size, (2 * t + 1) % size, t
        return lax.scan(step, queue, (slots, self.stacked(len(self) - len(t), len(self))))[0][-2]


def draw_nodes(key: jax.Array, leaves: Shape, m: int, transform: str, dtype: DTypeLike) -> Nodes:
    """The nodes over two or more leaves of these lengths. Stored sketches depend on every step.

    The rows are stratified: each side of a node uses all its rows about equally often. A side that
    is no longer than m then keeps its norm, and only the pairing adds variance: 2/m for each
    "real_dft" node, where independent rows would add 6/m.
    """
    count, lengths = len(leaves) - 1, leaves + (m,) * (len(leaves) - 2)
    basis = transform.removeprefix("real_")
    sign_key, row_key = jax.random.split(key)
    coins = computed_once(random_signs(sign_key, (sum(lengths) + count,), dtype))
    if transform == "real_dft":
        rows = conjugates_together(stratified_pairs(row_key, lengths, m, 2), lengths)
        parts = jax.vmap(both_parts, (0, None, 0))(rows.reshape(count, 2, -1), m, coins[-count:])
        return Nodes(coins[:-count], *parts, lengths, basis)
    rows = stratified_pairs(row_key, [padded_length(basis, n) for n in lengths], m, 1)
    return Nodes(coins[:-count], rows.reshape(count, 2, m), None, lengths, basis)


def conjugates_together(places: jax.Array, lengths: Shape) -> jax.Array:
    """The frequencies at these places of the list 1, −1, 2, −2, …, 0.

    Conjugate rows say the same of a real vector. Side by side they share a stratum, so m/2 rows
    hold the whole norm of a vector of length m.
    """
    n, frequency = np.array(lengths, np.int32)[:, None], places // 2 + 1
    return jnp.where(places == n - 1, 0, jnp.where(places % 2 == 0, frequency, n - frequency))


def _with_batch(stack: jax.Array, batch: Shape) -> jax.Array:
    """Vectors `(count, ..., m)`, broadcast to `(count, *batch, m)`."""
    stack = jnp.expand_dims(stack, tuple(range(1, len(batch) + 3 - stack.ndim)))
    return jnp.broadcast_to(stack, (len(stack), *batch, stack.shape[-1]))
