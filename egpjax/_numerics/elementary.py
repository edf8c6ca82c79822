"""Elementary functions that are fast on a CPU, and keep their digits and their derivatives.

XLA's CPU back end calls libm once an element for float64 `log`, `log1p`, `sin` and `atan2`, which
also stops the loop around them from being vectorised. These are accurate to a few ulps. The
longer ones are jitted, so that they are traced once for each shape.
"""

import math
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from . import arithmetic, libm
from .arithmetic import (
    log1pmx_near_zero,
    log_of_parts,
    reduce_one_plus,
    stirling_series,
    with_log_limits,
)
from .blocks import stored
from .exponents import normalised, split_exponent, split_normal, two_to_the
from .polynomials import by_precision, polynomial

Pair = tuple[Array, Array]
"""The real and imaginary parts of a complex array. XLA does not vectorise complex arithmetic."""

MAX_EXPONENT = 80
"""A cap for the argument of exp, which overflows float32 at 88.7."""

_TAN_EIGHTH = math.tan(math.pi / 8)
_SHORT_ARRAY = 512
"""Empirical: see `_is_short`."""


def _is_short(*arrays: Array) -> bool:
    """Whether a call to libm an element costs less than compiling the arithmetic would."""
    return math.prod(jnp.broadcast_shapes(*(jnp.shape(array) for array in arrays))) <= _SHORT_ARRAY


@jax.jit
def log_of_positive(x: Array) -> Array:
    """The bare logarithm, for hot loops: x must be a positive normal float. Not differentiable."""
    return libm.log(x) if x.dtype == np.float32 else log_of_parts(*split_normal(x))


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    if x.dtype == np.float32 or _is_short(x):
        # Where a CPU keeps subnormal numbers, XLA's logarithm misreads them.
        normal, shift = normalised(x)
        return libm.log(normal) + shift * math.log(2)
    return arithmetic.log(x)


log.defjvps(lambda dx, _, x: dx / x)


@jax.custom_jvp
@jax.jit
def log_near_one(x: Array, excess: Array) -> Array:
    """log x for a positive x, with the digits of `excess` = x − 1 where that is small."""
    exponent, fraction = split_exponent(x)
    fraction = jnp.where(exponent == 0, excess, fraction)
    return log_of_parts(exponent, fraction)


log_near_one.defjvps(None, lambda change, _, x, __: change / x)


@jax.custom_jvp
@jax.jit
def log1pmx(x: Array) -> Array:
    """log(1 + x) − x, without cancellation near 0."""
    exponent, fraction, near = reduce_one_plus(x)
    far = jnp.where(near, 0, exponent * math.log(2) + (fraction - x))
    return jnp.where(
        x == np.inf, -np.inf, with_log_limits(1 + x, far + log1pmx_near_zero(fraction))
    )


log1pmx.defjvps(lambda dx, _, x: -dx * x / (1 + x))


def expm1mx(x: Array) -> Array:
    """exp(x) − 1 − x, without cancellation near 0."""
    near = jnp.abs(x) < 0.5
    small = jnp.where(near, x, 0)
    terms = [1 / math.factorial(k + 2) for k in range(by_precision(x.dtype, 7, 14))]
    return jnp.where(near, small * small * polynomial(small, terms), libm.exp(x) - 1 - x)


def expm1(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 0.5, x + expm1mx(x), libm.exp(x) - 1)


def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x ≤ 0: the logarithm of one tail from that of the other."""
    near = x > -math.log(2)
    return jnp.where(
        near,
        log(-libm.expm1(jnp.where(near, x, -1))),
        libm.log1p(-libm.exp(jnp.where(near, -1, x))),
    )


def sin_pi(x: Array) -> Array:
    """sin(πx) for x in [−1, 1], with relative accuracy at the zeros."""
    folded = jnp.where(x > 0.5, 1 - x, jnp.where(x < -0.5, -1 - x, x))
    terms = [
        (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1)
        for k in range(by_precision(x.dtype, 7, 11))
    ]
    return folded * polynomial(folded * folded, terms)


@jax.jit
def stirling_error(x: Array) -> Array:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π: what is left of log Γ once it is centred."""
    # Below n, Γ(x + n) = x (x + 1) … (x + n − 1) Γ(x) leads to where the series is accurate.
    n = by_precision(x.dtype, 3, 10)
    large = x >= n
    small = jnp.where(large, 1, x)
    shifted = jnp.where(large, x, x + n)
    inverse = 1 / shifted
    product = math.prod((small + k) * inverse for k in range(1, n))
    recurrence = (
        -(small + 0.5) * log(jnp.where(large, 1, small * inverse))
        - log(jnp.where(large, 1, product))
        - n
    )
    return stirling_series(inverse) + jnp.where(large, 0, recurrence)


@jax.custom_jvp
@jax.jit
def power(x: Array, p: Array) -> Array:
    """x^p for x ≥ 0. Unlike exp(p log x), its error does not grow with log x."""
    if _is_short(x, p):
        return jnp.where((x >= 0) & (p == p), libm.power(x, p), np.nan)
    return arithmetic.power(x, p, libm.exp)


def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = stored(power(*primals))
    return value, power_tangent(value, primals, tangents)


def power_tangent(value: Array, primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> Array:
    """The change of `value` = x^p, where either tangent may be a symbolic zero."""
    x, p = primals
    # An infinite slope at 0 is dropped: times a zero tangent it would spoil every other derivative.
    origin = x == 0
    safe, level = jnp.where(origin, 1, x), jnp.where(origin, 0, value)
    terms = []
    if not isinstance(tangents[0], SymbolicZero):
        # Near 0 the slope may overflow, while the relative change of x is 0 or modest.
        at_origin = jnp.where(p == 1, 1, jnp.where(p == 2, 2 * x, 0))
        terms.append(jnp.where(origin, at_origin, p * level) * (tangents[0] / safe))
    if not isinstance(tangents[1], SymbolicZero):
        terms.append(level * log(safe) * tangents[1])
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)


power.defjvp(_power_jvp, symbolic_zeros=True)


@jax.jit
def scaled_power(factor: Any, x: Array, p: Array) -> Array:
    """factor × x^p, also where the power alone would leave the floats."""
    bits = lax.stop_gradient(p) * split_exponent(lax.stop_gradient(x))[0]
    halved = (jnp.abs(bits) > 0.75 * jnp.finfo(x.dtype).maxexp) & (x > 0)
    part = power(x, jnp.where(halved, p / 2, p))
    return factor * part * jnp.where(halved, part, 1)


@jax.custom_jvp
def quotient(x: Array, y: Array) -> Array:
    """x / y. JAX's own derivative holds 1 / y², which leaves the floats far sooner."""
    return x / y


quotient.defjvps(lambda dx, _, __, y: dx / y, lambda dy, value, _, y: -value * (dy / y))


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, likewise."""
    return 1 / x


reciprocal.defjvps(lambda dx, value, x: -value * (dx / x))


def is_extreme(x: Array) -> Array:
    """Whether x ≥ 0 is so near to 0 or infinity that its derivative may leave the floats."""
    least = float(jnp.finfo(x.dtype).tiny) ** 0.75
    return (x >= 0) & (x < least) | (x > 1 / least)


@partial(jax.jit, static_argnums=1)
def power_of_two_near(x: Array, p: float = 1) -> Array:
    """Near x^p, for a positive x: a factor by which scaling is exact. Its inverse is a normal
    float too."""
    most = -jnp.finfo(x.dtype).minexp - 1
    return two_to_the(jnp.clip(p * split_exponent(x)[0], -most, most))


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
