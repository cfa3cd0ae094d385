"""Argument checks. Each error says what was expected, what was given and the fix."""

import difflib
import math
import operator
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from kfjlt_jax._jax.export import least_size
from kfjlt_jax._jax.memory import memory_bytes
from kfjlt_jax._jax.placement import device_count


def known_false(condition: Any) -> bool:
    """Whether `condition` is false and, not being traced, can be seen to be."""
    return not isinstance(condition, jax.core.Tracer) and not jax.device_get(condition)


def as_key(key: Any) -> jax.Array:
    """One typed PRNG key, from a typed or a legacy key."""
    if not isinstance(key, jax.Array | np.ndarray) or not (
        jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or (key.dtype == np.uint32 and key.ndim)
    ):
        given = repr(key) if np.isscalar(key) or key is None else f"a {type(key).__name__}"
        raise TypeError(
            f"The first argument must be a PRNG key, got {given}. "
            "Make one from a seed with jax.random.key(seed)."
        )
    key = jax.device_put(key.copy()) if isinstance(key, np.ndarray) else key
    typed: Any = jax.random.wrap_key_data(key) if key.dtype == np.uint32 else key
    if typed.ndim:
        raise ValueError(
            f"Expected one PRNG key, got a batch of shape {typed.shape}. "
            "Map over a batch of keys with jax.vmap."
        )
    return typed


def as_size(value: Any, name: str, minimum: int = 1) -> int:
    """A Python int of at least `minimum`, from any integer known while tracing."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} must be known while tracing, got a traced value. "
            "Pass a Python int, or mark the argument static in jax.jit."
        )
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be an integer, got {value!r}. Pass a count.")
    try:
        size = operator.index(jax.device_get(value) if isinstance(value, jax.Array) else value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}. Pass an int.") from None
    if size < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {size}. Pass a larger value.")
    return size


def as_shape(value: Any, name: str = "shape", minimum: int = 1) -> tuple[int, ...]:
    """A tuple of Python ints, from one integer or a non-empty sequence of them."""
    if not isinstance(value, Sequence) and getattr(value, "ndim", 0) == 0:
        return (as_size(value, name, minimum),)
    if len(value) == 0:
        raise ValueError(f"{name} must have at least one mode, got {value!r}. Pass its sizes.")
    return tuple(as_size(n, f"{name}[{k}]", minimum) for k, n in enumerate(value))


def check_tensor_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"X must have at least two modes, got shape {shape}. Reshape it, or use kf.fold."
        )
    if 0 in shape:
        raise ValueError(f"X has an empty mode: its shape is {shape}. Pass a tensor with entries.")


def check_vectors(shape: tuple[int, ...]) -> None:
    if not shape or shape[-1] == 0:
        raise ValueError(
            f"x must have shape (..., n) with n ≥ 1, got {shape}. Put vectors on the last axis."
        )


def check_not_traced(tree: Any, caller: str) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise TypeError(
            f"{caller} needs values, got traced ones. Call it outside jit, vmap and grad."
        )


def as_flag(value: Any, name: str) -> bool:
    """A Python bool. A string such as "no" is truthy, so it is refused."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}. Pass a bool.")
    return bool(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """`value` if it is one of `choices`; otherwise an error with the nearest spelling."""
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    fix = f"Did you mean {nearest[0]!r}?" if nearest else "Pass one of these."
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}. {fix}")


def as_penalty(value: Any, name: str = "l2") -> jax.Array:
    """A real scalar, checked to be finite and nonnegative wherever its value is known."""
    if isinstance(value, str) or value is None or np.ndim(value) or np.iscomplexobj(value):
        raise TypeError(
            f"{name} must be one real number, got {value!r}. Map over several with jax.vmap."
        )
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, float)
    if not 0 <= (known := float(jax.device_get(value))) < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {known}. Pass 0 for none.")
    return jax.device_put(np.asarray(known, jax.dtypes.canonicalize_dtype(float)))


def check_fits(
    shape: Sequence[int], dtype: DTypeLike, what: str, fix: str, beside: Any = None
) -> None:
    """Refuse an array larger than the default device's memory, before it is allocated.

    If it is computed from the arrays `beside`, it may be spread over all the devices of their mesh.
    """
    entries, limit = least_size(shape), memory_bytes(device_count(beside))
    if entries * np.dtype(dtype).itemsize > limit:
        raise ValueError(
            f"{what} would have about 10^{math.log10(entries):.1f} entries, too large for the "
            f"{limit / 2**30:.1f} GiB of memory there is. {fix}"
        )
