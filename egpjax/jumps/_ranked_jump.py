"""The law of the k-th largest jump."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import pytree
from .._arrays.types import LogValues, Parameter
from .._loops.blocks import map_scalars
from .._math.elementary import exp, log
from .._shell.checked import CheckedLaw
from .._shell.law import Evaluator
from .._shell.ranked import RANK
from ..random._gamma import draw_log_gamma
from ..random._loops import draw_array
from ..special._elementwise import map_elements
from ..special._regularized import gamma_tails
from ..special._regularized_inverse import rough_log_quantile
from ._levy import ALPHA, SIGMA, log_jump, log_tail
from ._moments import mean_and_variance


@pytree
class RankedJump(CheckedLaw):
    """The law of the jump of a given rank, from `GeneralizedGamma.jump`.

    It is at most x when fewer than `rank` jumps exceed x, so P(J ≤ x) = Q(rank, α Γ(−σ, x)), with
    Q the regularised upper incomplete gamma function. The moments are found by quadrature.

    >>> round(float(egp.jumps.GeneralizedGamma(1.0).jump(1).mean()), 4)
    0.6243
    """

    alpha: Parameter
    sigma: Parameter
    rank: Parameter
    _domains: ClassVar = {"alpha": ALPHA, "sigma": SIGMA, "rank": RANK}

    def _parameters(self) -> tuple[Array, Array, Array]:
        law = self._nan_where_invalid()
        return law.alpha, law.sigma, law.rank

    def _evaluator(self) -> Evaluator:
        return lambda x: map_elements(_evaluate, *self._parameters(), x)

    def _quantile_guess(self, log_cdf: Array, log_sf: Array) -> Array:
        alpha, sigma, rank = self._parameters()
        return log_jump(alpha, sigma, map_elements(rough_log_quantile, rank, log_sf, log_cdf))

    def _mean(self) -> Array:
        return map_scalars(mean_and_variance, *self._parameters())[0]

    def _var(self) -> Array:
        return map_scalars(mean_and_variance, *self._parameters())[1]

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        alpha, sigma, rank = self._parameters()
        shape = sample_shape + np.broadcast_shapes(alpha.shape, sigma.shape, rank.shape)
        return exp(log_jump(alpha, sigma, draw_array(draw_log_gamma, key, shape, rank)))


def _evaluate(alpha: Array, sigma: Array, rank: Array, x: Array) -> LogValues:
    """The log-density and log-tails at x, from P(J ≤ x) = P(Γₖ ≥ N(x)) = Q(k, N(x))."""
    log_x = log(jnp.where(x == 0, 1, x))
    log_count, slope = log_tail(alpha, sigma, log_x)
    # At 0, and wherever the mean count overflows, some jump of this rank is sure to be larger.
    sure = ((x == 0) | (exp(log_count) == np.inf)) & ~jnp.isnan(log_count + rank)
    log_count = jnp.where(sure, 0, log_count)
    tails = gamma_tails(rank, exp(log_count), log_count)
    return LogValues(
        jnp.where(sure, _log_pdf_at_zero(alpha, sigma, rank), tails.kernel + log(slope) - log_x),
        jnp.where(sure, -np.inf, tails.upper),
        jnp.where(sure, 0, tails.lower),
    )


def _log_pdf_at_zero(alpha: Array, sigma: Array, rank: Array) -> Array:
    """For σ = 0 the density goes as α e^(αγ) x^(α−1) (−α log x)^(rank−1); otherwise it vanishes."""
    finite = jnp.where((alpha == 1) & (rank == 1), np.euler_gamma, np.inf)
    return jnp.where((sigma > 0) | (alpha > 1), -np.inf, finite).astype(alpha.dtype)
