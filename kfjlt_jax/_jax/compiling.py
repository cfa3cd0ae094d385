"""`jit` for the library's own long programs, whose first call is mostly compiling."""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Hashable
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


def compile_ahead(rehearse: Callable[..., Any], settings: tuple[Hashable, ...], *args: Any) -> None:
    """Compile side by side the programs that are about to run. Nothing but time depends on it.

    `rehearse(call, *settings, *args)` gets the shapes of the `args`, and names each `Quick` program
    by `call(program, *arguments)`, which gives the shapes of its results. XLA compiles a program
    mostly on one core, so each is compiled on another thread while the next is traced.
    """
    if not (staged(args) or jax.config.values["jax_disable_jit"]):
        leaves, tree = jax.tree.flatten(args)
        _rehearse_once(rehearse, settings, tree, tuple(map(_signature, leaves)))


def _signature(x: jax.Array) -> jax.ShapeDtypeStruct:
    sharding = x.sharding if x.committed else None
    return jax.ShapeDtypeStruct(
        x.shape, x.dtype, sharding=sharding, weak_type=jax.typeof(x).weak_type
    )


@functools.lru_cache(maxsize=1024)
def _rehearse_once(rehearse: Callable[..., Any], settings: Any, tree: Any, signatures: Any) -> None:
    place = next((x.sharding for x in signatures if x.sharding), None)
    with concurrent.futures.ThreadPoolExecutor() as pool:

        def call(program: Quick, *args: Any) -> Any:
            traced = program.outermost.trace(*args)
            pool.submit(traced.lower().compile)  # this fills `jit`'s own cache
            return jax.tree.map(lambda x: x.update(sharding=place), traced.out_info)

        rehearse(call, *settings, *tree.unflatten(signatures))


Step = Callable[..., Any]


def _apply(step: Step, *args: Any) -> Any:
    return step(*args)


_PROGRAMS = {flag: Quick(_apply, static=1, optimised=not flag) for flag in (False, True)}


def _program(step: Step) -> Quick:
    """A step may say that it is `light`: its own kernels have next to nothing to do."""
    return _PROGRAMS[getattr(step, "light", False)]


def run_programs(first: Step, steps: tuple[Step, ...], carry: Any, shared: Any) -> tuple[Any, Step]:
    """Run `carry, made = first(carry, shared)`. Returns that carry, and a function that takes one
    through `carry = step(carry, made, shared)` for each step.

    The steps are hashable, and each is a program of its own.
    """
    compile_ahead(_rehearse_chain, (first, steps), carry, shared)
    return _chained(lambda program, *args: program.outermost(*args), first, steps, carry, shared)


def _chained(
    call: Step, first: Step, steps: tuple[Step, ...], carry: Any, shared: Any
) -> tuple[Any, Step]:
    def rest(carry: Any) -> Any:
        for step in steps:
            carry = call(_program(step), step, carry, made, shared)
        return carry

    carry, made = call(_program(first), first, carry, shared)
    return carry, rest


def _rehearse_chain(*args: Any) -> None:
    carry, rest = _chained(*args)
    rest(carry)
