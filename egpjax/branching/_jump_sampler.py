"""Exact draws and Poisson sums of the jump τ = E^(1/α) S, with S stable and tilted by 1/x."""

import jax.numpy as jnp
from jax import Array

from .._math.elementary import exp, log1p, log_of_positive
from .._math.stirling import stirling_error
from ..random._loops import compound_sum, rejection
from ..random._poisson import draw_poisson
from ..random._stream import Stream, to_normal
from ..random._tempered_stable import propose_log_gamma_ratio
from ..random._zolotarev import envelope_area, propose_angle


def draw_jump(stream: Stream, alpha: Array) -> Array:
    """One τ in each lane."""
    return rejection(_propose, stream, alpha, valid=alpha > 0)


def draw_jump_sum(stream: Stream, alpha: Array, mean_count: Array) -> Array:
    """In each lane, the sum of a Poisson number of τ.

    The accepted ones among a Poisson number of candidates are again Poisson in number. So a
    rejected candidate counts as 0, and no term needs a loop of its own.
    """
    counts = draw_poisson(stream.fork(0), mean_count / _acceptance(alpha))
    return compound_sum(_candidate_or_zero, stream.fork(1), counts, alpha)


def _candidate_or_zero(stream: Stream, alpha: Array) -> Array:
    value, accepted = _propose(stream, alpha)
    return jnp.where(accepted, value, 0)


def _propose(stream: Stream, alpha: Array) -> tuple[Array, Array]:
    """One proposal for τ = E^(1/α) S, and whether it is accepted.

    The tilted stable variate is S = (A(V)/G)^((1−α)/α), where A is Zolotarev's function, G is
    Gamma(1/α) and the angle V has a density proportional to A^(1 − 1/α). V and G are proposed
    together and share one test against an exponential variate. Given acceptance, the surplus of
    that variate over the test's threshold is again exponential, and serves as E.
    """
    *for_angle, radial, angular, level = stream.uniforms(5, alpha.dtype)
    weight, zero = 1 / alpha, jnp.zeros_like(alpha)
    angle, allowance = propose_angle(alpha, weight, *for_angle)
    log_gamma, penalty = propose_log_gamma_ratio(weight, zero, to_normal(radial, angular), zero)
    surplus = allowance - log_of_positive(level) - penalty - weight * angle
    log_jump = weight * (log_of_positive(alpha * surplus) + angle)
    return exp(log_jump + (weight - 1) * (_log_rest(alpha) - log_gamma)), surplus > 0


def _acceptance(alpha: Array) -> Array:
    """The chance that `_propose` accepts: the product of two ratios of areas."""
    weight = 1 / alpha
    gamma = stirling_error(weight) + (weight - 0.5) * log1p(1 / (3 * weight - 1)) - 1 / 3
    return exp(gamma + (weight - 1) * _log_rest(alpha)) / envelope_area(alpha, weight)


def _log_rest(alpha: Array) -> Array:
    """log(1 − α), except at α = 1, where it is only ever multiplied by 0."""
    return log1p(-jnp.where(alpha == 1, 0, alpha))
