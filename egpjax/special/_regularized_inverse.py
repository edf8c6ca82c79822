"""The inverses of log P and log Q: gamma quantiles arbitrarily far into either tail."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._arrays.trees import as_floats
from .._arrays.types import Numbers
from .._loops.compiling import compiled
from .._math import libm
from .._math.elementary import exp, log, log1mexp, log1p
from .._shell.checks import is_positive, require, require_positive
from ._elementwise import map_elements, solve_by_halley
from ._regularized import gamma_tails, raised_tails, usable_shape

# Below this shape, log Γ(1 + a)/a is taken at its limit −γ, since 1 + a rounds most of a away.
_TINY_SHAPE = 1e-3
# The start from the lower tail's series is used while x/(1 + a) is below this. It is empirical, and
# affects only the number of steps that the solver takes.
_SERIES_START_LIMIT = 0.3


def log_gammainc_inverse(a: Numbers, log_p: Numbers, *, log_x: bool = False) -> Array:
    """The x with log P(a, x) = log_p ≤ 0, differentiable in both arguments.

    The arguments broadcast. With `log_x`, the result is log x, which does not underflow.

    >>> round(float(egp.special.log_gammainc_inverse(1.0, -1000.0, log_x=True)))
    -1000
    """
    return _checked(a, "log_p", log_p, upper=False)[int(log_x)]


def log_gammaincc_inverse(a: Numbers, log_q: Numbers, *, log_x: bool = False) -> Array:
    """The x with log Q(a, x) = log_q ≤ 0, with the arguments of `log_gammainc_inverse`.

    >>> round(float(egp.special.log_gammaincc_inverse(2.0, -993.0912)))
    1000
    """
    return _checked(a, "log_q", log_q, upper=True)[int(log_x)]


def _checked(a: Numbers, name: str, log_tail: Numbers, upper: bool) -> tuple[Array, Array]:
    shape, level = as_floats(a, log_tail)
    require_positive("a", shape)
    require(name, level, lambda value: value <= 0, "the logarithm of a probability, so at most 0")
    return gamma_quantile(shape, level, upper)


@compiled()
def gamma_quantile(a: Array, log_tail: Array, upper: ArrayLike) -> tuple[Array, Array]:
    """x and log x at which a tail has this logarithm, with limits at 0 and −∞."""

    def solve(a: Array, log_tail: Array) -> tuple[Array, Array]:
        limit = (log_tail == 0) | (log_tail == -np.inf)
        inner = jnp.where(is_positive(a), jnp.where(limit, -1, log_tail), np.nan)
        other = log1mexp(inner)
        tails = jnp.where(upper, other, inner), jnp.where(upper, inner, other)
        shape, share = usable_shape(a)
        x, log_x = _solve(shape, *raised_tails(*tails, 1 / share))
        limit = limit & is_positive(a)
        top = (log_tail == 0) != upper
        return (
            jnp.where(limit, jnp.where(top, np.inf, 0), x),
            jnp.where(limit, jnp.where(top, np.inf, -np.inf), log_x),
        )

    return map_elements(solve, a, log_tail)


def _solve(a: Array, log_p: Array, log_q: Array) -> tuple[Array, Array]:
    """x and log x at which the tails are log P and log Q, by Halley's method on the smaller tail.

    With K = x^a e^(−x)/Γ(a), the slope of log P in log x is K/P, and its second derivative over its
    first is a − x − K/P. For −log Q they are K/Q and a − x + K/Q. Where even log x is beyond the
    range of floats, the result is x = 0.
    """
    guess = rough_log_quantile(*lax.stop_gradient((a, log_p, log_q)))
    overflows = guess == -np.inf
    guess = jnp.where(overflows, 0, guess)
    # The unknown counts standard deviations from the guess: log x itself has too few digits.
    origin = jnp.maximum(guess, 0)
    scale, width = exp(origin), lax.rsqrt(jnp.maximum(lax.stop_gradient(a), 1))
    left = log_p < log_q

    def point(unknown: Array) -> tuple[Array, Array]:
        return scale * exp(width * unknown), origin + width * unknown

    def derivatives(unknown: Array) -> tuple[Array, Array, Array]:
        x, log_x = point(unknown)
        tails = gamma_tails(a, x, log_x)
        value = jnp.where(left, tails.lower - log_p, log_q - tails.upper)
        value = jnp.where(overflows, unknown, value)
        slope = exp(-jnp.where(left, tails.lower_ratio, tails.upper_ratio))
        slope = jnp.where(overflows, 1 / width, slope)
        return value, width * slope, width * (a - x + jnp.where(left, -slope, slope))

    x, log_x = point(solve_by_halley(derivatives, (guess - origin) / width))
    return jnp.where(overflows, 0, x), jnp.where(overflows, -np.inf, log_x)


def rough_log_quantile(a: Array, log_p: Array, log_q: Array) -> Array:
    """A start for the logarithm of a gamma quantile, given the logarithms of both tails.

    Near 0 it inverts P ≈ x^a/Γ(1 + a). Further out it inverts Q ≈ x^(a−1) e^(−x)/Γ(a) for a < 1,
    and uses a normal approximation otherwise. The small corrections to these are empirical.
    """
    log_gamma = libm.lgamma(1 + a)
    near_zero = log_p / a + jnp.where(a < _TINY_SHAPE, -np.euler_gamma, log_gamma / a)
    depth = jnp.maximum(log(a) - log_gamma - log_q, 1)
    far_out = log(depth - (1 - jnp.minimum(a, 1)) * log(depth + 0.6))
    outside = jnp.where(a < 1, far_out, _uniform_guess(jnp.maximum(a, 1), log_p, log_q))
    share = exp(near_zero) / (1 + a)
    guess = jnp.where(share < _SERIES_START_LIMIT, near_zero + share * (1 + 1.5 * share), outside)
    # A quotient keeps XLA from repeating all this in each of the solver's arrays.
    return guess * jnp.minimum(a, 1) / jnp.minimum(a, 1)


def _uniform_guess(a: Array, log_p: Array, log_q: Array) -> Array:
    """A normal quantile (Abramowitz and Stegun 26.2.22), taken as Temme's η and mapped to log x."""
    t = jnp.sqrt(-jnp.minimum(log_p, log_q)) * np.sqrt(2).item()
    z = t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))
    eta = jnp.where(log_p < log_q, -z, z) * lax.rsqrt(a) - 1 / (3 * a)
    half_square = 0.5 * eta * eta
    above = log1p(half_square + log1p(jnp.abs(eta) + half_square * (2 / 3)))
    below = exp(eta - half_square / 3) - 1 - half_square
    return log(a) + jnp.where(eta > 0, above, below)
