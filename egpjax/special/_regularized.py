"""The logarithms of the regularised incomplete gamma functions P and Q.

One tail is computed as a multiple of the kernel x^a e^(−x)/Γ(a), and the other from it. The kernel
is centred at x = a, so that no terms of size a cancel.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import as_floats
from .._arrays.types import Numbers
from .._loops.compiling import compiled
from .._math import libm
from .._math.elementary import exp, log, log1mexp, log1p, log1pmx
from .._math.polynomials import by_precision, polynomial
from .._math.stirling import HALF_LOG_TWO_PI, stirling_series
from .._shell.checks import is_positive, require_positive
from ._elementwise import map_elements, require_argument, split_argument
from ._expansions import SERIES_LIMIT, continued_fraction, lower_series, temme_series, upper_series

# From this shape on, Stirling's series and Temme's expansion are used. It trades their lengths
# against that of the power series, which serves the shapes below it.
_LARGE_SHAPE = 10.0
# The ratios x/a at which Temme's η reaches −1 and 1.
_TEMME_RANGE = (0.302, 2.357)


class GammaTails(NamedTuple):
    """The logarithms of P and Q, and of their ratios to the kernel x^a e^(−x)/Γ(a)."""

    kernel: Array
    lower: Array
    upper: Array
    lower_ratio: Array
    upper_ratio: Array


def log_gammainc(a: Numbers, x: Numbers, *, log_x: bool = False) -> Array:
    """log P(a, x), the log cdf of the gamma law of shape a > 0, differentiable in both arguments.

    The arguments broadcast. With `log_x`, the second is log x, so that x may underflow.

    >>> round(float(jnp.exp(egp.special.log_gammainc(1e5, 1e5))), 4)
    0.5004
    """
    return _checked(a, x, log_x)[0]


def log_gammaincc(a: Numbers, x: Numbers, *, log_x: bool = False) -> Array:
    """log Q(a, x) = log(1 − P(a, x)), with the arguments of `log_gammainc`.

    >>> round(float(egp.special.log_gammaincc(2.0, 1000.0)), 2)
    -993.09
    """
    return _checked(a, x, log_x)[1]


def _checked(a: Numbers, x: Numbers, in_logs: bool) -> tuple[Array, Array]:
    shape, argument = as_floats(a, x)
    require_positive("a", shape)
    require_argument(argument, in_logs)
    return _log_tails(shape, argument, in_logs)


@compiled("in_logs")
def _log_tails(a: Array, x: Array, in_logs: bool) -> tuple[Array, Array]:
    def evaluate(a: Array, x: Array) -> tuple[Array, Array]:
        x, log_x, zero, infinite = split_argument(x, in_logs)
        shape, share = usable_shape(a)
        tails = gamma_tails(shape, x, log_x)
        lower, upper = raised_tails(tails.lower, tails.upper, share)
        lower = jnp.where(zero, -np.inf, jnp.where(infinite, 0, lower))
        upper = jnp.where(zero, 0, jnp.where(infinite, -np.inf, upper))
        return jnp.where(is_positive(a), lower, np.nan), jnp.where(is_positive(a), upper, np.nan)

    return map_elements(evaluate, a, x)


def usable_shape(a: Array) -> tuple[Array, Array]:
    """A shape that is not subnormal, and the share of it that a is.

    For shapes so small, P(a, x) = exp(−a E₁(x)). So P is that of the other, to the power `share`.
    """
    limits = jnp.finfo(a.dtype)
    subnormal, least = (a > 0) & (a < limits.tiny), float(limits.tiny / limits.eps)
    return jnp.where(subnormal, least, a), jnp.where(subnormal, a * (1 / least), 1)


def raised_tails(log_p: Array, log_q: Array, power: Array) -> tuple[Array, Array]:
    """The logarithms of P^power and of its complement, from those of P and Q."""
    plain = power == 1
    # While Q is below rounding it is −log P, and has more digits.
    is_small = log_q < math.log(jnp.finfo(log_q.dtype).eps)
    log_depth = jnp.where(is_small, log_q, log(-jnp.where(plain | is_small, -1, log_p)))
    log_depth = jnp.where(plain, 0, log_depth) + log(power)
    raised = -exp(log_depth)
    stays_small = log_depth < math.log(jnp.finfo(log_q.dtype).eps)
    rest = jnp.where(stays_small, log_depth, log1mexp(jnp.where(stays_small, -1, raised)))
    return jnp.where(plain, log_p, raised), jnp.where(plain, log_q, rest)


def log_kernel(a: Array, x: Array, log_x: Array) -> Array:
    """log(x^a e^(−x) / Γ(a)), the log-density of the logarithm of a gamma variable.

    For a large shape its terms are of size a log a and cancel. There Stirling's formula turns it
    into a (log r + 1 − r) + log √(a/2π) − S(a), with r = x/a and S the Stirling series.
    """
    large = a >= _LARGE_SHAPE
    shape, small = jnp.where(large, a, _LARGE_SHAPE), jnp.where(large, 1, a)
    ratio = x / shape
    near, resolved = ratio > 0.5, ratio > 1e-15
    log_ratio = jnp.where(resolved, log(jnp.where(resolved, ratio, 1)), log_x - log(shape))
    excess = jnp.where(near, x - shape, 0) / shape
    deviance = shape * jnp.where(near, log1pmx(excess), log_ratio + (1 - ratio))
    centred = deviance + (0.5 * log(shape) - HALF_LOG_TWO_PI - stirling_series(1 / shape))
    return jnp.where(large, centred, small * log_x - x - libm.lgamma(small))


@compiled()
def gamma_tails(a: Array, x: Array, log_x: Array) -> GammaTails:
    """Both tails for a > 0 and a finite log x. The arguments are scalars or have one shape.

    `_tail_ratio` gives one tail, and the other is its complement. That would lose the digits of Q
    where a < 1 and P > ½ at a small x, so there Q comes from `upper_series`.
    """
    kernel = log_kernel(a, x, log_x)
    ratio, is_upper = _tail_ratio(a, x)
    log_ratio = log(ratio)
    # A small shape has nearly all its mass below a small x, and there Q needs a series of its own.
    needs_upper_series = (a < 1) & ~is_upper & (kernel + log_ratio > -math.log(2))
    small = jnp.where(a < 1, a, 0.5)
    near = jnp.where(needs_upper_series, x, 1), jnp.where(needs_upper_series, log_x, 0)
    by_series = log(upper_series(small, *near) * small) - libm.lgamma(1 + small)
    tail = jnp.where(needs_upper_series, by_series, kernel + log_ratio)
    log_ratio = jnp.where(needs_upper_series, by_series - kernel, log_ratio)
    is_upper, other = is_upper | needs_upper_series, log1p(-exp(tail))
    return GammaTails(
        kernel,
        jnp.where(is_upper, other, tail),
        jnp.where(is_upper, tail, other),
        jnp.where(is_upper, other - kernel, log_ratio),
        jnp.where(is_upper, log_ratio, other - kernel),
    )


def _tail_ratio(a: Array, x: Array) -> tuple[Array, Array]:
    """One tail divided by the kernel, and whether that tail is the upper one.

    The lower tail comes from `lower_series` for x up to max(a, `SERIES_LIMIT`), and the upper one
    from `continued_fraction` beyond. Both converge slowly near the centre of a large shape. There
    Temme's (1979) uniform expansion gives the tail as ½ erfc(|η| √(a/2)) plus a series in η and
    1/a. The error function is itself a gamma tail, of shape ½, so one evaluation of the series and
    one of the fraction serve every element.
    """
    large = a >= _LARGE_SHAPE
    shape = jnp.where(large, a, _LARGE_SHAPE)
    central = large & (x > _TEMME_RANGE[0] * a) & (x < _TEMME_RANGE[1] * a)
    eta = _temme_variable(jnp.where(central, x - shape, 0) / shape)
    side = jnp.where(x >= a, 1, -1).astype(eta.dtype)
    z = side * eta * jnp.sqrt(shape / 2)
    order, point = jnp.where(central, 0.5, a), jnp.where(central, z * z, x)
    far = point > jnp.maximum(order, SERIES_LIMIT)
    upper = 1 / continued_fraction(jnp.where(far, order, 0), jnp.where(far, point, 2))
    near = jnp.where(far, 0, point)
    lower = lower_series(order, near) / order
    # √π erfcx(z), from Γ(½, z²) or from γ(½, z²).
    growth = exp(jnp.where(central, near, 0))
    error_function = jnp.where(far, z * upper, math.sqrt(math.pi) * growth - z * lower)
    leading = error_function * (exp(stirling_series(1 / shape)) / jnp.sqrt(2 * shape))
    uniform = leading + side * temme_series(shape, eta) / shape
    return (
        jnp.where(central, uniform, jnp.where(far, upper, lower)),
        jnp.where(central, x >= a, far),
    )


def _temme_variable(excess: Array) -> Array:
    """η, with η²/2 = excess − log(1 + excess) and the sign of `excess`, smooth through 0."""
    near = jnp.abs(excess) < 0.125
    terms = [2 * (-1) ** k / (k + 2) for k in range(by_precision(excess.dtype, 8, 17))]
    far = jnp.where(near, 1, excess)
    square = jnp.where(near, polynomial(excess, terms), -2 * log1pmx(far) / (far * far))
    return excess * jnp.sqrt(square)
