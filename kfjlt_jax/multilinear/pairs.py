"""The derivatives of MTTKRP: by the tensor, and by the factors."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp

from kfjlt_jax._jax.linear_map import linear_map
from kfjlt_jax._numerics import einsum, matmul
from kfjlt_jax.kronecker import kron_rows
from kfjlt_jax.multilinear.modes import Factors, Shape
from kfjlt_jax.multilinear.products import (
    contract,
    contract_end,
    halves,
    mttkrps,
)

Pairs = dict[tuple[int, int], jax.Array]


def _spread(factors: Factors, rows: Factors) -> jax.Array:
    """The transpose of `mttkrps`: a CP tensor of rank d·R, as one product."""
    shape = tuple(f.shape[1] for f in factors)
    (left, left_rows), (right, right_rows) = (
        jax.jvp(kron_rows, ([factors[k] for k in half],), ([rows[k] for k in half],))
        for half in halves(shape)
    )
    sides = jnp.concatenate([left_rows, left]), jnp.concatenate([right, right_rows])
    return contract(*sides, (0,), (0,)).reshape(shape)


def tangent_mttkrps(tensor: jax.Array, factors: Factors, sharded: bool) -> Factors:
    """Each mode's MTTKRP of a tangent `tensor`. In reverse mode it writes one tensor, once."""
    push = functools.partial(mttkrps, sharded=sharded)
    return push(factors, tensor) if sharded else linear_map(push, _spread, factors, tensor, factors)


def pairs_size(shape: Shape, rank: int) -> int:
    return rank * sum(a * b for a, b in itertools.combinations(shape, 2))


def _pair(tensor: jax.Array, factors: Factors, first: int, last: int) -> jax.Array:
    """`tensor` contracted with each component in all modes but two: `(R, n_first, n_last)`."""
    rank, shape = len(factors[0]), tensor.shape
    ones = jnp.ones_like(factors[0], shape=(rank, 1))
    before, between = (
        kron_rows([ones, *own]) for own in (factors[:first], factors[first + 1 : last])
    )
    if last < tensor.ndim - 1:
        partial = contract_end(kron_rows(factors[last + 1 :]), tensor, False, sharded=False)
    elif first > 0:
        partial, before = contract_end(before, tensor, True, sharded=False), ones
    else:  # copies of the rows save XLA from transposing the tensor
        copies = jnp.broadcast_to(between, (shape[0], *between.shape))
        return matmul(copies, tensor.reshape(shape[0], -1, shape[-1])).transpose(1, 0, 2)
    partial = partial.reshape(
        rank, -1, shape[first], math.prod(shape[first + 1 : last]), shape[last]
    )
    return einsum("raibj,ra,rb->rij", partial, before, between)


def pairs(tensor: jax.Array, factors: Factors) -> Pairs:
    """The second derivatives of ⟨`tensor`, a component⟩, for each pair of modes."""
    modes = itertools.combinations(range(tensor.ndim), 2)
    return {pair: _pair(tensor, factors, *pair) for pair in modes}


def mttkrp_change(second: Pairs, changes: Factors) -> Factors:
    """How each mode's MTTKRP changes with the factors, without a pass over the tensor."""
    sums: list[Any] = [0] * len(changes)
    for (first, last), matrices in second.items():
        sums[first] += matmul(matrices, changes[last][..., None])[..., 0]
        sums[last] += matmul(changes[first][:, None], matrices)[:, 0]
    return tuple(sums)
