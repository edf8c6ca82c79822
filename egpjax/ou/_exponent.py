"""The Laplace exponent of a gamma or tempered stable innovation, in the form that is inverted."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import pytree
from .._arrays.types import Pair
from .._math import libm
from .._math.angles import complex_log1p, complex_product, complex_reciprocal, cos_and_sin
from .._math.elementary import MAX_EXPONENT, exp, expm1, log, log1mexp, log1p, safe_log
from ..special._expansions import box_cox

LONGEST_STEP = 1e4
"""Beyond it rho is 0 in either precision, and an innovation has the stationary law."""


@pytree
class InnovationExponent:
    """ψ = weight (z^alpha − y^alpha) / alpha, with z = 1 + s and y = 1 + rho s.

    An `alpha` of None stands for its limit at 0, weight log(z/y), which is that of the gamma law.
    `step` is −log rho, and is positive.

    The methods are those of the `Exponent` protocol in `inversion/_explicit.py`.
    """

    alpha: Array | None
    weight: Array
    step: Array

    def at(self, log_z: Array) -> Array:
        """ψ at a real z, from log(y/z) = log(rho + (1 − rho)/z), so that nothing cancels."""
        excess = -expm1(-self.step) * expm1(jnp.minimum(-log_z, MAX_EXPONENT))
        near = jnp.abs(excess) < 0.5
        far = libm.logaddexp(-self.step, log1mexp(-self.step) - log_z)
        log_ratio = jnp.where(near, log1p(jnp.where(near, excess, 0)), far)
        if self.alpha is None:
            return -self.weight * log_ratio
        return -self._power(log_z) * box_cox(self.alpha, log_ratio)

    def log_slope(self, log_z: Array) -> Array:
        """log(z dψ/dz) at a real z."""
        odds = self._log_odds(log_z)
        if self.alpha is None:
            return log(self.weight) + libm.log_sigmoid(odds)
        loss = self.alpha * self.step + (1 - self.alpha) * libm.softplus(odds)
        return log(self.weight) + self.alpha * log_z + log1mexp(-loss)

    def change(self, log_z: Array, u: Pair) -> Pair:
        """ψ(z (1 + u)) − ψ(z), for a complex u given as its real and imaginary parts.

        Let A and B be the changes of log y and of log(z/y). The result is weight × B for the gamma
        law, and otherwise

            ψ(z) (e^(alpha A) − 1) + (weight z^alpha / alpha) e^(alpha A) (e^(alpha B) − 1).

        Both terms vanish with the step, so a short step loses no digits.
        """
        odds = self._log_odds(log_z)[None]
        kept, new = libm.sigmoid(-odds), libm.sigmoid(odds)
        y_change = kept * u[0], kept * u[1]
        inverse = complex_reciprocal((1 + y_change[0], y_change[1]))
        log_ratio_change = complex_log1p(*complex_product((new * u[0], new * u[1]), inverse))
        alpha, weight = (
            x if x is None else jnp.broadcast_to(x, odds.shape) for x in (self.alpha, self.weight)
        )
        if alpha is None:
            return weight * log_ratio_change[0], weight * log_ratio_change[1]
        from_y = _expm1_of_multiple(alpha, complex_log1p(*y_change))
        from_ratio = complex_product(
            (1 + from_y[0], from_y[1]), _expm1_of_multiple(alpha, log_ratio_change)
        )
        value, mass = self.at(log_z)[None], self._power(log_z)[None] / alpha
        return value * from_y[0] + mass * from_ratio[0], value * from_y[1] + mass * from_ratio[1]

    def at_zero(self) -> tuple[Array, Array]:
        """The logarithms of the density next to 0, and of the atom at 0.

        Only a gamma innovation has an atom, rho^weight, and its density at 0 comes from the paths
        with one jump.
        """
        never = jnp.full_like(self.weight, -np.inf)
        if self.alpha is not None:
            return never, never
        stationary, log_atom = self.step >= LONGEST_STEP, -self.weight * self.step
        one_jump = log_atom + log(self.weight) + self.step + log1mexp(-self.step)
        of_gamma = jnp.where(
            self.weight < 1, np.inf, safe_log((self.weight == 1).astype(never.dtype))
        )
        return jnp.where(stationary, of_gamma, one_jump), jnp.where(stationary, never, log_atom)

    def _log_odds(self, log_z: Array) -> Array:
        """The log-ratio of the two terms of y = (1 − rho) + rho z."""
        return log1mexp(-self.step) + self.step - log_z

    def _power(self, log_z: Array) -> Array:
        """weight × z^alpha, in two factors, since the power alone may overflow."""
        assert self.alpha is not None
        half = exp(self.alpha * log_z / 2)
        return self.weight * half * half


def _expm1_of_multiple(factor: Array, z: Pair) -> Pair:
    """exp(factor × z) − 1, without cancellation near 0."""
    cos, sin = cos_and_sin(factor * z[1] / 2)
    growth, versine = expm1(factor * z[0]), 2 * sin * sin
    return growth * (1 - versine) - versine, (1 + growth) * 2 * sin * cos
