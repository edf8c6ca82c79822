"""Sines, angles and complex numbers, in real arithmetic that XLA vectorises on a CPU."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.types import Pair
from .._loops.blocks import stored
from .elementary import log_of_parts, reduce_one_plus
from .polynomials import by_precision, polynomial

_TAN_EIGHTH = math.tan(math.pi / 8)


def sin_pi(x: Array) -> Array:
    """sin(πx) for x in [−1, 1], with relative accuracy at the zeros."""
    folded = jnp.where(x > 0.5, 1 - x, jnp.where(x < -0.5, -1 - x, x))
    terms = [
        (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1)
        for k in range(by_precision(x.dtype, 7, 11))
    ]
    return folded * polynomial(folded * folded, terms)


@jax.custom_jvp
@jax.jit
def cos_and_sin(angle: Array) -> tuple[Array, Array]:
    turns = angle * (0.5 / math.pi)
    half_turns = 2 * (turns - jnp.round(turns))
    return sin_pi(0.5 - jnp.abs(half_turns)), sin_pi(half_turns)


@cos_and_sin.defjvp
def _cos_and_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    cos, sin = map(stored, cos_and_sin(*primals))
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


@cache
def _arctangent_coefficients(terms: int) -> list[float]:
    """Of atan(t) / t in t², from atan t = 2 Σ (−1)^k tan(π/8)^n T_n(t) / n, with n = 2k + 1."""
    series = [n % 2 and 2 * (-1) ** (n // 2) * _TAN_EIGHTH**n / n for n in range(2 * terms)]
    return np.polynomial.chebyshev.cheb2poly(series)[1::2].tolist()


def _upper_angle(y: Array, x: Array) -> Array:
    """atan2(y, x) for y ≥ 0, with one division."""
    across = jnp.abs(x)
    tangent = jnp.minimum(y, across) / jnp.maximum(y, across)
    series = polynomial(tangent * tangent, _arctangent_coefficients(by_precision(y.dtype, 9, 20)))
    angle = jnp.where(y > across, math.pi / 2 - tangent * series, tangent * series)
    return jnp.where(x < 0, math.pi - angle, angle)


@jax.custom_jvp
@jax.jit
def complex_log1p(real: Array, imaginary: Array) -> Pair:
    """Both parts of log(1 + z), for z in the upper half plane and away from −1."""
    exponent, fraction, _ = reduce_one_plus(real * (2 + real) + imaginary * imaginary)
    twice = log_of_parts(exponent, fraction)
    return 0.5 * twice, _upper_angle(imaginary, 1 + real)


@complex_log1p.defjvp
def _complex_log1p_jvp(primals: Pair, tangents: Pair) -> tuple[Pair, Pair]:
    # A product with these would otherwise compute them again for each direction.
    real, imaginary = map(stored, complex_log1p(*primals))
    slope = complex_reciprocal((1 + primals[0], primals[1]))
    return (real, imaginary), complex_product(tangents, slope)


def complex_product(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def complex_reciprocal(z: Pair) -> Pair:
    scale = 1 / (z[0] * z[0] + z[1] * z[1])
    return z[0] * scale, -z[1] * scale
