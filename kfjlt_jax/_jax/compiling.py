"""`jit` for the library's own long programs, whose first call is mostly compiling."""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

# A solver is hundreds of small kernels between library products. With these options XLA's CPU
# backend compiles them in about a third of the time, and they run as fast.
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# This halves the time again. Library products keep their speed, and kernels lose most of theirs.
_UNOPTIMISED = _QUICK | {"xla_backend_optimization_level": 0}


def staged(*trees: Any) -> bool:
    """Whether the caller is inside a transformation, of these arrays or of anything."""
    with jax.core.eval_context():
        untraced = get_opaque_trace_state()
    if get_opaque_trace_state() == untraced:  # the test below takes a hundred times as long
        return False
    leaves = [*jax.tree.leaves(trees), jax.device_put(np.int32(0))]
    return any(isinstance(x, jax.core.Tracer) for x in leaves)


@functools.cache
def _accepted(name: str) -> bool:
    """Options come and go with XLA's versions. One that the user has set is left alone."""
    try:
        jax.jit(lambda: ()).lower().compile({name: _QUICK[name]})
    except jax.errors.JaxRuntimeError:
        return False
    return name not in os.environ.get("XLA_FLAGS", "")


class Quick:
    """`jax.jit` with so many leading `static` arguments, compiled quickly on a CPU.

    Only the outermost `jit` may choose its options, so inside another this is a plain one.
    The next `donated` arguments give their memory to the results.
    """

    def __init__(
        self, f: Callable[..., Any], static: int = 0, optimised: bool = True, donated: int = 0
    ) -> None:
        self._static, self._options = static, _QUICK if optimised else _UNOPTIMISED
        self._jit = functools.partial(
            jax.jit, f, static_argnums=range(static), donate_argnums=range(static, static + donated)
        )
        self._plain = self._jit()

    @functools.cached_property
    def outermost(self) -> Any:
        on_cpu = jax.default_backend() == "cpu"
        options = {k: value for k, value in self._options.items() if on_cpu and _accepted(k)}
        return self._jit(compiler_options=options or None)

    def __call__(self, *args: Any) -> Any:
        return (self._plain if staged(args[self._static :]) else self.outermost)(*args)


Step = Callable[..., Any]


def _apply(step: Step, *args: Any) -> Any:
    return step(*args)


_PROGRAMS = {flag: Quick(_apply, static=1, optimised=not flag) for flag in (False, True)}


def _program(step: Step) -> Any:
    """A step may say that it is `light`: its own kernels have next to nothing to do."""
    return _PROGRAMS[getattr(step, "light", False)].outermost


def run_programs(first: Step, steps: tuple[Step, ...], carry: Any, shared: Any) -> tuple[Any, Step]:
    """Run `carry, made = first(carry, shared)`. Returns that carry, and a function that takes one
    through `carry = step(carry, made, shared)` for each step.

    The steps are hashable, and each is a program of its own. XLA compiles a program mostly on one
    core, so on the first call each is compiled on another thread while the next is traced.
    """
    if not jax.config.values["jax_disable_jit"]:
        leaves, tree = jax.tree.flatten((carry, shared))
        _compile_ahead(first, steps, tree, tuple(map(_signature, leaves)))
    return _chained(lambda step, *args: _program(step)(step, *args), first, steps, carry, shared)


def _chained(
    apply: Step, first: Step, steps: tuple[Step, ...], carry: Any, shared: Any
) -> tuple[Any, Step]:
    def rest(carry: Any) -> Any:
        for step in steps:
            carry = apply(step, carry, made, shared)
        return carry

    carry, made = apply(first, carry, shared)
    return carry, rest


def _signature(x: jax.Array) -> jax.ShapeDtypeStruct:
    sharding = x.sharding if x.committed else None
    return jax.ShapeDtypeStruct(
        x.shape, x.dtype, sharding=sharding, weak_type=jax.typeof(x).weak_type
    )


@functools.lru_cache(maxsize=1024)
def _compile_ahead(first: Step, steps: tuple[Step, ...], tree: Any, signatures: Any) -> None:
    """Fill `jit`'s own cache. Nothing but time depends on it."""
    place = next((x.sharding for x in signatures if x.sharding), None)
    with concurrent.futures.ThreadPoolExecutor() as pool:

        def submit(step: Step, *args: Any) -> Any:
            traced = _program(step).trace(step, *args)
            pool.submit(traced.lower().compile)
            return jax.tree.map(lambda x: x.update(sharding=place), traced.out_info)

        carry, rest = _chained(submit, first, steps, *tree.unflatten(signatures))
        rest(carry)
