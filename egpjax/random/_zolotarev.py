"""Zolotarev's function, from which every positive stable variate is built.

With A(u) = (sin(αu)^α sin((1 − α)u)^(1−α) / sin u)^(1/(1−α)), the samplers need only the growth
D(u) = (1 − α) log(A(u)/A(0)). It is at least α(1 − α)u²/2, which gives them a normal envelope.
"""

import math

import jax.numpy as jnp
from jax import Array

from .._math.angles import sin_pi
from .._math.elementary import log1p
from .._math.polynomials import by_precision
from ._stream import to_normal


def growth(alpha: Array, x: Array, gap: Array) -> Array:
    """D(πx), given gap = 1 − x. It has relative accuracy at both ends of x and of alpha."""
    square = x * x
    scale = square * math.pi * jnp.where(x > 0, x / sin_pi(jnp.minimum(x, gap)), 0)

    def log_sinc_ratio(share: Array, rest: Array) -> Array:
        return log1p(rest * (1 + share) * scale * _sinc_fall(square, share * share * square))

    return alpha * log_sinc_ratio(alpha, 1 - alpha) + (1 - alpha) * log_sinc_ratio(1 - alpha, alpha)


def _sinc_fall(high: Array, low: Array) -> Array:
    """(h(low) − h(high)) / (high − low) for h(x²) = sin(πx)/(πx), with no subtraction."""
    terms = [
        -((-(math.pi**2)) ** k) / math.factorial(2 * k + 1)
        for k in range(by_precision(high.dtype, 9, 14), 0, -1)
    ]
    value = slope = jnp.full_like(high, terms[0])
    for term in terms[1:]:
        value = value * high + term
        slope = slope * low + value
    return slope


def propose_angle(
    alpha: Array, weight: Array, radial: Array, angular: Array
) -> tuple[Array, Array]:
    """A candidate u for the density exp(−weight D(u)) on (0, π), from two uniforms.

    Returns D(u) and minus the logarithm of the envelope at u, which is −inf beyond π.
    """
    narrow, precision = _envelope(alpha, weight)
    normal = jnp.abs(to_normal(radial, angular))
    x = jnp.where(narrow, normal / jnp.sqrt(precision), 1 - radial)
    gap = jnp.where(narrow, 1 - x, radial)
    allowance = jnp.where(narrow, jnp.where(gap > 0, normal * normal / 2, -jnp.inf), 0)
    return growth(alpha, x, gap), allowance


def envelope_area(alpha: Array, weight: Array) -> Array:
    """The integral over u/π of the envelope that `propose_angle` draws from."""
    narrow, precision = _envelope(alpha, weight)
    return jnp.where(narrow, jnp.sqrt(math.pi / 2 / precision), 1)


def _envelope(alpha: Array, weight: Array) -> tuple[Array, Array]:
    """Whether a half-normal in u/π is tighter than a constant, and its precision."""
    precision = weight * (alpha * (1 - alpha)) * math.pi**2
    return precision > math.pi / 2, precision
