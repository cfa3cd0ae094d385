"""`jit` for the library's own long programs, whose first call is mostly compiling."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# A solver is hundreds of small kernels between library products. With these options XLA's CPU
# backend compiles them in about a third of the time, and they run as fast.
_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def staged(*trees: Any) -> bool:
    """Whether the caller is inside a transformation, of these arrays or of anything."""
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


def quick_jit(f: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`jax.jit` with so many leading `static` arguments, compiled quickly on a CPU.

    Only the outermost `jit` may choose its options, so inside another this is a plain one.
    """

    @functools.cache
    def jitted(quick: bool) -> Callable[..., Any]:
        options = {name: value for name, value in _QUICK.items() if quick and _accepted(name)}
        return jax.jit(f, static_argnums=range(static), compiler_options=options or None)

    @functools.wraps(f)
    def call(*args: Any) -> Any:
        return jitted(jax.default_backend() == "cpu" and not staged(args[static:]))(*args)

    return call
