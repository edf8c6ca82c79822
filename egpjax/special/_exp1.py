"""The exponential integral E₁ and its inverse, with a fixed operation count.

Below `_SPLIT`, E₁(x) = Ein(x) − log x − γ with Ein a power series. Above it,
E₁(x) = e^(−x) / (x + d(x)), where the offset d lies in (½, 1) and is a polynomial in 1/(1 + √x).
"""

import math
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import as_floats
from .._arrays.types import Numbers
from .._loops.compiling import compiled
from .._math.elementary import exp, log, log_of_positive
from .._math.polynomials import by_precision, polynomial
from .._shell.checks import require
from ._expansions import interpolate

# Up to here log x + γ is negative, so the series' two parts do not cancel.
_SPLIT = 0.5
_OFFSET_RANGE = 1 / (1 + math.sqrt(0.98 * _SPLIT))
_EIN = [(-1) ** k / ((k + 1) * math.factorial(k + 1)) for k in range(20)]
_EXP1_AT_SPLIT = _SPLIT * float(np.polyval(_EIN[::-1], _SPLIT)) - math.log(_SPLIT) - np.euler_gamma
_EXP_MINUS_EULER = math.exp(-np.euler_gamma)
_GROWTH_RANGE = math.exp(-_EXP1_AT_SPLIT)


def exp1(x: Numbers) -> Array:
    """The exponential integral E₁(x) = ∫ₓ^∞ e^(−w)/w dw, elementwise for x in [0, ∞].

    >>> round(float(egp.special.exp1(1.0)), 5)
    0.21938
    """
    return _apply(_exp1, "x", x)


def log_exp1(x: Numbers) -> Array:
    """log E₁(x), which stays finite where `exp1` underflows.

    >>> round(float(egp.special.log_exp1(1000.0)), 2)
    -1006.91
    """
    return _apply(_log_exp1, "x", x)


def exp1_inverse(y: Numbers, *, log_x: bool = False) -> Array:
    """The x with E₁(x) = y, elementwise for y in [0, ∞].

    For a large y, x is about e^(−γ−y) and underflows: with `log_x` the result is log x.

    >>> round(float(egp.special.exp1_inverse(1000.0, log_x=True)), 2)
    -1000.58
    """
    return _apply(_log_inverse if log_x else _inverse, "y", y)


def _apply(function: Callable[[Array], Array], name: str, value: Numbers) -> Array:
    (cast,) = as_floats(value)
    require(name, cast, lambda x: x >= 0, "at least 0")
    return _compiled(function, cast)


@compiled("function")
def _compiled(function: Callable[[Array], Array], x: Array) -> Array:
    return function(x)


def ein(x: Array) -> Array:
    """Ein(x) = E₁(x) + log x + γ, which rises from 0 at x = 0."""
    far = x > _SPLIT
    large = jnp.where(far, x, 1)
    direct = _exp1(large) + log(large) + np.euler_gamma
    return jnp.where(far, direct, _ein_series(jnp.where(far, 0, x)))


def _ein_series(x: Array) -> Array:
    return x * polynomial(x, _EIN[: by_precision(x.dtype, 7, 14)])


def _exp1_series(x: Array) -> Array:
    return _ein_series(x) - (log(x) + np.euler_gamma)


def _offset(x: Array) -> Array:
    """d(x) = e^(−x)/E₁(x) − x, for x above `_SPLIT`."""
    centred = (2 / _OFFSET_RANGE) / (1 + jnp.sqrt(x)) - 1
    return polynomial(centred, _offset_coefficients(by_precision(x.dtype, 12, 30)))


@jax.custom_jvp
def _exp1(x: Array) -> Array:
    return jnp.where(x > _SPLIT, exp(-x) / (x + _offset(x)), _exp1_series(x))


@jax.custom_jvp
def _log_exp1(x: Array) -> Array:
    far = x > _SPLIT
    logarithm = log(jnp.where(far, x + _offset(x), _exp1_series(x)))
    return jnp.where(far, -x - logarithm, logarithm)


@jax.custom_jvp
def _inverse(y: Array) -> Array:
    decay = exp(-y)
    near = decay * _growth(decay)
    return jnp.where(y > _EXP1_AT_SPLIT, near, _far_inverse(y))


@jax.custom_jvp
def _log_inverse(y: Array) -> Array:
    near = y > _EXP1_AT_SPLIT
    return log(jnp.where(near, _growth(exp(-y)), _far_inverse(y))) - jnp.where(near, y, 0)


def _hazard(x: Array) -> Array:
    """−d log E₁ / dx, without forming the ratio of two numbers that underflow."""
    far = x > _SPLIT
    large, small = jnp.where(far, x, 1), jnp.where(far, _SPLIT, x)
    return jnp.where(far, 1 + _offset(large) / large, exp(-small) / (small * _exp1(small)))


def _log_inverse_slope(x: Array, y: Array) -> Array:
    """d log x / dy = −eˣ, taken from y where rounding in a large x would be magnified."""
    far = x > _SPLIT
    large = jnp.where(far, x, 1)
    scaled = jnp.where(far, y, 1) * (large + _offset(large))
    return -jnp.where(far, 1 / scaled, exp(jnp.where(far, 0, x)))


_exp1.defjvps(lambda dx, _, x: -dx * (exp(-x) / x))
_log_exp1.defjvps(lambda dx, _, x: -dx * _hazard(x))
_inverse.defjvps(lambda dy, x, y: dy * (x * _log_inverse_slope(x, y)))
_log_inverse.defjvps(lambda dy, u, y: dy * _log_inverse_slope(exp(u), y))


def _growth(decay: Array) -> Array:
    """x eʸ as a polynomial in e^(−y), for x below the split."""
    centred = decay * (2 / _GROWTH_RANGE) - 1
    return polynomial(centred, _growth_coefficients(by_precision(decay.dtype, 11, 24)))


def _far_inverse(y: Array) -> Array:
    """The x above `_SPLIT` with E₁(x) = y, by a fixed number of Halley steps.

    The equation is x + log(x + d(x)) = −log y. The start is its asymptotic solution, with empirical
    constants that correct it near the split.
    """
    target = -log(y)
    x = target - log_of_positive(target + 0.8)
    x = x + 0.25 / (target + 0.45)  # Mends the asymptotic guess near the split.
    for _ in range(by_precision(y.dtype, 2, 3)):
        offset = _offset(x)
        excess = (x - target) + log_of_positive(x + offset)
        x = x - excess * x / ((x + offset) + 0.5 * excess * (1 - offset))
    return jnp.where(target == np.inf, np.inf, x)


@cache
def _offset_coefficients(terms: int) -> list[float]:
    """The polynomial for d, fitted to the continued fraction 1/(1 + 1/(x + 2/(1 + 2/(x + …))))."""

    def by_continued_fraction(t: np.ndarray) -> np.ndarray:
        x, offset = (1 / t - 1) ** 2, np.zeros_like(t)
        for k in range(300, 0, -1):
            offset = k / (1 + k / (x + offset))
        return offset

    return interpolate(by_continued_fraction, 0, _OFFSET_RANGE, terms)


@cache
def _growth_coefficients(terms: int) -> list[float]:
    """The polynomial for g = x eʸ, fitted to the fixed point of g = exp(Ein(g e^(−y)) − γ)."""

    def by_fixed_point(decay: np.ndarray) -> np.ndarray:
        growth = np.zeros_like(decay)
        for _ in range(60):
            x = decay * growth
            growth = _EXP_MINUS_EULER * np.exp(x * np.polyval(_EIN[::-1], x))
        return growth

    return interpolate(by_fixed_point, 0, _GROWTH_RANGE, terms)
