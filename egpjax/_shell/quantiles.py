"""Quantiles of a law, by Newton's method in log x on the smaller tail."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import is_eager
from .._loops.compiling import compiled, is_small
from .._math.elementary import exp, log, log1p
from .._math.roots import find_root, search_root


def quantile(law: Any, q: Array, upper: bool) -> Array:
    """The x at which the lower or the `upper` tail of a `Law` is q. It is staged.

    The variable of the search is log(x / guess), between the ends of the range of floats. The
    function is the logarithm of whichever tail is the smaller at the answer, so that a tail of
    1e-300 keeps its digits. A search that ends at a bound gives 0 or inf.
    """
    # Passed as data, the side costs no second compilation.
    side = np.asarray(upper)
    targets = _targets(q, side)
    origin, zero, *bounds = _bracket(*law._search_start(*targets), targets[0])

    def with_slope(offset: Array) -> tuple[Array, Array]:
        x = _point(origin, offset)
        return _residual(law._evaluate_for_quantile(x), x, offset, *targets)

    def differentiated(offset: Array) -> Array:
        # At a bound the law is level, and 0 / 0 there would spoil the other elements' gradient.
        stuck = jnp.logical_or(*_at_bounds(offset, *bounds))
        return jnp.where(stuck, offset, with_slope(jnp.where(stuck, 0, offset))[0])

    if is_eager(law, q):
        offset = search_root(with_slope, zero, bounds[0], bounds[1])
    else:
        offset = find_root(differentiated, zero, *bounds, with_slope=with_slope)
    return _with_limits(law, q, side, origin, offset, *bounds)


@compiled(quick=is_small)
def _point(origin: Array, offset: Array) -> Array:
    """x, from log(x / origin). Measured from a guess, the logarithm keeps more of its digits."""
    half = exp(offset / 2)
    return origin * half * half


@compiled(quick=is_small)
def exponential(x: Array) -> Array:
    return exp(x)


@compiled(quick=is_small)
def _targets(q: Array, upper: Array) -> tuple[Array, Array]:
    """The logarithms of the lower and the upper tail."""
    q = jnp.where((q > 0) & (q < 1), q, 0.5)
    given, other = log(q), log1p(-q)
    return jnp.where(upper, other, given), jnp.where(upper, given, other)


@compiled(quick=is_small)
def _bracket(guess: Array, last: Array | None, like: Array) -> tuple[Array, ...]:
    """The x from which the search starts, and its start and bounds in log(x / that)."""
    limits = jnp.finfo(like.dtype)
    lowest = jnp.asarray(np.log(limits.tiny).item() + 0.01, like.dtype)
    highest = jnp.asarray(np.log(limits.max).item() - 0.01, like.dtype)
    # A little beyond the last, so that rounding cannot keep the search from reaching it.
    highest = highest if last is None else jnp.fmin(log(last) + 0.01, highest)
    guess, highest, _ = jnp.broadcast_arrays(lax.stop_gradient(guess), highest, like)
    guess = jnp.clip(jnp.where(jnp.isnan(guess), 0, guess), lowest + 1, highest)
    return exp(guess), jnp.zeros_like(guess), lowest - guess, highest - guess


@compiled(quick=is_small)
def _residual(
    values: Any, x: Array, offset: Array, log_cdf: Array, log_sf: Array
) -> tuple[Array, Array]:
    """An increasing function of log x that vanishes at the quantile, and its slope."""
    left = log_cdf < log_sf
    # Both tails are nearly straight in log x: the left as it is, the right after another log.
    tail = jnp.where(left, values.cdf, values.sf)
    flat = (tail == -np.inf) | (tail == 0) | (values.pdf == -np.inf)
    # Next to the smallest float, the derivative of x underflows.
    flat |= x < 4 * float(jnp.finfo(x.dtype).tiny)
    side = jnp.sign(jnp.where(left, tail - log_cdf, log_sf - tail))
    tail = jnp.where(flat, -1, tail)
    value = jnp.where(left, tail - log_cdf, log(tail / log_sf))
    slope = exp(values.pdf + log(x) - tail) / jnp.where(left, 1, -tail)
    # Far in a tail, rounding swamps that difference of logarithms.
    cancels = jnp.abs(tail) * float(jnp.finfo(tail.dtype).eps) > 0.1
    # A constant function would give the implicit derivative a zero denominator.
    level = lax.stop_gradient(side) + (offset - lax.stop_gradient(offset))
    return jnp.where(flat, level, value), jnp.where(flat | cancels, np.nan, slope)


def _at_bounds(offset: Array, lowest: Array, highest: Array) -> tuple[Array, Array]:
    return offset <= lowest + 1e-3, offset >= highest - 1e-3


@compiled(quick=is_small)
def _with_limits(
    law: Any, q: Array, upper: Array, origin: Array, offset: Array, lowest: Array, highest: Array
) -> Array:
    """The quantile where its search ended, its limits at q = 0 and 1, or NaN for a bad q."""
    # Below the smallest float the answer is 0; that includes every quantile of an atom at 0.
    underflows, overflows = _at_bounds(offset, lowest, highest)
    x = jnp.where(overflows, np.inf, _point(origin, jnp.where(overflows, 0, offset)))
    x = jnp.where(underflows, 0, x)
    edge = jnp.where(jnp.where(upper, q == 0, q == 1) & ~jnp.asarray(law._is_zero()), np.inf, 0)
    inside = (q > 0) & (q < 1)
    x = jnp.where((q >= 0) & (q <= 1) & ~jnp.isnan(x), jnp.where(inside, x, edge), np.nan)
    greatest = law._greatest()
    return x if greatest is None else jnp.minimum(x, greatest)
