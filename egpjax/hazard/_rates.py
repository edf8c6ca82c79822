"""The rates that lives turn a prior's rate into."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._math.elementary import quotient
from .._math.tables import count_below
from ..curves import Curve
from ..curves._model import Model


class _FromPrior(Curve):
    prior: Model

    def breaks(self) -> Array:
        return self.prior.all_breaks()

    def model(self, *kinks: Array) -> Model:
        """The prior's shape with this rate."""
        prior = self.prior
        breaks = jnp.concatenate([prior.breaks[:0], *kinks])
        return Model(prior.shape, self, breaks, prior.panels, prior.regular_origin)


class AreaRate(_FromPrior):
    """The rate b(s) / (end − s).

    A jump at s adds its size times end − s to the area under the prior's path. So the process with
    this rate has, at `end`, the law of that area.
    """

    end: Array

    def __call__(self, t: ArrayLike) -> Array:
        t = jnp.asarray(t)
        return quotient(self.prior.rate_at(t), jnp.maximum(self.end - t, 0))


class PosteriorRate(_FromPrior):
    """The rate b*(s) = b(s) + Σ (Tᵢ − s)₊, for sorted `lives` Tᵢ.

    The sum is the exposure: the total time that the units are still to live after s. `exposures`
    holds its value at each life, and it is linear between them.
    """

    lives: Array
    exposures: Array

    @classmethod
    def of(cls, prior: Model, lives: Array) -> "PosteriorRate":
        # Summed from the far end, the terms are all positive.
        at_risk = jnp.arange(len(lives) - 1, -1, -1, dtype=lives.dtype)
        steps = at_risk * jnp.diff(lives, append=lives[-1:])
        return cls(prior, lives, jnp.cumsum(steps[::-1])[::-1])

    def __call__(self, t: ArrayLike) -> Array:
        t = jnp.asarray(t)
        count = len(self.lives)
        passed = count_below(self.lives, t)
        following = jnp.minimum(passed, count - 1)
        at_risk = (count - passed).astype(self.lives.dtype)
        exposure = self.exposures[following] + at_risk * (self.lives[following] - t)
        return self.prior.rate_at(t) + exposure
