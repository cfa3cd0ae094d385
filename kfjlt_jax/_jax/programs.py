"""A long computation outside any trace, as a few programs that are compiled side by side."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from kfjlt_jax._jax.compiling import Quick, side_by_side

# Programs are kept for so many kinds of input. Each kind holds tens of megabytes and hundreds of
# memory maps, and a process that runs out of those is killed with no message.
KEPT = 48


@dataclasses.dataclass(frozen=True)
class Method:
    """A bound method that equals the same method of an equal object, and so shares its program."""

    owner: Hashable
    name: str

    def __call__(self, *args: Any) -> Any:
        return getattr(self.owner, self.name)(*args)


def holds(flag: Any) -> bool:
    """A flag that a program gave. Before the programs run, it is taken to be false."""
    return not isinstance(flag, jax.ShapeDtypeStruct) and bool(jax.device_get(flag))


def apart(chain: Callable[..., Any], setting: Hashable, *args: Any) -> Any:
    """`chain(call, setting, *args)`, in which each `call(step, *arguments)` is a program.

    The steps are hashable, and equal ones share their code.
    """
    kind = _kind(tuple((x.shape, x.dtype) for x in jax.tree.leaves(args)))
    if (chain, setting) not in kind.rehearsed:
        kind.rehearsed.add((chain, setting))
        side_by_side(
            lambda call, *args: chain(functools.partial(call, kind.program), setting, *args), *args
        )
    return chain(kind.program.outermost, setting, *args)


class _Kind:
    """The programs for inputs of one shape. JAX frees them with the function that they trace."""

    def __init__(self) -> None:
        def program(step: Callable[..., Any], *args: Any) -> Any:
            return step(*args)

        self.program = Quick(program, static=1)
        self.rehearsed: set[Hashable] = set()


@functools.lru_cache(maxsize=KEPT)
def _kind(shapes: Hashable) -> _Kind:
    return _Kind()
