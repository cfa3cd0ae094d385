"""A product of two arrays at full precision, which an accelerator sums plainly if it is small.

XLA gives each matrix product a GPU kernel of its own, and tunes it by compiling dozens. A solver
has a hundred small ones. As sums they need no such tuning, and fuse with the arithmetic round them.
The choice waits until the program is lowered, so it takes a primitive.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Labels = tuple[int, ...]  # a name for each axis, as in `einsum`

# Multiplications that a GPU does this way in some tens of microseconds.
_SMALL = 2**24
# A long sum is split into parts of at most so many terms, which the GPU's cores then share.
_TERMS = 1024

_dot = Primitive("dot")


def dot(a: Any, b: Any, left: Sequence[int], right: Sequence[int], summed: Sequence[int]) -> Any:
    """Multiply arrays whose axes have the labels `left` and `right`, and sum over some shared ones.

    The result has the other shared axes, then those of `a`, then those of `b`.
    """
    labels = {"left": tuple(left), "right": tuple(right), "summed": tuple(summed)}
    types = jax.typeof(a), jax.typeof(b)
    # JAX's own product knows how to place a result on a mesh, and to promote.
    plain = types[0].dtype != types[1].dtype or not all(t.sharding.mesh.empty for t in types)
    return (_by_matrices if plain else _dot.bind)(a, b, **labels)


def _kept(left: Labels, right: Labels, summed: Labels) -> Labels:
    shared = (k for k in left if k in right and k not in summed)
    return *shared, *(k for k in left if k not in right), *(k for k in right if k not in left)


def _unused(left: Labels, right: Labels) -> int:
    return max((0, *left, *right)) + 1


def _with(labels: Labels, axis: int | None, new: int) -> Labels:
    return labels if axis is None else (*labels[:axis], new, *labels[axis:])


def _places(labels: Sequence[int], among: Sequence[int]) -> list[int]:
    return [among.index(k) for k in labels]


def _by_matrices(a: Any, b: Any, left: Labels, right: Labels, summed: Labels) -> jax.Array:
    batch = [k for k in left if k in right and k not in summed]
    numbers: Any = [(_places(own, left), _places(own, right)) for own in (summed, batch)]
    # GPUs and TPUs round the inputs of a product unless told not to.
    return lax.dot_general(a, b, numbers, lax.Precision.HIGHEST)


def _on_accelerator(a: Any, b: Any, left: Labels, right: Labels, summed: Labels) -> jax.Array:
    sizes = dict(zip(left + right, a.shape + b.shape, strict=True))
    work = math.prod(sizes.values())
    # For a product with a vector XLA makes a sum too, but may first transpose the matrix.
    if not jax.export.is_symbolic_dim(work) and work <= max(_SMALL, a.size, b.size):
        return _by_sums(a, b, left, right, summed)
    if not jax.export.is_symbolic_dim(work) and len(summed) == 1:
        length = sizes[summed[0]]
        terms = max(k for k in range(1, _TERMS + 1) if length % k == 0)
        # The parts' results must be far smaller than the operands.
        if terms < length and 8 * work <= terms * max(a.size, b.size):
            return _by_parts(terms, a, b, left, right, summed)
    return _alone(a, b, left, right, summed)


def _alone(a: Any, b: Any, left: Labels, right: Labels, summed: Labels) -> jax.Array:
    """A product of matrices between barriers. With a reshape fused in, XLA may fail to tile it."""
    sizes = dict(zip(left + right, a.shape + b.shape, strict=True))
    kept, fence = _kept(left, right, summed), lax.optimization_barrier
    # Axes of one kind become one axis, which takes the first one's label.
    kinds: dict[Any, list[int]] = {}
    for k in (*kept, *summed):
        kinds.setdefault((k in left, k in right, k in summed), []).append(k)
    merged = {own[0]: own for own in kinds.values()}

    def flat(x: jax.Array, labels: Labels) -> tuple[jax.Array, Labels]:
        own = tuple(k for k in labels if k in merged)
        x = x.transpose(_places([j for k in own for j in merged[k]], labels))
        return fence(x.reshape([math.prod(sizes[j] for j in merged[k]) for k in own])), own

    (a, left), (b, right) = flat(a, left), flat(b, right)
    return fence(_by_matrices(a, b, left, right, summed[:1])).reshape([sizes[k] for k in kept])


def _by_parts(terms: int, a: Any, b: Any, left: Labels, right: Labels, summed: Labels) -> jax.Array:
    """XLA would split the sum by itself, but only after padding it in a copy of each operand."""
    part = _unused(left, right)
    i, j = left.index(summed[0]), right.index(summed[0])
    a, b = (x.reshape(*x.shape[:k], -1, terms, *x.shape[k + 1 :]) for x, k in ((a, i), (b, j)))
    left, right = _with(left, i, part), _with(right, j, part)
    return _alone(a, b, left, right, summed).sum(_kept(left, right, summed).index(part))


def _by_sums(a: Any, b: Any, left: Labels, right: Labels, summed: Labels) -> jax.Array:
    """The larger array is read as it lies. Axes of length 1 would leave XLA free to turn it."""
    sizes = dict(zip(left + right, a.shape + b.shape, strict=True))
    larger, kept = left if a.size >= b.size else right, _kept(left, right, summed)
    order = [k for k in (*(k for k in sizes if k not in larger), *larger) if sizes[k] != 1]

    def spread(x: jax.Array, labels: Labels) -> jax.Array:
        places = _places([k for k in labels if k in order], order)
        x = x.squeeze().transpose(np.argsort(places).tolist())
        return lax.broadcast_in_dim(x, [sizes[k] for k in order], sorted(places))

    axes = tuple(axis for axis, k in enumerate(order) if k in summed)
    sums = lax.reduce_sum(spread(a, left) * spread(b, right), axes)
    turned = sums.transpose(
        _places([k for k in kept if k in order], [k for k in order if k in kept])
    )
    return turned.reshape([sizes[k] for k in kept])


@_dot.def_abstract_eval
def _type(a: Any, b: Any, left: Labels, right: Labels, summed: Labels) -> Any:
    sizes = dict(zip(left, a.shape, strict=True))
    if any(sizes.setdefault(k, n) != n for k, n in zip(right, b.shape, strict=True)):
        raise TypeError(f"Cannot multiply arrays of shapes {a.shape} and {b.shape}.")
    return jax.core.ShapedArray(tuple(sizes[k] for k in _kept(left, right, summed)), a.dtype)


def _transpose(bar: Any, a: Any, b: Any, left: Labels, right: Labels, summed: Labels) -> Any:
    kept = _kept(left, right, summed)

    def pulled(own: Labels, other: Any, labels: Labels) -> Any:
        if isinstance(bar, ad.Zero):
            return None
        gone = tuple(k for k in labels if k not in own)
        product = dot(bar, other, kept, labels, gone)
        return lax.transpose(product, _places(own, _kept(kept, labels, gone)))

    if ad.is_undefined_primal(a):
        return pulled(left, b, right), None
    return None, pulled(right, a, left)


def _batch(arrays: Any, axes: Any, left: Labels, right: Labels, summed: Labels) -> Any:
    new = _unused(left, right)
    left, right = _with(left, axes[0], new), _with(right, axes[1], new)
    return dot(arrays[0], arrays[1], left, right, summed), _kept(left, right, summed).index(new)


_lowering = functools.partial(mlir.lower_fun, multiple_results=False)
_dot.def_impl(_by_matrices)
mlir.register_lowering(_dot, _lowering(_on_accelerator))
mlir.register_lowering(_dot, _lowering(_by_matrices), platform="cpu")
ad.defjvp(
    _dot,
    lambda t, _, b, **labels: dot(t, b, **labels),
    lambda t, a, _, **labels: dot(a, t, **labels),
)
ad.primitive_transposes[_dot] = _transpose
batching.primitive_batchers[_dot] = _batch
