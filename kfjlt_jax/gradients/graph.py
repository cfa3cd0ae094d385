"""A traced function as a graph, of which any part can be computed alone."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal

# What `jit` and `checkpoint` leave in a jaxpr. The graph holds their equations in their place.
_CALLS = ("jit", "closed_call", "remat2")


@dataclasses.dataclass(eq=False)
class Node:
    """An array: a result of a `step`, or else a `constant`."""

    aval: Any
    step: "Step | None" = None
    constant: Any = None


@dataclasses.dataclass(eq=False)
class Step:
    equation: JaxprEqn
    inputs: list[Node]
    outputs: list[Node]


class Graph:
    """Of a function with no arguments. `results` is the pytree that it gives, with nodes in it."""

    def __init__(self, f: Callable[[], Any]) -> None:
        traced, shapes = jax.make_jaxpr(f, return_shape=True)()
        self._steps: list[Step] = []
        self.results = jax.tree.unflatten(jax.tree.structure(shapes), self._add(traced, []))

    def _add(self, closed: Any, arguments: Sequence[Node]) -> list[Node]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        nodes = {var: Node(var.aval, constant=value) for var, value in constants}
        nodes.update(zip(jaxpr.invars, arguments, strict=True))

        def node(atom: Any) -> Node:
            return Node(atom.aval, constant=atom.val) if isinstance(atom, Literal) else nodes[atom]

        for equation in jaxpr.eqns:
            inputs = list(map(node, equation.invars))
            if equation.primitive.name in _CALLS:
                (inner,) = (equation.params[k] for k in equation.params if k.endswith("jaxpr"))
                outputs = self._add(inner, inputs)
            else:
                self._steps.append(step := Step(equation, inputs, []))
                step.outputs = outputs = [Node(var.aval, step) for var in equation.outvars]
            nodes.update(zip(equation.outvars, outputs, strict=True))
        return list(map(node, jaxpr.outvars))

    def computed(self, wanted: Iterable[Node]) -> Callable[[Node], Any]:
        """The values of the `wanted` nodes. Only their steps run, and those with effects."""
        needed, plan = set(wanted), []
        for step in reversed(self._steps):
            if step.equation.effects or not needed.isdisjoint(step.outputs):
                # What no later step needs is freed after this one.
                plan.append((step, {*step.inputs, *step.outputs} - needed))
                needed.update(step.inputs)
        values: dict[Node, Any] = {}

        def value(node: Node) -> Any:
            return values[node] if node.step else node.constant

        for step, freed in reversed(plan):
            primitive, options = step.equation.primitive, step.equation.params
            with step.equation.ctx.manager:
                found = primitive.bind(
                    *map(value, step.inputs), **primitive.get_bind_params(options)
                )
            found = found if primitive.multiple_results else [found]
            values.update(zip(step.outputs, found, strict=True))
            for node in freed:
                values.pop(node, None)
        return value
