"""What a search changes in a run of sweeps, above all while the model has spare components.

Left alone, three components may share the work of two, and then none looks spare. A penalty on the
sum of the weights removes such redundancy. The objective is ‖residual‖ + μ · Σ weights, as in the
square-root lasso, with μ at the level that noise would just overcome.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from kfjlt_jax._numerics import safe_divide
from kfjlt_jax.cp.model import Model
from kfjlt_jax.cp.sweep.stopping import Watch
from kfjlt_jax.cp.targets.base import model_squares

SPARES = 2
# The spares get so many sweeps, and between those until no wanted component turns by this square.
_FEWEST_SWEEPS, MOST_SWEEPS, _STILL = 8, 30, 1e-3
# In a swamp the last sweep's gain understates what is to come.
_SWAMP = 4
# A refit has about this many times its last gain still to make.
_HOLD = 4
# The restraint starts at this many times the noise's own ridge, and is a quarter of that after so
# many sweeps for each component.
_FIRST_RESTRAINT, _FADED = 16, 1 / 16
# In strongest terms of the noise. More would shrink entries that are large but seldom observed.
_DETERMINED = 2


class Spares(NamedTuple):
    """What a search asks of one run. While spares are not `present`, it has no penalty."""

    wanted: jax.Array  # in a batch, a fit that has ended must not hold up the others
    present: jax.Array
    rank: jax.Array
    level: jax.Array  # μ
    noise: jax.Array  # the share of a squared error that the noise's strongest term would hold
    dropped: jax.Array  # the squared error that pruning has just added
    tolerance: jax.Array  # the squared error that the run may leave to be gained
    rival: jax.Array  # the squared error that it must come under, to be of any use

    def penalty(self, weights: jax.Array, total: jax.Array) -> jax.Array:
        """As a relative error, for a tensor of this squared norm."""
        return jnp.where(self.present, safe_divide(self.level * weights.sum(), total**0.5), 0)

    def ridge(self, weights: jax.Array, residual_norm: jax.Array) -> jax.Array:
        """The penalty as a ridge for each component. It stays below 1, so none is lost for good."""
        pull = self.level * residual_norm
        return jnp.where(self.present & (weights > 0), pull / (weights + pull), 0)

    def restraint(self, model: Model, error: jax.Array, sweeps: jax.Array) -> jax.Array:
        """A fading ridge while over half of the components' energy cancels.

        The noise's own ridge is the squared error times the unknowns for each entry, so this acts
        at high ranks on real data.
        """
        apart, rank = jnp.sum(model.weights**2), self.rank.astype(error.dtype)
        cancelled = jnp.maximum(safe_divide(apart - 2 * model_squares(model), apart), 0)
        first = _FIRST_RESTRAINT * rank * (self.level * error) ** 2
        return cancelled * first / (1 + sweeps.astype(rank.dtype) / (_FADED * rank)) ** 2

    def floor(self, weights: jax.Array, residual_norm: jax.Array) -> jax.Array:
        """For each component, the least curvature at which the data determines one of its entries.

        With less, the entry could grow as large as the whole component at no more cost than fitting
        noise gains, and the component would move into the gaps of a mask. Spares start with no
        weight, so while they are present there is no floor, and the penalty does that work.
        """
        floor = safe_divide(_DETERMINED * self.noise * residual_norm**2, weights**2)
        return jnp.where(self.present, 0, floor)

    def proximal(self, weights: jax.Array, decrease: jax.Array) -> jax.Array:
        """Damping for each component, while the sweeps gain more than it weighs.

        Dropping part of a strong component leaves a large residual, which would capture the weak.
        """
        return jnp.where(self.present, 0, safe_divide(_HOLD * decrease, weights**2))

    def watched(
        self,
        watch: Watch,
        sweeps: jax.Array,
        squares: jax.Array,
        remaining: jax.Array,
        weights: jax.Array,
        turns: jax.Array,
    ) -> Watch:
        """The run ends once the heaviest components stand still. The others may fit noise."""
        heaviest = jnp.sum(weights[:, None] < weights[None], axis=1, dtype=jnp.int32) < self.rank
        still = (sweeps >= _FEWEST_SWEEPS) & (watch.settled | jnp.all(~heaviest | (turns < _STILL)))
        settled = watch.settled & ~(_SWAMP * remaining > self.tolerance)
        settled |= squares - _SWAMP * remaining > self.rival
        return watch._replace(settled=jnp.where(self.present, still, settled))
