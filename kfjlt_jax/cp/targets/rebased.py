"""A target held in other coordinates, for factors that must stay in the tensor's own."""

from typing import NamedTuple

import jax

from kfjlt_jax._jax.export import tagged
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, Target, khatri_rao_gram
from kfjlt_jax.multilinear.basis import Basis
from kfjlt_jax.multilinear.modes import Factors, Shape


@tagged("Rebased")
class Rebased(NamedTuple):
    """Nonnegativity means nothing in a basis, so each problem is carried out of it."""

    inner: Target
    basis: Basis

    @property
    def shape(self) -> Shape:
        return self.basis.outer

    @property
    def total(self) -> jax.Array:
        return self.inner.total

    def equations(self, factors: Factors, mode: int, seed: jax.Array) -> Equations:
        inside = self.basis.into(factors)
        gram, rhs, _ = self.inner.equations(inside, mode, seed)
        # Where the factors stray from the basis, the target is zero.
        astray = khatri_rao_gram(factors, mode) - khatri_rao_gram(inside, mode)
        return Equations(gram + astray, self.basis.modes[mode].out_of(rhs))

    def residual(self, model: Model) -> jax.Array:
        """The squared error of the part of `model` that lies in the basis."""
        return self.inner.residual(model._replace(factors=self.basis.into(model.factors)))

    def fibres(self, factors: Factors, seed: jax.Array) -> Factors:
        return self.basis.out_of(self.inner.fibres(self.basis.into(factors), seed))
