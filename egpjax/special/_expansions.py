"""Series and continued fractions of the incomplete gamma functions, each of fixed length.

Every loop carries a single array, which XLA vectorises, and can be differentiated to any order.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._loops.control import short_scan
from .._math.elementary import exp
from .._math.polynomials import by_precision, polynomial

SERIES_LIMIT = 1.25
"""Where the series give way to the continued fraction. Further out they would cancel."""


def interpolate(
    function: Callable[[np.ndarray], np.ndarray], lower: float, upper: float, terms: int
) -> list[float]:
    """The Chebyshev interpolant on [lower, upper], as powers of that range mapped to [−1, 1]."""
    nodes = np.polynomial.chebyshev.chebpts1(terms)
    values = function(lower + (upper - lower) * (nodes + 1) / 2)
    series = np.polynomial.chebyshev.chebfit(nodes, values, terms - 1)
    # The solver leaves several roundings, which differ between machines. One more fit removes them.
    residuals = values - np.polynomial.chebyshev.chebval(nodes, series)
    series += np.polynomial.chebyshev.chebfit(nodes, residuals, terms - 1)
    return np.polynomial.chebyshev.cheb2poly(series).tolist()


def box_cox(power: Array, log_x: Array) -> Array:
    """(x^power − 1) / power, which is log x at power 0."""
    exponent = power * log_x
    near = jnp.abs(exponent) < 0.5
    terms = [1 / math.factorial(k + 1) for k in range(by_precision(exponent.dtype, 8, 15))]
    series = log_x * polynomial(jnp.where(near, exponent, 0), terms)
    return jnp.where(near, series, (exp(exponent) - 1) / jnp.where(near, 1, power))


def _nest(step: Callable[[Array, Array], Array], start: Array, first: int, last: int) -> Array:
    """step(first, step(first + 1, … step(last, start)))."""
    orders = np.arange(last, first - 1, -1, dtype=start.dtype)
    return short_scan(lambda inner, k: (step(k, inner), None), start, orders, unroll=8)[0]


def continued_fraction(a: Array, x: Array) -> Array:
    """x^a e^(−x) / Γ(a, x), by Legendre's continued fraction, evaluated from a fixed depth upwards.

        x − a + 1 − 1 (1 − a) / (x − a + 3 − 2 (2 − a) / (x − a + 5 − …))

    It is accurate where x exceeds both a and `SERIES_LIMIT`, and for every x if a < −20.
    """
    depth = by_precision(x.dtype, 16, 56)
    gap = x - a + 1
    tail = _nest(
        lambda k, t: (k - a) * k / (gap + 2 * k - t), _fraction_tail(a, x, depth), 1, depth
    )
    return gap - tail


def _fraction_tail(a: Array, x: Array, depth: int) -> Array:
    """The fixed point of the step past `depth`, a better start than 0."""
    k = depth + 1
    half = (x - a) / 2 + k
    share = (k - a) / half * (k / half)
    return half * share / (1 + jnp.sqrt(jnp.maximum(1 - share, 1e-3)))


def lower_series(a: Array, x: Array) -> Array:
    """γ(a, x) a x^(−a) eˣ = Σ xⁿ / ((a + 1) … (a + n)): for x ≤ a ≤ 10, x < 0.3 a or a small x."""
    terms = by_precision(x.dtype, 24, 40)
    return _nest(lambda k, total: 1 + total * (x * (1 / (a + k))), jnp.ones_like(a + x), 1, terms)


def upper_series(a: Array, x: Array, log_x: Array) -> Array:
    """Γ(a, x) x^(−min(a, 0)), for a in [−1, 1] and x up to `SERIES_LIMIT`.

    It sums Γ(a, x) = Γ(a) − Σₖ (−1)ᵏ x^(a+k) / (k! (a + k)). The poles of Γ(a) at 0 and −1 cancel
    those of the terms k = 0 and 1, so each is paired with its term in a `box_cox`, which is smooth
    there. What is left of Γ(a) is a polynomial, `_regular_part`.
    """
    negative = a <= 0
    magnitude = jnp.where(negative, -a, a)
    power = exp(magnitude * log_x)
    last = by_precision(x.dtype, 9, 17)
    start = 1 / (a + (last + 1)) / (1 + x / (last + 3))
    rest = x * x / 2 * _nest(lambda k, t: 1 / (a + k) - x * (1 / (k + 1)) * t, start, 2, last)
    regular = polynomial(a, _regular_part(by_precision(x.dtype, 14, 30))) + box_cox(a + 1, log_x)
    return jnp.where(negative, power * regular - rest, regular - power * rest) - box_cox(
        magnitude, log_x
    )


@cache
def _regular_part(terms: int) -> list[float]:
    """Γ(a) − 1/a + 1/(a + 1) on [−1, 1], as Γ(a, 1) plus the other poles."""

    def exact(a: np.ndarray) -> np.ndarray:
        tail = np.zeros_like(a)
        for k in range(200, 0, -1):
            tail = k * (k - a) / (2 * k + 2 - a - tail)
        poles = sum((-1) ** k / math.factorial(k) / (a + k) for k in range(20, 1, -1))
        return math.exp(-1) / (2 - a - tail) + poles

    return interpolate(exact, -1, 1, terms)


def temme_series(a: Array, eta: Array) -> Array:
    """Γ*(a) Σ cₖ(η)/aᵏ in Temme's uniform expansion, for a ≥ 10 and |η| ≤ 1.

    The coefficients of the powers of η follow from a recurrence (Gil, Segura and Temme 2012).
    """
    series = _temme_coefficients(by_precision(eta.dtype, 14, 34))
    coefficients: list[Any] = [0.0, 0.0]
    for m in range(len(series) - 1, 0, -1):
        coefficients.insert(0, series[m] + (m + 1) * coefficients[1] * (1 / a))
    return polynomial(eta, coefficients[:-2])


@cache
def _temme_coefficients(terms: int) -> list[float]:
    """The powers of η/μ, where η²/2 = μ − log(1 + μ), so that μ μ′ = η (1 + μ)."""
    mu = [0.0, 1.0]
    for m in range(2, terms + 2):
        cross = sum(j * mu[j] * mu[m + 1 - j] for j in range(2, m))
        mu.append((mu[m - 1] - cross) / (m + 1))
    reciprocal = [1.0]
    for m in range(1, terms + 1):
        reciprocal.append(-sum(mu[j + 1] * reciprocal[m - j] for j in range(1, m + 1)))
    return reciprocal
