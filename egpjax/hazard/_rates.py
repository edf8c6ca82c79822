"""The rates that lives turn a prior's rate into."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model import Model
from .._numerics.elementary import quotient
from .._numerics.tables import count_below
from ..curves import Curve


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
    """b(s) / (end − s). The process with this rate reaches, at the `end`, the area under the
    prior's path."""

    end: Array

    def __call__(self, t: Any) -> Array:
        return quotient(self.prior.rate_at(t), jnp.maximum(self.end - t, 0))


class PosteriorRate(_FromPrior):
    """b*(s) = b(s) + Σ (Tᵢ − s)₊, for sorted `lives`. `beyond` is that sum at each of them."""

    lives: Array
    beyond: Array

    @classmethod
    def of(cls, prior: Model, lives: Array) -> "PosteriorRate":
        # Summed from the far end, the terms are all positive.
        at_risk = jnp.arange(len(lives) - 1, -1, -1, dtype=lives.dtype)
        steps = at_risk * jnp.diff(lives, append=lives[-1:])
        return cls(prior, lives, jnp.cumsum(steps[::-1])[::-1])

    def __call__(self, t: Any) -> Array:
        count = len(self.lives)
        passed = count_below(self.lives, t)
        following = jnp.minimum(passed, count - 1)
        at_risk = (count - passed).astype(self.lives.dtype)
        exposure = self.beyond[following] + at_risk * (self.lives[following] - t)
        return self.prior.rate_at(t) + exposure
