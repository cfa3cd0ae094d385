"""The interface behind which every way of shrinking a least-squares problem sits."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from kfjlt_jax._jax.placement import replicated
from kfjlt_jax._numerics import abs2, matmul
from kfjlt_jax.cp.dense import Dense, from_upper_pairs, upper_pairs
from kfjlt_jax.cp.model import Factors, Model, without
from kfjlt_jax.cp.update import Equations


class Rows(Protocol):
    """The rows that one sketch of one mode's problem keeps."""

    def design(self, others: Factors) -> tuple[jax.Array, jax.Array]:
        """The sketched Khatri-Rao product of the other modes `(R, m)`, and row weights `(m,)`."""


class Sample(NamedTuple):
    """Sketched fibres `(m, n)` of one mode, and with a mask the entries that were observed."""

    rows: Rows
    fibres: jax.Array
    observed: jax.Array | None = None

    def _design(self, factors: Factors, mode: int) -> tuple[jax.Array, jax.Array]:
        design, weights = self.rows.design(without(factors, mode))
        if jnp.iscomplexobj(design) and not jnp.iscomplexobj(self.fibres):
            return real_rows(design.T).T, jnp.tile(weights, 2)
        return design, weights

    def equations(self, factors: Factors, mode: int) -> Equations:
        design, weights = self._design(factors, mode)
        weighted = design.conj() * weights
        gram, rhs = matmul(weighted, design.T), matmul(weighted, self.fibres)
        if self.observed is None:
            return Equations(gram, rhs)
        rank, count = design.shape
        sums = matmul(upper_pairs(design) * weights, self.observed)
        # A slice may have had fewer observations than unknowns. Adding R imagined ones that
        # agree with the current model keeps its step stable.
        return Equations(from_upper_pairs(sums, rank), rhs, inertia=gram * (rank / count))

    def residual(self, model: Model, mode: int) -> jax.Array:
        """An estimate of the squared error. It is unbiased if the rows were not fitted."""
        design, weights = self._design(model.factors, mode)
        gap = self.fibres - matmul(design.T * model.weights, model.factors[mode])
        squares = abs2(gap) if self.observed is None else abs2(gap) * self.observed
        return matmul(weights, squares).sum()


class Sampler(Protocol):
    """A way to sketch a tensor. One that keeps its own copy is not given `tensor`."""

    def sample(self, tensor: Any, bits: jax.Array, factors: Factors | None, mode: int) -> Sample:
        """Draw rows from random `bits` `(d - 1, m)`. Without `factors` they must suit any model."""

    def unmix(self, fibres: jax.Array, mode: int) -> jax.Array:
        """From the basis of the sampled fibres to the tensor's own, along the last axis."""


def real_rows(x: jax.Array) -> jax.Array:
    """Each complex row as two real ones."""
    return jnp.concatenate([x.real, x.imag])


def take_fibres(
    tensor: jax.Array, indices: Sequence[jax.Array], axis: int, run: int = 1
) -> jax.Array:
    """The fibres `(m * run, n)` along `axis`, at one index array `(m,)` for each other axis.

    With `run`, each is followed by its neighbours in the last axis.
    """
    others = without(range(tensor.ndim), axis)
    sizes = [*[1] * (tensor.ndim - 1), run]
    sizes[axis] = tensor.shape[axis]
    kept, dropped = ((1,), others) if run == 1 else ((1, 2), others[:-1])
    numbers = lax.GatherDimensionNumbers(kept, dropped, others)
    starts = replicated(jnp.stack(indices, 1), tensor)
    fibres = lax.gather(tensor, starts, numbers, sizes, mode="promise_in_bounds")
    fibres = replicated(fibres, tensor)
    return fibres if run == 1 else fibres.transpose(0, 2, 1).reshape(-1, sizes[axis])


def fresh_equations(
    sampler: Sampler, tensor: Dense | None, bits: jax.Array, factors: Factors, mode: int
) -> Equations:
    """Solve in the mixed basis: only the small right-hand side is unmixed."""
    gram, rhs, inertia = sampler.sample(tensor, bits, factors, mode).equations(factors, mode)
    rhs = sampler.unmix(rhs, mode)
    if jnp.iscomplexobj(factors[0]):
        return Equations(gram, rhs, inertia)
    return Equations(gram.real, rhs.real, inertia)


def unmixed_sample(
    sampler: Sampler, tensor: Dense | None, bits: jax.Array, factors: Factors | None, mode: int
) -> Sample:
    """A sample whose fibres are in the tensor's own basis, and real if the tensor is."""
    sample = sampler.sample(tensor, bits, factors, mode)
    fibres = sampler.unmix(sample.fibres, mode)
    stack = tensor and jnp.iscomplexobj(fibres) and not jnp.iscomplexobj(tensor.values)
    return sample._replace(fibres=real_rows(fibres) if stack else fibres)
