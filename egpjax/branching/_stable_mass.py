"""The discrete stable probabilities, by Cauchy's formula along the path of steepest descent.

The mass at k is the integral of exp(−d (1 − s)^α) s^(−k−1) / 2πi round 0. Let the triangle 0, 1, s
have angles θ, φ and ψ. Where d |1 − s|^α sin αφ = kθ the integrand is real, and the mass is
∫ exp(−d |1 − s|^α cos αφ) |s|^(−k) dθ / π over (0, π). Nothing in it cancels, at any k or d.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._math import libm
from .._math.angles import sin_pi
from .._math.elementary import exp, log, log1p, safe_log
from .._math.log_mean import log_mean
from .._math.roots import find_root
from ..random._poisson import _log_mass
from ..special._elementwise import map_elements
from ..special._regularized import gamma_tails

# The upper end of the integrals, in the logit of θ/π. It is empirical: the integrand dies away as θ
# nears π, and a higher end would spend nodes there.
_HIGHEST_LOGIT = 6


def log_discrete_stable_mass(alpha: Array, d: Array, k: Array) -> Array:
    """log P(N = k), for d > 0 and k ≥ 1."""
    poisson = alpha == 1
    index = jnp.where(poisson, 0.5, alpha)
    lower = _lowest_logit(index, d, k)
    width = jnp.where(poisson, 0, _HIGHEST_LOGIT - lower)
    mass = log_mean(_log_integrand, lower, width, index, d, k, pieces=8) + log(
        _HIGHEST_LOGIT - lower
    )
    return jnp.where(poisson, _log_mass(k, k - d, d), mass)


def discrete_stable_cdf(alpha: Array, d: Array, k: Array) -> Array:
    """P(N ≤ k), for d > 0 and k ≥ 1.

    Its integrand has 1/(1 − s) more, which turns dθ into −dψ. By parts, that is the integral of
    1 − ψ/π against the fall of the mass's integrand, so again nothing cancels.
    """
    poisson = alpha == 1
    index = jnp.where(poisson, 0.5, alpha)
    lower = _lowest_logit(index, d, k)
    width = jnp.where(poisson, 0, _HIGHEST_LOGIT - lower)
    mean = log_mean(_log_cdf_integrand, lower, width, index, d, k, pieces=8)
    order, rate = jnp.broadcast_arrays(k + 1, d)
    of_poisson = map_elements(lambda a, x: gamma_tails(a, x, log(x)).upper, order, rate)
    return exp(jnp.where(poisson, of_poisson, mean + log(_HIGHEST_LOGIT - lower)))


def _lowest_logit(alpha: Array, d: Array, k: Array) -> Array:
    """The integrand falls in θ, and is flat below the scale of the tail d (1 − α) k^(−1−α)."""
    flat = log(jnp.minimum(d, 1) * alpha * (1 - alpha)) - (1 + alpha) * log(k)
    return lax.stop_gradient(flat) - (4 - math.log(jnp.finfo(k.dtype).eps))


def log_sin_pi(log_x: Array, log_rest: Array) -> Array:
    """log sin(πx), given the logarithms of x and of 1 − x."""
    smaller = jnp.where(log_x < log_rest, log_x, log_rest)
    x = exp(jnp.maximum(smaller, -25))
    return smaller + log(sin_pi(x) / x)


def log_shares(logit: Array) -> tuple[Array, Array]:
    """The logarithms of the two parts of 1 that have this log-ratio."""
    return libm.log_sigmoid(logit), libm.log_sigmoid(-logit)


class _Triangle(NamedTuple):
    """The logarithms of the sides |s| and |1 − s|, and of the angle φ/π and its complement."""

    radius: Array
    distance: Array
    phi: Array
    rest: Array


def _triangle(theta: Array, remainder: Array, split: Array) -> _Triangle:
    """The triangle 0, 1, s, from log(θ/π), log(1 − θ/π) and log(φ/ψ), by the law of sines."""
    phi, psi = (remainder + share for share in log_shares(split))
    rest = libm.logaddexp(theta, psi)
    sin_psi = log_sin_pi(psi, libm.logaddexp(theta, phi))
    distance = log_sin_pi(theta, remainder) - sin_psi
    return _Triangle(log_sin_pi(phi, rest) - sin_psi, distance, phi, rest)


def _log_integrand(logit: Array, alpha: Array, d: Array, k: Array) -> Array:
    """The logarithm of the mass's integrand, with the Jacobian of the logit of θ/π."""
    theta, remainder = log_shares(logit)
    return theta + remainder + _along_path(logit, alpha, d, k)[0]


def _log_cdf_integrand(logit: Array, alpha: Array, d: Array, k: Array) -> Array:
    path = partial(_along_path, alpha=alpha, d=d, k=k)
    (height, log_angle), (fall, _) = jax.jvp(path, (logit,), (-jnp.ones_like(logit),))
    return height + log_angle + safe_log(fall)


def _along_path(logit: Array, alpha: Array, d: Array, k: Array) -> tuple[Array, Array]:
    """The logarithms of the mass's integrand and of 1 − ψ/π, at the point of the path with this θ.

    `logit` is that of θ/π. A root search splits the remaining angle π − θ between φ and ψ so that
    d |1 − s|^α sin αφ = kθ. The sides of the triangle then follow from the law of sines.
    """
    theta, remainder = log_shares(logit)
    log_alpha = log(alpha)

    def phase(split: Array) -> Array:
        sides = _triangle(theta, remainder, split)
        rest = libm.logaddexp(log1p(-alpha), log_alpha + sides.rest)
        height = alpha * sides.distance + log_sin_pi(log_alpha + sides.phi, rest)
        return height + (log(d) - log(k) - math.log(math.pi)) - theta

    sides = _triangle(theta, remainder, find_root(phase, lax.stop_gradient(-logit)))
    phi = exp(sides.phi)
    # The law of cosines keeps the digits of log |s| when s is near 1.
    near = sides.distance < -1
    distance = exp(jnp.where(near, sides.distance, -1))
    cosine_law = log1p(distance * (distance - 2 * sin_pi(0.5 - phi))) / 2
    exponent = d * exp(jnp.minimum(alpha * sides.distance, 60)) * sin_pi(0.5 - alpha * phi)
    height = -exponent - k * jnp.where(near, cosine_law, sides.radius)
    return height, libm.logaddexp(theta, sides.phi)
