"""The law of the n-th record."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import pytree
from .._arrays.types import LogValues, Parameter
from .._loops.blocks import map_scalars
from .._math import libm
from .._math.elementary import exp, expm1, log, power
from .._shell.checked import POSITIVE, CheckedLaw
from .._shell.law import Evaluator
from .._shell.ranked import RANK
from ..random._gamma import draw_gamma
from ..random._loops import draw_array
from ..special._elementwise import map_elements
from ..special._regularized import gamma_tails
from ..special._regularized_inverse import gamma_quantile, rough_log_quantile
from ._moments import mean_and_variance

DOMAINS = dict.fromkeys(("shape", "rate"), POSITIVE._replace(pointwise=True))

LOG_NEGLIGIBLE = -40
"""Below this log p, 1 + p is 1 and −log(1 − p) is p even in float64, whose eps is e^(−36)."""


@pytree
class Record(CheckedLaw):
    """The law of the record of a given rank, from `GammaRecords.record`.

    The cumulative hazard H = −log sf of the gamma law turns it into a Gamma(rank) variable, so
    P(X ≤ x) = P(rank, H(x)), with P the regularised lower incomplete gamma function.

    >>> round(float(egp.records.GammaRecords(1.0).record(5).mean()), 3)
    5.0
    """

    shape: Parameter
    rate: Parameter
    rank: Parameter
    _domains: ClassVar = DOMAINS | {"rank": RANK}

    def _parameters(self) -> tuple[Array, ...]:
        law = self._nan_where_invalid()
        return law.shape, law.rate, law.rank

    def _evaluator(self) -> Evaluator:
        return lambda x: map_elements(_evaluate, *self._parameters(), x)

    def _quantile_guess(self, log_cdf: Array, log_sf: Array) -> Array:
        return map_elements(_guess, *self._parameters(), log_cdf, log_sf)

    def _moment(self, order: int) -> Array:
        shape, rate, rank = self._parameters()
        moment = map_scalars(mean_and_variance, shape, rank)[order - 1]
        return jnp.divide(*jnp.broadcast_arrays(moment, power(rate, order)))

    def _mean(self) -> Array:
        return self._moment(1)

    def _var(self) -> Array:
        return self._moment(2)

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        shape, rate, rank = self._parameters()
        full = sample_shape + np.broadcast_shapes(shape.shape, rate.shape, rank.shape)
        values = gamma_quantile(shape, -draw_array(draw_gamma, key, full, rank), upper=True)[0]
        return values / jnp.broadcast_to(rate, full)


def _evaluate(shape: Array, rate: Array, rank: Array, x: Array) -> LogValues:
    """The log-density and log-tails at x, from P(X ≤ x) = P(Γₖ ≤ H(x)) with H = −log sf."""
    zero, beyond = (x == 0) & ~jnp.isnan(shape + rate + rank), rate * x == np.inf
    x = jnp.where(zero | beyond, 1, x)
    parent = gamma_tails(shape, rate * x, log(rate) + log(x))
    # Far to the left the cumulative hazard is the cdf, and only its logarithm is left.
    far_left = parent.lower < LOG_NEGLIGIBLE
    log_hazard = jnp.where(far_left, parent.lower, log(jnp.where(far_left, 1, -parent.upper)))
    tails = gamma_tails(rank, -parent.upper, log_hazard)
    # The density of H, times the hazard rate, which is the reciprocal of x times the upper ratio.
    log_pdf = tails.kernel - log_hazard - parent.upper_ratio - log(x)
    at_zero = _log_pdf_at_zero(*lax.stop_gradient((shape, rate, rank)))
    return LogValues(
        jnp.where(zero, at_zero, jnp.where(beyond, -np.inf, log_pdf)),
        jnp.where(zero, -np.inf, jnp.where(beyond, 0, tails.lower)),
        jnp.where(zero, 0, jnp.where(beyond, -np.inf, tails.upper)),
    )


def _log_pdf_at_zero(shape: Array, rate: Array, rank: Array) -> Array:
    """The cdf starts as ((rate x)^shape / Γ(1 + shape))^rank / rank!."""
    power = shape * rank
    linear = log(rate) - rank * libm.lgamma(1 + shape) - libm.lgamma(1 + rank)
    return jnp.where(power == 1, linear, jnp.where(power < 1, np.inf, -np.inf))


def _guess(shape: Array, rate: Array, rank: Array, log_cdf: Array, log_sf: Array) -> Array:
    """A start for the log-quantile: a rough quantile of Γₖ, mapped through a rough inverse of H."""
    log_hazard = rough_log_quantile(rank, log_cdf, log_sf)
    hazard = exp(log_hazard)
    lower = jnp.where(log_hazard < -20, log_hazard, log(-expm1(-hazard)))
    return rough_log_quantile(shape, lower, -hazard) - log(rate)
