"""Moments of the ranked jumps Jₖ = N⁻¹(Γₖ), as integrals over the Poisson arrivals Γₖ.

In t = log(Γₖ/k) every integrand is log-concave, so `adaptive_grids` finds it wherever the
parameters put it.
"""

import jax.numpy as jnp
from jax import Array

from .._math import libm
from .._math.arrivals import adaptive_grids, log_density
from .._math.elementary import exp, log
from .._math.polynomials import by_precision
from ._levy import log_jump

# Where E J² is less than this many times (E J)², their difference would lose about two digits or
# more, and the variance is summed about the mean instead.
_NARROW_RATIO = 1.02


def mean_and_variance(alpha: Array, sigma: Array, rank: Array) -> tuple[Array, Array]:
    """The mean and variance of the jump of this rank, for scalar arguments.

    Both come from E Jₖᵖ = E N⁻¹(Γₖ)ᵖ, on one grid that covers the integrands for p = 1 and 2.
    """

    def logs(t: Array) -> tuple[Array, Array]:
        return log_density(rank, t), log_jump(alpha, sigma, log(rank) + t)

    def integrands(t: Array) -> Array:
        density, jump = logs(t)
        first, second = density + jump, density + 2 * jump
        return jnp.maximum(first - first.max(), second - second.max())

    (t,), log_cell = adaptive_grids(integrands, [rank], by_precision(rank.dtype, 128, 256))
    density, jump = logs(t)
    mean, square = (exp(libm.logsumexp(density + p * jump) + log_cell) for p in (1, 2))
    # For a narrow law the difference would cancel, but then the grid covers the density too.
    weights = libm.softmax(density)
    centred = jnp.sum(weights * (exp(jump) - jnp.sum(weights * exp(jump))) ** 2)
    return mean, jnp.where(square < _NARROW_RATIO * mean**2, centred, square - mean**2)


def product_moment(alpha: Array, sigma: Array, first: Array, second: Array) -> Array:
    """E[J_m J_n] for scalar arguments, as a double integral.

    For m ≤ n, Γₙ is Γₘ plus an independent arrival of rank n − m, the gap. The integral is over Γₘ
    and that gap.
    """
    rank, gap = jnp.minimum(first, second), jnp.abs(first - second)
    # Equal ranks have no gap: any density, which integrates to 1, may stand in for it.
    stand_in = jnp.maximum(gap, 1)

    def integrand(t: Array, s: Array) -> Array:
        earlier = log(rank) + t
        later = libm.logaddexp(earlier[:, None], (log(gap) + s)[None])
        jumps = log_jump(alpha, sigma, jnp.concatenate([earlier[:, None], later], axis=1))
        densities = log_density(rank, t)[:, None] + log_density(stand_in, s)[None]
        return densities + jumps[:, :1] + jumps[:, 1:]

    grids, log_cell = adaptive_grids(integrand, [rank, stand_in], by_precision(rank.dtype, 64, 160))
    return exp(libm.logsumexp(integrand(*grids)) + log_cell)
