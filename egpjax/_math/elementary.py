"""exp, log, powers and quotients that keep their digits and their derivatives on any device.

JAX's own are used where they are accurate and fast. Elsewhere these are sums and products, right to
a few ulps:

- XLA's CPU back end calls libm once an element for float64 `log`, `log1p` and `pow`, which also
  stops the loop around them from being vectorised.
- In float32, a TPU up to v5e has errors of 4,000 ulps in `log` and `log1p`, 1,800 in `expm1` and
  116 in `exp`, by JAX's page on numerical accuracy. That fails every check of convergence.

The longer ones are jitted, so that they are traced once for each shape.
"""

import math
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from .._loops.blocks import stored
from .._loops.tuning import is_for_a_tpu
from .exponents import SQRT_HALF, normalised, split_exponent, split_normal, two_to_the
from .polynomials import by_precision, economize, polynomial

MAX_EXPONENT = 80
"""A cap for the argument of exp, which overflows float32 at 88.7."""

_SHORT_ARRAY = 512
"""Up to this many calls to libm cost less than compiling the arithmetic would (empirical)."""
# Few enough bits that its product with any exponent of a float32 is exact (Cody and Waite, 1980).
_LEADING_LOG_TWO = 355 / 512


def is_inexact(dtype: np.dtype) -> bool:
    """Whether the device's own exponential and logarithm are."""
    return dtype == np.float32 and is_for_a_tpu()


def _is_short(*arrays: Array) -> bool:
    return math.prod(jnp.broadcast_shapes(*map(jnp.shape, arrays))) <= _SHORT_ARRAY


def exp(x: ArrayLike) -> Array:
    return _exp_by_series(x) if is_inexact(jnp.result_type(x, float)) else jnp.exp(x)


@jax.custom_jvp
@jax.jit
def _exp_by_series(x: Any) -> Array:
    """2^k exp(r), with |r| ≤ ½ log 2."""
    x = jnp.clip(x, -128, 128)
    whole = jnp.round(x * (1 / math.log(2)))
    rest = (x - whole * _LEADING_LOG_TWO) - whole * (math.log(2) - _LEADING_LOG_TWO)
    return _times_two_to_the(1 + (rest + _expm1mx_near_zero(rest)), whole)


_exp_by_series.defjvps(lambda dx, value, _: dx * value)


def _times_two_to_the(x: Array, whole: Array) -> Array:
    """In two steps, since the factor alone may leave the floats."""
    half = jnp.floor(whole * 0.5)
    return x * two_to_the(half) * two_to_the(whole - half)


def _expm1mx_near_zero(x: Array) -> Array:
    """For |x| ≤ ½."""
    terms = [1 / math.factorial(k + 2) for k in range(by_precision(x.dtype, 7, 14))]
    return x * x * polynomial(x, terms)


def expm1mx(x: Array) -> Array:
    """exp(x) − 1 − x, without cancellation near 0."""
    near = jnp.abs(x) < 0.5
    return jnp.where(near, _expm1mx_near_zero(jnp.where(near, x, 0)), exp(x) - 1 - x)


@jax.custom_jvp
@jax.jit
def expm1(x: Any) -> Array:
    return jnp.where(jnp.abs(x) < 0.5, x + _expm1mx_near_zero(x), exp(x) - 1)


expm1.defjvps(lambda dx, _, x: dx * exp(x))


@cache
def _log_coefficients(terms: int) -> list[float]:
    series = [(-1) ** (k + 1) / (k + 2) for k in range(44)]
    return economize(series, SQRT_HALF - 1, 2 * SQRT_HALF - 1, terms)


def _log1pmx_near_zero(f: Array) -> Array:
    """log(1 + f) − f for 1 + f in [√½, √2]. A division would split XLA's loop in two."""
    return f * f * polynomial(f, _log_coefficients(by_precision(f.dtype, 9, 21)))


def _with_log_limits(x: Array, value: Array) -> Array:
    return jnp.where(x > 0, jnp.where(x < np.inf, value, x), jnp.where(x == 0, -np.inf, np.nan))


def reduce_one_plus(x: Array) -> tuple[Array, Array, Array]:
    """`split_exponent` of 1 + x that keeps all the digits of a small x."""
    exponent, fraction = split_normal(1 + x)
    near = exponent == 0
    return exponent, jnp.where(near, x, fraction), near


def log_of_parts(exponent: Array, fraction: Array) -> Array:
    """The logarithm of the number that `split_exponent` gave these for."""
    return exponent * math.log(2) + (fraction + _log1pmx_near_zero(fraction))


@jax.jit
def log_of_positive(x: Array) -> Array:
    """The bare logarithm, for hot loops: x must be a positive normal float. Not differentiable."""
    is_native = x.dtype == np.float32 and not is_for_a_tpu()
    return jnp.log(x) if is_native else log_of_parts(*split_normal(x))


@jax.custom_jvp
@jax.jit
def log(x: Any) -> Array:
    if is_inexact(x.dtype) or not (x.dtype == np.float32 or _is_short(x)):
        return _with_log_limits(x, log_of_parts(*split_exponent(x)))
    # Where a CPU keeps subnormal numbers, XLA's logarithm misreads them.
    normal, shift = normalised(x)
    return jnp.log(normal) + shift * math.log(2)


log.defjvps(lambda dx, _, x: dx / x)


def log_or_limit(x: ArrayLike) -> Array:
    """The logarithm, with a zero derivative at 0. A negative value gives NaN."""
    return jnp.where(x == 0, -np.inf, log(jnp.where(x == 0, 1, x)))


def safe_log(x: Array) -> Array:
    """The logarithm, with −inf and a zero derivative from 0 down."""
    return jnp.where(x <= 0, -np.inf, log(jnp.where(x <= 0, 1, x)))


@jax.custom_jvp
@jax.jit
def log1p(x: Any) -> Array:
    exponent, fraction, _ = reduce_one_plus(x)
    value = log_of_parts(exponent, fraction)
    return _with_log_limits(1 + x, value)


log1p.defjvps(lambda dx, _, x: dx / (1 + x))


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
        x == np.inf, -np.inf, _with_log_limits(1 + x, far + _log1pmx_near_zero(fraction))
    )


log1pmx.defjvps(lambda dx, _, x: -dx * x / (1 + x))


def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x ≤ 0: the logarithm of one tail from that of the other."""
    near = x > -math.log(2)
    return jnp.where(
        near,
        log(-expm1(jnp.where(near, x, -1))),
        log1p(-exp(jnp.where(near, -1, x))),
    )


@jax.custom_jvp
@jax.jit
def power(x: Any, p: Any) -> Array:
    """x^p for x ≥ 0. Unlike exp(p log x), its error does not grow with log x."""
    if _is_short(x, p) and not is_inexact(jnp.result_type(x, p)):
        return jnp.where((x >= 0) & (p == p), jnp.power(x, p), np.nan)
    regular = (x > 0) & (x < np.inf)
    exponent, fraction = split_exponent(jnp.where(regular, x, 1))
    # The leading bits of p times the exponent of x is exact, and so is its whole part.
    leading = jnp.round(p * 1024) * (1 / 1024)
    whole = jnp.round(leading * exponent)
    rest = (leading * exponent - whole) + (p - leading) * exponent
    body = exp(rest * math.log(2) + p * (fraction + _log1pmx_near_zero(fraction)))
    limit = jnp.where(p == 0, 1, jnp.where((x == 0) == (p > 0), 0, np.inf))
    value = _times_two_to_the(body, whole)
    return jnp.where(regular, value, jnp.where((x >= 0) & (p == p), limit, np.nan))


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
