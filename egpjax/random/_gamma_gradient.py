"""How a gamma draw moves with its shape at a fixed quantile (Figurnov et al. 2018)."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._loops.control import short_scan
from .._math import libm
from .._math.elementary import exp, expm1mx, log, log1p
from .._math.polynomials import by_precision, polynomial
from .._math.quadrature import gauss_legendre

_SERIES_LIMIT = 3.0


def log_gamma_slope(a: Array, log_x: Array) -> Array:
    """d log x / da = −(∂F/∂a) / (x f), with a fixed operation count at every shape."""
    a, log_x = jnp.broadcast_arrays(a, log_x)
    small = log_x < log(_SERIES_LIMIT).astype(a.dtype)
    series = _by_series(a, jnp.where(small, log_x, 0))
    return jnp.where(small, series, _by_quadrature(a, jnp.where(small, 2, log_x)))


def _by_series(a: Array, log_x: Array) -> Array:
    """The derivative of F = x^a e^(−x) Σ xⁿ / Γ(a + n + 1), term by term."""
    x = exp(log_x)

    def add(n: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        term, gap, total = carry
        inverse = 1 / (a + n.astype(a.dtype))
        term, gap = term * x * inverse, gap + inverse
        return term, gap, total + term * gap

    gap = libm.digamma(a + 1) - log_x
    orders = jnp.arange(1, by_precision(a.dtype, 18, 28))
    start = 1 / a, gap, gap / a
    return short_scan(lambda c, n: (add(n, c), None), start, orders)[0][2]


def _by_quadrature(a: Array, log_x: Array) -> Array:
    """∫ |t − ψ(a)| f(t)/f(log x) dt over the tail beyond log x, f being the density of log G."""
    x = exp(log_x)
    side = jnp.where(x >= a, 1, -1).astype(a.dtype)
    drift = side * (x - a)
    depth = by_precision(a.dtype, 20, 38)
    # Where drift r + x (e^(±r) − 1 ∓ r) has passed `depth`, from bounds on the second term.
    gaussian = 2 * depth / (drift + jnp.hypot(drift, jnp.sqrt(x) * math.sqrt(2 * depth)))
    right = jnp.minimum(gaussian, log1p((depth + a * gaussian) / x))
    length = lax.stop_gradient(jnp.where(side > 0, right, gaussian * (1 + gaussian / 3)))
    near = x > a / 2
    log_ratio = jnp.where(near, log1p(jnp.where(near, x - a, 0) / a), log(x / a))
    offset = side * (log_ratio + _log_minus_digamma(a))

    def add(total: Array, rule: Any) -> tuple[Array, None]:
        r = length * rule[0]
        return total + rule[1] * (offset + r) * exp(-drift * r - x * expm1mx(side * r)), None

    rule = gauss_legendre(by_precision(a.dtype, 20, 40), a.dtype)
    return length * short_scan(add, jnp.zeros_like(a), rule)[0]


def _log_minus_digamma(a: Array) -> Array:
    large = a > 20
    inverse = 1 / jnp.where(large, a, 20)
    tail = polynomial(inverse**2, (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132))
    return jnp.where(large, inverse * (0.5 + inverse * tail), log(a) - libm.digamma(a))
