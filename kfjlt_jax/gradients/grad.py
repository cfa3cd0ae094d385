"""`factored_grad`: `jax.grad`, with the gradients of linear layers left in factors."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax.gradients.graph import Graph, Node
from kfjlt_jax.gradients.rules import as_cp
from kfjlt_jax.inputs.checks import as_flag, as_shape


def factored_grad(
    loss: Callable[..., Any], argnums: int | Sequence[int] = 0, has_aux: bool = False
) -> Callable[..., Any]:
    """As `jax.grad`, but a leaf that is a sum of outer products comes as a `CP`, never formed.

    That is so for a weight that is used by `@`, `einsum` or a lookup of its rows, with a component
    for each token, if the factors are smaller than the weight. Any other leaf comes as an array.

    >>> def loss(params, x):
    ...     return jnp.tanh(x @ params["w"] + params["b"]).sum()
    >>> params = {"w": jnp.zeros((30, 20)), "b": jnp.zeros((1, 20))}
    >>> gradient = factored_grad(loss)(params, jnp.ones((4, 30)))
    >>> [f.shape for f in gradient["w"].factors], gradient["b"].shape
    ([(30, 4), (20, 4)], (1, 20))
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function, got a {type(loss).__name__}. Pass it uncalled.")
    has_aux, several = as_flag(has_aux, "has_aux"), isinstance(argnums, Sequence)
    places = as_shape(argnums, "argnums", minimum=-(2**31))

    @functools.wraps(loss, updated=())
    def gradient(*args: Any, **options: Any) -> Any:
        chosen = _chosen(args, places)

        def of_chosen(*values: Any) -> Any:
            new = dict(zip(chosen, values, strict=True))
            return loss(*(new.get(k, old) for k, old in enumerate(args)), **options)

        # Only the way back is traced, so the loss may branch on its values, as under `jax.grad`.
        value, pull_back, *aux = jax.vjp(of_chosen, *chosen.values(), has_aux=has_aux)  # type: ignore[call-overload]
        _check_scalar(value)
        found = _factored(lambda: pull_back(jnp.ones_like(value)))
        found = found if several else found[0]
        return (found, *aux) if has_aux else found

    return gradient


def _factored(backward: Callable[[], Any]) -> Any:
    """`backward()`, less the last steps of each leaf that can stay in factors."""
    try:
        graph = Graph(backward)
    except jax.errors.ConcretizationTypeError:  # a `custom_vjp` whose way back branches on values
        return backward()
    operands = {leaf: _operands(leaf) for leaf in jax.tree.leaves(graph.results)}
    value = graph.computed(node for leaf, own in operands.items() for node in own or [leaf])

    def finished(leaf: Node) -> Any:
        nodes = operands[leaf]

        def from_operands(*arrays: jax.Array) -> Any:
            return as_cp(leaf, dict(zip(nodes, arrays, strict=True)).__getitem__)

        arrays = [jnp.asarray(value(node)) for node in nodes or [leaf]]
        return on_auto_axes(from_operands, *arrays) if nodes else arrays[0]

    return jax.tree.map(finished, graph.results)


def _operands(leaf: Node) -> list[Node]:
    """What the factors of a leaf are made from, or nothing if it is to be formed."""
    nodes = []

    def read(node: Node) -> jax.Array:
        nodes.append(node)
        return jnp.zeros(node.aval.shape, node.aval.dtype)

    return nodes if leaf.aval.ndim > 1 and jax.eval_shape(lambda: as_cp(leaf, read)) else []


def _chosen(args: Sequence[Any], places: Sequence[int]) -> dict[int, Any]:
    """The arguments to differentiate by, under their numbers."""
    chosen = {k % len(args): args[k] for k in places if -len(args) <= k < len(args)}
    if len(chosen) < len(places):
        raise TypeError(
            f"argnums must name different ones of the {len(args)} positional arguments, got "
            f"{places}. Pass the parameters by position."
        )
    for leaf in jax.tree.leaves(chosen):
        dtype = getattr(leaf, "dtype", type(leaf))
        if not (isinstance(leaf, float | complex) or jnp.issubdtype(dtype, jnp.inexact)):
            raise TypeError(
                f"A gradient needs floating-point parameters, got a leaf of type {dtype}. Pass the "
                "others in another argument, as equinox.partition and nnx.split let you."
            )
    return chosen


def _check_scalar(value: Any) -> None:
    value = jnp.asarray(value) if isinstance(value, float | np.ndarray | np.generic) else value
    if not isinstance(value, jax.Array):
        given = f"a {type(value).__name__}"
    elif value.ndim or not jnp.issubdtype(value.dtype, jnp.floating):
        given = f"{value.dtype} of shape {value.shape}"
    else:
        return
    raise TypeError(
        f"The loss must give one real scalar, got {given}. Sum it, or pass has_aux=True if it "
        "gives a pair (loss, anything)."
    )
