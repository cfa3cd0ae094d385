"""A tree of two-mode KFJLTs, whose variance grows only in proportion to the order."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.keys import for_each_key
from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.inputs.checks import as_key, check_choice, check_fits
from kfjlt_jax.sketches.base import (
    RowSketch,
    ShapeLike,
    Sketch,
    checked_sizes,
)
from kfjlt_jax.sketches.calls import batch_shape
from kfjlt_jax.sketches.columns import add_columns, add_hashed, flat_index, split_indices
from kfjlt_jax.sketches.contraction import contract_rows
from kfjlt_jax.sketches.family import Shape
from kfjlt_jax.sketches.fourier import TRANSFORMS, Draw, check_mixable, check_transformable, outputs
from kfjlt_jax.sketches.nodes import Nodes, draw_nodes
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import Kron
from kfjlt_jax.transforms.fast import sample_tensor


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class KFJLTTree(RowSketch):
    """The sketch that `kfjlt_tree` makes."""

    transform: str = dataclasses.field(metadata=STATIC)

    @property
    def _exact(self) -> bool:
        return math.prod(self.shape) <= self.m

    @property
    def _runs(self) -> list[slice]:
        """The modes of each leaf: neighbours, for as long as their product is at most m.

        A mode of 1 never makes a leaf. A lone leaf is paired with one of no modes, and length 1.
        """
        starts, length = [0], 1
        for k, n in enumerate(self.shape):
            if length * n > max(self.m, length, n):
                starts, length = [*starts, k], 1
            length *= n
        ends = [*starts[1:], len(self.shape)]
        runs = [slice(start, end) for start, end in zip(starts, ends, strict=True)]
        return runs if len(runs) > 1 else [*runs, slice(0)]

    def _nodes(self, dtype: DTypeLike) -> Nodes:
        leaves = tuple(math.prod(self.shape[run]) for run in self._runs)
        return for_each_key(
            lambda key: draw_nodes(key, leaves, self.m, self.transform, real_dtype(dtype)), self.key
        )

    def _padded(self, x: jax.Array) -> jax.Array:
        """The output where N ≤ m, from the flat input."""
        x = x.astype(np.result_type(x.dtype, np.complex64)) if self.transform == "dft" else x
        return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, self.m - x.shape[-1])])

    def _kron(self, x: Kron) -> jax.Array:
        if self._exact:
            return self._padded(x.to_dense())
        dtype, runs = x.factors[0].dtype, self._runs
        fix = "Use fewer rows, or sketch the batch in parts."
        level = (*batch_shape(x), len(runs) // 2, self.m)
        check_fits(level, dtype, "One level of the tree", fix, x.factors)
        leaves = [Kron(x.factors[run] or [jnp.ones(1, dtype)]).to_dense() for run in runs]
        return self._nodes(dtype).combine(leaves)

    def _sparse(self, x: Sparse) -> jax.Array:
        order, dtype = len(self.shape), real_dtype(x.values.dtype)
        if self._exact:
            places = flat_index(split_indices(x, order)[1], self.shape)
            return self._padded(add_hashed(x, order, places, jnp.ones((), dtype), self.m))
        nodes = self._nodes(dtype)

        def leaf(indices: Sequence[jax.Array], shape: Shape) -> jax.Array:
            if not shape:
                return jnp.ones(1, dtype)
            # A short basis vector's fast transform is cheaper than m cosines.
            index, length = flat_index(indices, shape), math.prod(shape)
            return jax.nn.one_hot(index, length, dtype=dtype) if length <= self.m else index

        def columns(indices: Sequence[jax.Array]) -> jax.Array:
            return nodes.combine([leaf(indices[run], self.shape[run]) for run in self._runs])

        return add_columns(x, order, columns, self.m * len(nodes))

    def _dense(self, x: jax.Array) -> jax.Array:
        return self._shrunk(x, _transformed)

    def _sharded(self, x: jax.Array, blocks: Shape) -> jax.Array:
        return self._shrunk(x, _contracted)

    def _shrunk(
        self, x: jax.Array, apply: Callable[[Nodes, Draw, jax.Array, Shape], jax.Array]
    ) -> jax.Array:
        """The tree on a tensor whose modes are the queue. `apply` sketches the last of them."""
        batch = x.shape[: -len(self.shape)]
        if self._exact:
            return self._padded(x.reshape(*batch, math.prod(self.shape)))
        nodes, queue = self._nodes(x.dtype), [self.shape[run] for run in self._runs]
        for t in range(len(nodes)):
            modes, queue = queue[0] + queue[1], [*queue[2:], (self.m,)]
            first = tuple(range(len(batch), len(batch) + len(modes)))
            x = jnp.moveaxis(x, first, tuple(range(-len(modes), 0)))
            x = apply(nodes, nodes.draw(t), x, modes)
        return x


def _transformed(nodes: Nodes, draw: Draw, x: jax.Array, modes: Shape) -> jax.Array:
    """One node's sketch of the last axes of `x`, which are `modes`, by fast transforms."""
    batch, lengths = x.shape[: -len(modes)], [len(signs) for signs in draw.signs]
    check_mixable(nodes.basis, batch, lengths, x)
    sample = functools.partial(sample_tensor, nodes.basis, signs=draw.signs, rows=draw.rows)
    return outputs(sample, x.reshape(*batch, *lengths), draw)


def _contracted(nodes: Nodes, draw: Draw, x: jax.Array, modes: Shape) -> jax.Array:
    """`_transformed` as a product with the node's rows, which leaves a sharded `x` in place."""
    draw = replicated(draw, beside=x)

    def rows(i: jax.Array) -> jax.Array:
        a, b = (
            nodes.sampled(jnp.arange(len(signs)), signs, chosen[i]).T
            for signs, chosen in zip(draw.signs, draw.rows, strict=True)
        )
        return (a[:, :, None] * b[:, None]).reshape(len(i), *modes)

    return outputs(lambda x: contract_rows(x, rows, len(draw.rows[0]), len(modes)), x, draw)


def kfjlt_tree(key: jax.Array, shape: ShapeLike, m: int, *, transform: str = "real_dft") -> Sketch:
    """A sketch for many modes, which combines them in pairs, each by a KFJLT of its own.

    It maps `shape` to `(m,)` in O(Σ nₖ log nₖ + d·m log m) for a Kronecker vector, and in
    O(N log N) for a dense one. Its variance grows as d/m, where that of `kfjlt` grows exponentially
    with d. Modes whose product is at most m are multiplied out, so where N ≤ m the output is the
    input, padded with zeros. `transform` is as in `kfjlt`.

    The tree is the idea of Ahle et al., "Oblivious sketching of high-degree polynomial kernels".

    >>> S = kfjlt_tree(jax.random.key(0), (8,) * 40, 1000)
    >>> 0.5 < float(jnp.linalg.norm(S(Kron([jnp.ones(8) / 8**0.5] * 40)))) < 1.5
    True
    """
    key, (shape, m) = as_key(key), checked_sizes(shape, m)
    check_transformable(max(shape), "Split the long mode into several, as kf.fold does.")
    check_transformable(m, "Use fewer rows.")
    return KFJLTTree(key, shape, m, check_choice(transform, "transform", TRANSFORMS))
