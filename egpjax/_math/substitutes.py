"""For each operation of JAX that is inexact on a TPU, a float32 function to take its place."""

import math
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .elementary import exp, expm1, log, log1p, power
from .polynomials import polynomial
from .stirling import HALF_LOG_TWO_PI, stirling_series


def _signed_power(x: Array, p: Array) -> Array:
    """With C's conventions for a negative base and for an infinite exponent."""
    largest, p = 2.0**100, p.astype(np.float32)
    # XLA takes |x| ≥ 0 for granted, and would lose a NaN.
    size = power(jnp.where(x < 0, -x, x), jnp.clip(p, -largest, largest))
    half = p * 0.5
    sign = jnp.where(half == jnp.round(half), 1, jnp.where(p == jnp.round(p), -1, np.nan))
    return jnp.where(x < 0, sign.astype(x.dtype), 1) * size


def _logistic(x: Array) -> Array:
    small = exp(jnp.where(x < 0, x, -x))
    return jnp.where(x < 0, small, 1) / (1 + small)


def _tanh(x: Array) -> Array:
    fall = expm1(2 * jnp.where(x < 0, x, -x))
    return jnp.where(x < 0, fall, -fall) / (2 + fall)


@cache
def _log_gamma_coefficients() -> list[float]:
    """Of log Γ(2 + f) / f = 1 − γ + Σ (ζ(k) − 1) (−f)^k / (k f), for k ≥ 2 (DLMF 5.7.3)."""
    orders, last = np.arange(2.0, 13), 1000
    zetas = (np.arange(2.0, last + 1)[:, None] ** -orders).sum(0)
    zetas += (last + 0.5) ** (1 - orders) / (orders - 1)
    return [1 - np.euler_gamma, *((-1) ** orders * zetas / orders).tolist()]


def _log_gamma(x: Array) -> Array:
    """For x > 0: by Stirling's series, or by Γ(x + 1) = x Γ(x) from next to 2."""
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


def _lgamma(x: Array) -> Array:
    """A negative x is reflected: |Γ(x) Γ(1 − x)| = π / |sin πx|."""
    value = _log_gamma(jnp.where(x < 0, 1 - x, x))
    fraction = jnp.where(x < 0, x - jnp.round(x), 0.5)
    reflected = log(math.pi / jnp.abs(jnp.sin(math.pi * fraction))) - value
    return jnp.where(jnp.isinf(x), np.inf, jnp.where(x < 0, reflected, value))


def _digamma(x: Array) -> Array:
    return jnp.where(x == np.inf, x, jax.jvp(_lgamma, (x,), (jnp.ones_like(x),))[1])


SUBSTITUTES: dict[str, Callable[..., Array]] = {
    "exp": exp,
    "exp2": lambda x: _signed_power(jnp.full_like(x, 2), x),
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "pow": _signed_power,
    "logistic": _logistic,
    "tanh": _tanh,
    "sinh": lambda x: (expm1(x) - expm1(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "lgamma": _lgamma,
    "digamma": _digamma,
}
