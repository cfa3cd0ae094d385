"""A target held in other coordinates, for factors that must stay in the tensor's own."""

from typing import Any, NamedTuple

import jax

from kfjlt_jax._jax.turns import Turn
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.targets.base import Equations, Target, khatri_rao_gram
from kfjlt_jax.multilinear.basis import Basis
from kfjlt_jax.multilinear.modes import Factors, Shape, padded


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

    def scratch(self, factors: jax.Array) -> Any:
        return self.inner.scratch(factors)

    def equations(
        self, factors: jax.Array, turn: Turn, seed: jax.Array, scratch: Any
    ) -> tuple[Equations, Any]:
        inside = self.basis.into(factors)
        equations, scratch = self.inner.equations(inside, turn, seed, scratch)

        def carried(mode: int) -> jax.Array:
            rhs = self.basis.modes[mode].out_of(equations.rhs[:, : self.inner.shape[mode]])
            return padded(rhs, factors.shape[2])

        # Where the factors stray from the basis, the target is zero.
        astray = khatri_rao_gram(factors, turn.mode) - khatri_rao_gram(inside, turn.mode)
        return Equations(equations.gram + astray, turn.switch(carried)), scratch

    def residual(self, model: Model) -> jax.Array:
        """The squared error of the part of `model` that lies in the basis."""
        return self.inner.residual(model._replace(factors=self.basis.into(model.factors)))

    def fibres(self, factors: jax.Array, seed: jax.Array) -> Factors:
        inside = self.inner.fibres(self.basis.into(factors), seed)
        return tuple(own.out_of(f) for own, f in zip(self.basis.modes, inside, strict=True))
