"""The logarithm, the exponential and their relatives, from sums and products alone.

They are right to a few ulps on any device, and XLA vectorises them.
"""

import math
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .exponents import SQRT_HALF, split_exponent, split_normal, two_to_the
from .polynomials import by_precision, economize, polynomial

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# B_2k / (2k (2k - 1)), the coefficients of Stirling's series.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
# Few enough bits that its product with any exponent of a float32 is exact (Cody and Waite, 1980).
_LEADING_LOG_TWO = 355 / 512


@cache
def _log_coefficients(terms: int) -> list[float]:
    series = [(-1) ** (k + 1) / (k + 2) for k in range(44)]
    return economize(series, SQRT_HALF - 1, 2 * SQRT_HALF - 1, terms)


def log1pmx_near_zero(f: Array) -> Array:
    """log(1 + f) − f for 1 + f in [√½, √2]. A division would split XLA's loop in two."""
    return f * f * polynomial(f, _log_coefficients(by_precision(f.dtype, 9, 21)))


def with_log_limits(x: Array, value: Array) -> Array:
    return jnp.where(x > 0, jnp.where(x < np.inf, value, x), jnp.where(x == 0, -np.inf, np.nan))


def reduce_one_plus(x: Array) -> tuple[Array, Array, Array]:
    """`split_exponent` of 1 + x that keeps all the digits of a small x."""
    exponent, fraction = split_normal(1 + x)
    near = exponent == 0
    return exponent, jnp.where(near, x, fraction), near


def log_of_parts(exponent: Array, fraction: Array) -> Array:
    """The logarithm of the number that `split_exponent` gave these for."""
    return exponent * math.log(2) + (fraction + log1pmx_near_zero(fraction))


@jax.custom_jvp
def log(x: Array) -> Array:
    return with_log_limits(x, log_of_parts(*split_exponent(x)))


log.defjvps(lambda dx, _, x: dx / x)


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    exponent, fraction, _ = reduce_one_plus(x)
    value = log_of_parts(exponent, fraction)
    return with_log_limits(1 + x, value)


log1p.defjvps(lambda dx, _, x: dx / (1 + x))


def _expm1_near_zero(x: Array) -> Array:
    """For a float32 with |x| ≤ ½."""
    return x + x * x * polynomial(x, [1 / math.factorial(k + 2) for k in range(7)])


def _times_two_to_the(x: Array, whole: Array) -> Array:
    """In two steps, since the factor alone may leave the floats."""
    half = jnp.floor(whole * 0.5)
    return x * two_to_the(half) * two_to_the(whole - half)


def exp(x: Array) -> Array:
    """Of a float32, as 2^k exp(r) with |r| ≤ ½ log 2."""
    x = jnp.clip(x, -128, 128)
    whole = jnp.round(x * (1 / math.log(2)))
    rest = (x - whole * _LEADING_LOG_TWO) - whole * (math.log(2) - _LEADING_LOG_TWO)
    return _times_two_to_the(1 + _expm1_near_zero(rest), whole)


def expm1(x: Array) -> Array:
    """Of a float32."""
    return jnp.where(jnp.abs(x) < 0.5, _expm1_near_zero(x), exp(x) - 1)


def power(x: Array, p: Array, exp: Callable[[Array], Array] = exp) -> Array:
    """x^p for x ≥ 0. Unlike exp(p log x), its error does not grow with log x."""
    regular = (x > 0) & (x < np.inf)
    exponent, fraction = split_exponent(jnp.where(regular, x, 1))
    # The leading bits of p times the exponent of x is exact, and so is its whole part.
    leading = jnp.round(p * 1024) * (1 / 1024)
    whole = jnp.round(leading * exponent)
    rest = (leading * exponent - whole) + (p - leading) * exponent
    body = exp(rest * math.log(2) + p * (fraction + log1pmx_near_zero(fraction)))
    limit = jnp.where(p == 0, 1, jnp.where((x == 0) == (p > 0), 0, np.inf))
    value = _times_two_to_the(body, whole)
    return jnp.where(regular, value, jnp.where((x >= 0) & (p == p), limit, np.nan))


def stirling_series(inverse: Array) -> Array:
    """`stirling_error` at x = 1 / inverse, good to rounding for x ≥ 10."""
    return inverse * polynomial(inverse * inverse, _STIRLING)


@cache
def _log_gamma_coefficients() -> list[float]:
    """Of log Γ(2 + f) / f = 1 − γ + Σ (ζ(k) − 1) (−f)^k / (k f), for k ≥ 2 (DLMF 5.7.3)."""
    orders, last = np.arange(2.0, 13), 1000
    zetas = (np.arange(2.0, last + 1)[:, None] ** -orders).sum(0)
    zetas += (last + 0.5) ** (1 - orders) / (orders - 1)
    return [1 - np.euler_gamma, *((-1) ** orders * zetas / orders).tolist()]


def log_gamma(x: Array) -> Array:
    """Of a positive float32: by Stirling's series, or by Γ(x + 1) = x Γ(x) from next to 2."""
    large = x >= 3.5
    small, big = jnp.where(large, 2, x), jnp.where(large, x, 4)
    nearest = jnp.round(small)
    fraction = small - nearest
    below = jnp.where(nearest == 0, small * (1 + small), small)
    factor = jnp.where(nearest < 2, below, jnp.where(nearest == 2, 1, small - 1))
    steps = jnp.where(nearest < 2, -log(factor), log(factor))
    near = fraction * polynomial(fraction, _log_gamma_coefficients()) + steps
    far = (big - 0.5) * (log(big) - 1) + (HALF_LOG_TWO_PI - 0.5) + stirling_series(1 / big)
    return jnp.where(large, far, near)
