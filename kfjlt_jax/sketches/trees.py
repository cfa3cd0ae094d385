"""`pytree_sketch`: one sketch of all the arrays in a pytree, such as a model's gradient."""

import collections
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

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.export import exportable
from kfjlt_jax._jax.keys import for_each_key
from kfjlt_jax._jax.manual import as_if_alone
from kfjlt_jax._jax.placement import broadcast_specs, on_auto_axes, typed_spec
from kfjlt_jax._jax.promotion import promoting
from kfjlt_jax._jax.pytrees import STATIC, pytree
from kfjlt_jax.inputs.arrays import as_array, working_dtype
from kfjlt_jax.inputs.checks import as_key, check_fits
from kfjlt_jax.models import batch_spec, model_batch
from kfjlt_jax.sketches.base import Sketch, checked_sizes
from kfjlt_jax.sketches.family import Shape, check_output
from kfjlt_jax.sketches.fourier import check_transformable
from kfjlt_jax.sketches.leaves import padded_shape, sketch_leaf
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import CP, KhatriRao, Kron, Tucker, checked_cp

Leaf = jax.Array | CP


@exportable
@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PytreeSketch(Sketch):
    """The sketch that `pytree_sketch` makes. As a matrix it takes the leaves end to end."""

    key: jax.Array
    structure: Any = dataclasses.field(metadata=STATIC)
    shapes: tuple[Shape, ...] = dataclasses.field(metadata=STATIC)
    m: int = dataclasses.field(metadata=STATIC)

    @property
    def _bare(self) -> bool:
        """Whether the tree is one array with modes, and so takes what any sketch does."""
        return jax.tree_util.treedef_is_leaf(self.structure) and bool(self.shapes[0])

    @property
    def in_shape(self) -> Shape:
        return self.shapes[0] if self._bare else (sum(map(math.prod, self.shapes)),)

    @property
    def out_shape(self) -> Shape:
        return (self.m,)

    def __repr__(self) -> str:
        sizes = f"leaves={len(self.shapes)}, entries={math.prod(self.in_shape)}"
        return f"PytreeSketch({sizes}, m={self.m})"

    def __call__(self, x: Any) -> Any:
        """Sketch a tree whose leaves are arrays `(..., *shape)` or `CP`s, to `(..., m)`."""
        is_flat = isinstance(x, jax.Array | np.ndarray | Kron | KhatriRao | Sparse)
        if self._bare or (is_flat and not jax.tree_util.treedef_is_leaf(self.structure)):
            return super().__call__(x)
        return _call(self, self._checked_leaves(x))

    def adjoint(self, y: Any) -> Any:
        """Sᴴy, as a tree of dense arrays `(..., *shape)`."""
        flat = super().adjoint(y)
        return flat if self._bare else jax.tree.unflatten(self.structure, _unravelled(self, flat))

    def _checked_leaves(self, tree: Any) -> list[Leaf]:
        """Leaves go by their names, so a dictionary may stand for a class that holds the same."""
        names, leaves = _named_leaves(tree)
        wanted = _named_leaves(jax.tree.unflatten(self.structure, range(len(self.shapes))))[0]
        if names != wanted:
            given, own = next(p for p in itertools.zip_longest(names, wanted) if p[0] != p[1])
            raise ValueError(
                f"The tree must have the {len(wanted)} leaves of `like`, in their order. It has "
                f"{len(names)}, with {given or 'none'} where {own or 'none'} belongs. Pass a tree "
                "of the same structure, or make the sketch from this one."
            )
        checked = list(map(_checked_leaf, names, leaves, self.shapes))
        batches = list(map(_batch, checked, self.shapes))
        try:
            jnp.broadcast_shapes(*batches)
        except ValueError:
            raise ValueError(
                f"The batch axes of the leaves must broadcast, got {sorted(set(batches))}. Put "
                "the same batch before each leaf's own shape."
            ) from None
        return checked

    def _of_leaves(self, leaves: Sequence[Leaf]) -> jax.Array:
        """Leaves of one shape go through one loop, so compiling does not grow with their count."""
        batch = jnp.broadcast_shapes(*map(_batch, leaves, self.shapes))
        dtype = working_dtype(*(x.dtype for x in jax.tree.leaves(leaves)))
        check_output(self, batch, *jax.tree.leaves(leaves))
        alike = collections.defaultdict(list)
        for number, (leaf, shape) in enumerate(zip(leaves, self.shapes, strict=True)):
            if math.prod(shape):
                alike[shape, tuple(x.shape for x in jax.tree.leaves(leaf))].append(number)

        def add(shape: Shape, total: jax.Array, job: tuple[jax.Array, Leaf]) -> Any:
            key = for_each_key(jax.random.fold_in, self.key, job[0])
            return promoting(jnp.add)(total, sketch_leaf(key, job[1], shape, self.m)), None

        def stacked(*arrays: jax.Array) -> jax.Array:
            return jnp.stack([x.astype(dtype) for x in arrays])

        total = jnp.zeros((*batch, self.m), dtype)
        for (shape, _), numbers in alike.items():
            jobs = (
                np.array(numbers, np.uint32),
                jax.tree.map(stacked, *(leaves[k] for k in numbers)),
            )
            total = lax.scan(functools.partial(add, shape), total, jobs)[0]
        return total

    def _split(self, x: jax.Array) -> list[jax.Array]:
        batch, sizes = x.shape[: -len(self.in_shape)], list(map(math.prod, self.shapes))
        parts = jnp.split(x.reshape(*batch, sum(sizes)), np.cumsum(sizes)[:-1], axis=-1)
        return [p.reshape((*batch, *own)) for p, own in zip(parts, self.shapes, strict=True)]

    def _dense(self, x: jax.Array) -> jax.Array:
        return as_if_alone(PytreeSketch._of_leaves, self, self._split(x))

    def _cp(self, x: CP) -> jax.Array:
        if not self._bare:  # it has one mode, and so is a vector
            return self._dense(x.to_dense())
        return as_if_alone(PytreeSketch._of_leaves, self, [x])

    def _kron(self, x: Kron) -> jax.Array:
        if not self._bare:
            return self._dense(x.to_dense())
        return self._cp(CP(jnp.ones(1, x.factors[0].dtype), [f[..., None] for f in x.factors]))

    def _sparse(self, x: Sparse) -> jax.Array:
        return self._dense(x.to_dense())


@bounded_jit
def _call(S: PytreeSketch, leaves: list[Leaf]) -> jax.Array:
    sketch = functools.partial(as_if_alone, PytreeSketch._of_leaves)
    specs = [
        batch_spec(x) if isinstance(x, CP) else typed_spec(x)[: len(_batch(x, shape))]
        for x, shape in zip(leaves, S.shapes, strict=True)
    ]
    return on_auto_axes(sketch, S, leaves, out_spec=broadcast_specs(specs))


@bounded_jit
def _unravelled(S: PytreeSketch, flat: jax.Array) -> list[jax.Array]:
    return on_auto_axes(PytreeSketch._split, S, flat, out_spec=typed_spec(flat)[:-1])


def _is_whole(x: Any) -> bool:
    """Our containers are pytrees, but each stands for one array."""
    return isinstance(x, CP | Tucker | Kron | KhatriRao | Sparse)


def _named_leaves(tree: Any) -> tuple[list[str], list[Any]]:
    found = jax.tree.flatten_with_path(tree, _is_whole)[0]
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in found]
    return [f"the leaf {name}".strip() for name in names], [leaf for _, leaf in found]


def _batch(leaf: Leaf, shape: Shape) -> Shape:
    return model_batch(leaf) if isinstance(leaf, CP) else leaf.shape[: leaf.ndim - len(shape)]


def _checked_leaf(name: str, leaf: Any, shape: Shape) -> Leaf:
    leaf = checked_cp(leaf, name, batched=True) if isinstance(leaf, CP) else as_array(leaf, name)
    own = leaf.shape if isinstance(leaf, CP) else leaf.shape[max(leaf.ndim - len(shape), 0) :]
    if own != shape:
        raise ValueError(
            f"The sketch takes {name} with shape {shape}, got {leaf.shape}. Put batch axes first."
        )
    if not isinstance(leaf, CP):
        padded = *_batch(leaf, shape), *padded_shape(shape)
        check_fits(padded, leaf.dtype, f"The transform of {name}", "Sketch a smaller batch.", leaf)
    return leaf


def pytree_sketch(key: jax.Array, like: Any, m: int) -> Sketch:
    """A sketch of pytrees whose leaves have the shapes of those in `like`, to `(m,)`.

    `S(tree)` takes each leaf as an array or as a `CP`, and `S.adjoint(y)` is a tree. Each leaf has
    its own two-mode KFJLT, and their outputs add. Inner products are about as accurate as by a
    Gaussian sketch. A matrix costs O(N log N), or O(R·(Σ nₖ log nₖ + m)) as a `CP` of rank R.

    >>> S = pytree_sketch(jax.random.key(0), {"w": jnp.ones((30, 20)), "b": jnp.ones(20)}, 64)
    >>> w = CP(None, [jnp.ones((5, 30, 2)), jnp.ones((5, 20, 2))])
    >>> S({"w": w, "b": jnp.ones((5, 20))}).shape
    (5, 64)
    """
    key, m = as_key(key), checked_sizes(1, m)[1]
    shapes = []
    for name, leaf in zip(*_named_leaves(like), strict=True):
        if not (hasattr(leaf, "shape") or isinstance(leaf, float | complex)):
            raise TypeError(
                f"like must be a pytree of arrays, got a {type(leaf).__name__} as {name}. Keep "
                "only the arrays, as equinox.filter does. For a shape, pass jax.ShapeDtypeStruct."
            )
        shapes.append(tuple(map(int, getattr(leaf, "shape", ()))))
        check_transformable(max(padded_shape(shapes[-1])), f"Give {name} shorter modes.")
    if not any(map(math.prod, shapes)):
        raise ValueError("like has no entries to sketch. Pass a pytree of arrays, such as params.")
    return PytreeSketch(key, jax.tree.structure(like, _is_whole), tuple(shapes), m)
