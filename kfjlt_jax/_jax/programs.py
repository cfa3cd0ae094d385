"""A long computation outside any trace, as a few programs that are compiled side by side."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from kfjlt_jax._jax.compiling import Quick, compile_ahead


@dataclasses.dataclass(frozen=True)
class Method:
    """A bound method that equals the same method of an equal object, and so shares its program."""

    owner: Hashable
    name: str

    def __call__(self, *args: Any) -> Any:
        return getattr(self.owner, self.name)(*args)


def holds(flag: Any) -> bool:
    """A flag that a program gave. Before the programs run, it is taken to be false."""
    if isinstance(flag, jax.ShapeDtypeStruct):
        return False
    return bool(jax.device_get(flag.block_until_ready()))  # only that wait hears Ctrl-C


def apart(chain: Callable[..., Any], setting: Hashable, *args: Any) -> Any:
    """`chain(call, setting, *args)`, in which each `call(step, *arguments)` is a program.

    The steps are hashable, and equal ones share their code.
    """
    compile_ahead(_rehearse, (chain, setting), *args)
    return chain(_program, setting, *args)


def _rehearse(call: Callable[..., Any], chain: Callable[..., Any], *args: Any) -> None:
    chain(functools.partial(call, _program), *args)


@functools.partial(Quick, static=1)
def _program(step: Callable[..., Any], *args: Any) -> Any:
    return step(*args)
