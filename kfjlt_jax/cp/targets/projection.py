"""The first stage of a large tensor's KFJLT: project its longest modes, so that less is mixed.

Mixing a whole tensor writes two copies of it, which takes longer than all the sweeps. A mode much
longer than the rank loses little by keeping only its strongest directions. Finding those and
projecting on them reads the tensor twice, and writes a small part of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._numerics import abs2, cancels, matmul, row_squares, scaled
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.targets.dense import Dense
from kfjlt_jax.cp.targets.mixed import mix
from kfjlt_jax.kronecker import kron_rows
from kfjlt_jax.multilinear.basis import Basis
from kfjlt_jax.multilinear.coordinates import Bases
from kfjlt_jax.multilinear.modes import Factors, unstack
from kfjlt_jax.multilinear.products import contract_end
from kfjlt_jax.multilinear.subspace import along, leading


class Projection(NamedTuple):
    """Project `modes` on `width` directions, found from as many random sums over `summed`."""

    modes: tuple[int, ...]
    summed: range
    width: int


def _preview(tensor: Dense, tests: Factors, summed: range) -> jax.Array:
    """Random sums `(p, *other modes)` over the leading or trailing modes. No entry is missed."""
    rows = kron_rows([tests[k] for k in summed])
    count, size = rows.shape
    gain = row_squares(rows).sum() / size
    sums = contract_end(rows, tensor.values, leading=summed.start == 0, sharded=False)
    sums = scaled(scaled(sums, 1 / tensor.scale), lax.rsqrt(gain))
    return sums.reshape(count, *(n for k, n in enumerate(tensor.shape) if k not in summed))


def _find_bases(choice: Projection, tensor: Dense, tests: Factors) -> tuple[Bases, jax.Array]:
    """The chosen modes' bases, and an estimate of the squared norm that they leave out."""
    preview, bases, outside = _preview(tensor, tests, choice.summed), {}, []
    for mode in choice.modes:
        axis = 1 + mode - (choice.summed.stop if choice.summed.start == 0 else 0)
        turned = jnp.moveaxis(preview, axis, -1)
        fibres = turned.reshape(-1, tensor.shape[mode])
        bases[mode] = leading((fibres,), tests[mode][None])[0]
        inside = along(fibres, bases[mode])
        outside.append(jnp.sum(abs2(fibres - matmul(inside, bases[mode]))))
        preview = jnp.moveaxis(inside.reshape(*turned.shape[:-1], -1), -1, axis)
    return bases, jnp.stack(outside).sum()


def project_and_mix(
    choice: Projection, seed: jax.Array, tensor: Dense
) -> tuple[Dense, Basis, jax.Array]:
    """The mixed projection, its basis, and the squared norm that it lacks."""
    tests = draws.rows(seed, draws.Stream.START, choice.width, tensor.shape, tensor.dtype)
    bases, estimate = _find_bases(choice, tensor, unstack(tests, tensor.shape))
    mixed, basis = mix(seed, tensor, bases)
    lost = tensor.total - mixed.total
    return mixed, basis, jnp.where(cancels(lost, tensor.total), estimate, lost)
