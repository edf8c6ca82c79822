"""The jump law τ of the stable branching process, and its two transforms.

All three are gamma mixtures. Inverting (1 + s^α)^(−1/α) along its cut shows that the integrated
tail of τ is E/Y for a rate Y with an explicit law. Then τ is E/Y with that law weighted by Y, and
τ size-biased is G(2)/Y.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._arrays.trees import is_concrete, pytree
from .._arrays.types import LogValues, Numbers, Parameter
from .._math import libm
from .._math.elementary import (
    MAX_EXPONENT,
    exp,
    expm1,
    expm1mx,
    log,
    log1mexp,
    log1p,
    power,
    safe_log,
)
from .._math.log_mean import log_mean
from .._shell.checked import CheckedLaw
from .._shell.checks import is_nonnegative, require_nonnegative
from .._shell.law import Evaluator
from ..random._heavy_tailed import draw_linnik
from ..random._loops import draw_array
from ..random._no_gradient import refuse_gradient, refuse_gradient_at
from ._counts import INDEX
from ._jump_sampler import draw_jump
from ._stable_mass import log_shares, log_sin_pi


class _GammaMixture(CheckedLaw):
    """The law of a Gamma(`_shape`) variate divided by an independent rate Y.

    The law of Y is that of `_rate_and_density`, weighted by Y to the power `_weight`.
    """

    alpha: Parameter
    _domains: ClassVar = {"alpha": INDEX}
    _shape: ClassVar[int]
    _weight: ClassVar[int] = 0

    def laplace_transform(self, s: Numbers) -> Array:
        """E exp(−sX), for s ≥ 0."""
        require_nonnegative("s", s)
        return self._run(_laplace_transform, s)

    def sample(self, key: Array, sample_shape: Sequence[int] = ()) -> Array:
        """Exact draws, of shape `sample_shape`."""
        # Here alpha may still be concrete, so that the refusal can be an error.
        (law,) = self._cast()
        law = law._with({"alpha": refuse_gradient_at("alpha", 1, law.alpha)})
        return CheckedLaw.sample(law, key, sample_shape)

    def _transform(self, s: Array) -> Array:
        return exp(-self._linnik_shape() * log1p(power(s, self.alpha)))

    def _linnik_shape(self) -> Array:
        return 1 / self.alpha + (self._shape - 1)

    def _has_differentiable_draws(self) -> bool:
        return not (is_concrete(self.alpha) and np.any(np.equal(self.alpha, 1)))

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        return draw_array(draw_linnik, key, sample_shape, self.alpha, self._linnik_shape())

    def _mean(self) -> Array:
        return self._var()

    def _var(self) -> Array:
        alpha = self._nan_where_invalid().alpha
        return alpha * jnp.where(alpha == 1, self._shape, np.inf)

    def _quantile_guess(self, log_cdf: Array, log_sf: Array) -> Array:
        return jnp.zeros_like(log_cdf)

    def _log_pdf_at_zero(self) -> ArrayLike:
        return 0.0 if self._shape == 1 else -np.inf

    def _evaluator(self) -> Evaluator:
        """The density and both tails, each as the mean over Y of that of a gamma law with rate Y.

        The three integrals run over the logit of `_rate_and_density`, as one batch. The smaller
        tail is kept, and the other is its complement.
        """
        alpha = self._nan_where_invalid().alpha

        def evaluate(x: Array) -> LogValues:
            log_x = log(jnp.where(x == 0, 1, x))
            # The integrand dies away at least exponentially beyond 0 and the point where xy = 1.
            turn = lax.stop_gradient(-alpha * log_x)
            narrowing = lax.stop_gradient(jnp.where(alpha == 1, 1, alpha * (1 - alpha)))
            margin = 4 - math.log(jnp.finfo(x.dtype).eps) - log(narrowing)
            lower, width = jnp.minimum(turn, 0) - margin, jnp.abs(turn) + 2 * margin
            which = jnp.arange(3, dtype=x.dtype).reshape(3, *[1] * x.ndim)
            integrand = partial(_log_integrand, self._shape, self._weight)
            logs = log_mean(integrand, lower, width, alpha, log_x, which, pieces=16)
            pdf, cdf, sf = logs + log(width)[None]
            left = cdf < sf
            other = log1mexp(jnp.where(left, cdf, sf))
            values = pdf, jnp.where(left, cdf, other), jnp.where(left, other, sf)
            limits = (self._log_pdf_at_zero(), -np.inf, 0)
            zero = (x == 0) & (alpha > 0)
            return LogValues(*(jnp.where(zero, *pair) for pair in zip(limits, values, strict=True)))

        return evaluate


@pytree
class JumpLaw(_GammaMixture):
    """The law τ with Laplace transform 1 − s (1 + s^alpha)^(−1/alpha), for alpha in (0, 1].

    It is what one surviving family of a `StableCBI` has grown to, scaled to mean 1 (Slack 1968).
    A draw is E^(1/alpha) times a positive stable variate tilted by 1/x, and differentiating it
    raises. alpha = 1 gives the exponential law.

    >>> round(float(egp.branching.JumpLaw(0.5).laplace_transform(1.0)), 4)
    0.75
    """

    alpha: Parameter
    _shape: ClassVar = 1
    _weight: ClassVar = 1

    def size_biased(self) -> "SizeBiasedJump":
        """The law with density x f(x)."""
        return SizeBiasedJump(self.alpha)

    def integrated_tail(self) -> "IntegratedTailJump":
        """The law with density P(τ > x)."""
        return IntegratedTailJump(self.alpha)

    def _transform(self, s: Array) -> Array:
        large = s > 1
        far = -expm1(-log1p(power(jnp.where(large, s, 1), -self.alpha)) / self.alpha)
        return jnp.where(large, far, 1 - s * super()._transform(s))

    def _has_differentiable_draws(self) -> bool:
        return False

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        alpha = refuse_gradient("The sampler of the jump law", self._nan_where_invalid().alpha)
        return draw_array(draw_jump, key, sample_shape, alpha)

    def _mean(self) -> Array:
        return 1 + 0 * self._nan_where_invalid().alpha

    def _log_pdf_at_zero(self) -> Array:
        return jnp.where(self.alpha == 1, 0, np.inf)


@pytree
class SizeBiasedJump(_GammaMixture):
    """`JumpLaw` size-biased: the Linnik law with transform (1 + s^alpha)^(−1−1/alpha).

    >>> round(float(egp.branching.JumpLaw(0.5).size_biased().laplace_transform(1.0)), 4)
    0.125
    """

    alpha: Parameter
    _shape: ClassVar = 2


@pytree
class IntegratedTailJump(_GammaMixture):
    """The integrated tail of `JumpLaw`: the Linnik law with transform (1 + s^alpha)^(−1/alpha).

    >>> round(float(egp.branching.JumpLaw(0.5).integrated_tail().laplace_transform(1.0)), 4)
    0.25
    """

    alpha: Parameter
    _shape: ClassVar = 1


def _laplace_transform(law: _GammaMixture, s: Array) -> Array:
    return jnp.where(is_nonnegative(s), law._transform(s), np.nan)


def _log_integrand(
    shape: int, weight: int, logit: Array, alpha: Array, log_x: Array, which: Array
) -> Array:
    """The pdf, cdf or sf (`which` = 0, 1 or 2) of G(shape)/y, times the density of the logit."""
    log_y, log_density = _rate_and_density(logit, alpha)
    log_v = log_x + log_y
    v = exp(jnp.minimum(log_v, MAX_EXPONENT))
    # Outside the clipped range, the cdf is the first term of its series, or 1.
    middle = exp(log_v.clip(math.log(jnp.finfo(v.dtype).eps), 4))
    whole = expm1(middle) if shape == 1 else expm1mx(middle)
    cdf = log(whole) - middle + shape * jnp.where(v < middle, log_v - log(middle), 0)
    pdf = log_y + (shape - 1) * log_v - v
    sf = (shape - 1) * log1p(v) - v
    return jnp.where(which == 0, pdf, jnp.where(which == 1, cdf, sf)) + weight * log_y + log_density


def _rate_and_density(logit: Array, alpha: Array) -> tuple[Array, Array]:
    """log Y, and the log-density of the `logit` that parametrises it.

    With u the logistic function of `logit`, Y^α = sin(παu) / sin(πα(1 − u)).
    """
    share, rest = log_shares(logit)
    log_alpha, log_gap = log(alpha), safe_log(1 - alpha)
    rising = log_sin_pi(log_alpha + share, libm.logaddexp(log_gap, log_alpha + rest))
    falling = log_sin_pi(log_alpha + rest, libm.logaddexp(log_gap, log_alpha + share))
    modulus = falling - log_sin_pi(log_alpha, jnp.where(alpha == 1, -1, log_gap))
    log_density = (1 - alpha) / alpha * modulus + log_sin_pi(share, rest) - rising + share + rest
    return (rising - falling) / alpha, log_density
