"""`jit` for the library's own long programs, whose first call is mostly compiling."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from kfjlt_jax._jax.bounded import bounded_jit

# A solver is hundreds of small kernels between library products. With these options XLA's CPU
# backend compiles them in about a third of the time, and they run as fast.
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# This halves the time again. Library products keep their speed, and kernels lose most of theirs.
_UNOPTIMISED = _QUICK | {"xla_backend_optimization_level": 0}
# On a GPU most of the compiling would go on trying out kernels for each product.
_UNTUNED = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
# So many programs are kept, those of about fifty fits. Each holds megabytes.
_KEPT = 400


def staged(*trees: Any) -> bool:
    """Whether the caller is inside a transformation, of these arrays or of anything."""
    with jax.core.eval_context():
        untraced = get_opaque_trace_state()
    if get_opaque_trace_state() == untraced:  # the test below takes a hundred times as long
        return False
    leaves = [*jax.tree.leaves(trees), jax.device_put(np.int32(0))]
    return any(isinstance(x, jax.core.Tracer) for x in leaves)


@functools.cache
def _accepted(name: str, value: Any) -> bool:
    """Options come and go with XLA's versions. One that the user has set is left alone."""
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return name not in os.environ.get("XLA_FLAGS", "")


class Quick:
    """`jax.jit` with so many leading `static` arguments, compiled quickly.

    Only the outermost `jit` may choose its options, so inside another this is a plain one.
    The next `donated` arguments give their memory to the results.
    """

    def __init__(
        self, f: Callable[..., Any], static: int = 0, optimised: bool = True, donated: int = 0
    ) -> None:
        self._f, self._static, self._options = f, static, _QUICK if optimised else _UNOPTIMISED
        self._jit = functools.partial(
            bounded_jit,
            static_argnums=range(static),
            donate_argnums=range(static, static + donated),
        )
        self._plain = self._jit(f)

    def outermost(self, *args: Any) -> Any:
        """The function that holds the program for these arguments."""
        shapes = tuple(map(np.shape, jax.tree.leaves(args[self._static :])))
        return _kept(self, args[: self._static], shapes)

    def fresh(self) -> Any:
        """JAX frees a program with the function that it traced, so this one has its own."""
        wanted = {"cpu": self._options, "gpu": _UNTUNED}.get(jax.default_backend(), {})
        options = {name: value for name, value in wanted.items() if _accepted(name, value)}
        return self._jit(self._f, compiler_options=options or None)

    def __call__(self, *args: Any) -> Any:
        return (self._plain if staged(args[self._static :]) else self.outermost(*args))(*args)


@functools.lru_cache(maxsize=_KEPT)
def _kept(quick: Quick, static: Hashable, shapes: Hashable) -> Any:
    return quick.fresh()


def compile_ahead(rehearse: Callable[..., Any], settings: tuple[Hashable, ...], *args: Any) -> None:
    """Compile what `rehearse(call, *settings, *args)` names, once for its settings and shapes."""
    if not staged(args):
        leaves, tree = jax.tree.flatten(args)
        _rehearse_once(rehearse, settings, tree, tuple(map(_signature, leaves)))


def _signature(x: Any) -> jax.ShapeDtypeStruct:
    if isinstance(x, jax.ShapeDtypeStruct):
        return x
    sharding = x.sharding if x.committed else None
    return jax.ShapeDtypeStruct(
        x.shape, x.dtype, sharding=sharding, weak_type=jax.typeof(x).weak_type
    )


@functools.lru_cache(maxsize=_KEPT // 8)
def _rehearse_once(rehearse: Callable[..., Any], settings: Any, tree: Any, signatures: Any) -> None:
    _side_by_side(lambda call, *args: rehearse(call, *settings, *args), *tree.unflatten(signatures))


def _side_by_side(rehearse: Callable[..., Any], *args: Any) -> None:
    """Compile the programs that are about to run. Nothing but time depends on it.

    `rehearse(call, *args)` gets the shapes of the `args`, and names each `Quick` program by
    `call(program, *arguments)`, which gives the shapes of its results. XLA compiles a program
    mostly on one core, so each is compiled on another thread while the next is traced.
    """
    if jax.config.values["jax_disable_jit"]:
        return
    shapes = jax.tree.map(_signature, args)
    place = next((x.sharding for x in jax.tree.leaves(shapes) if x.sharding), None)
    threads: list[threading.Thread] = []

    def call(program: Quick, *args: Any) -> Any:
        traced = program.outermost(*args).trace(*args)
        thread = threading.Thread(target=_compile, args=(traced.lower(),))
        with contextlib.suppress(RuntimeError):  # an interpreter that is ending may refuse it
            thread.start()
            threads.append(thread)
        return jax.tree.map(lambda x: x.update(sharding=place), traced.out_info)

    rehearse(call, *shapes)
    for thread in threads:
        thread.join()


def _compile(lowered: jax.stages.Lowered) -> None:
    """This fills `jit`'s own cache. An error is raised again by the real call."""
    with contextlib.suppress(Exception):
        lowered.compile()
