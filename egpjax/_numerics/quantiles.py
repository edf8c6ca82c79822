"""Quantiles of a law, by Newton's method in log x on the smaller tail."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .compiling import compiled, is_small
from .roots import find_root, search_root
from .trees import is_eager


def quantile(law: Any, q: Array, upper: bool) -> Array:
    """Staged. The x at which the lower or the `upper` tail of a `Law` is q."""
    # Passed as data, the side costs no second compilation.
    side = np.asarray(upper)
    targets = _targets(q, side)
    guess, *bounds = _bracket(*law._search_start(*targets), targets[0])

    def with_slope(log_x: Array) -> tuple[Array, Array]:
        return _residual(law._evaluate(exponential(log_x)), log_x, *targets)

    if is_eager(law, q):
        log_x = search_root(with_slope, guess, *bounds)
    else:
        log_x = find_root(lambda y: with_slope(y)[0], guess, *bounds, with_slope=with_slope)
    return _with_limits(law, q, side, log_x, *bounds)


@compiled(quick=is_small)
def exponential(x: Array) -> Array:
    return jnp.exp(x)


@compiled(quick=is_small)
def _targets(q: Array, upper: Array) -> tuple[Array, Array]:
    """The logarithms of the lower and the upper tail."""
    q = jnp.where((q > 0) & (q < 1), q, 0.5)
    given, other = jnp.log(q), jnp.log1p(-q)
    return jnp.where(upper, other, given), jnp.where(upper, given, other)


@compiled(quick=is_small)
def _bracket(guess: Array, last: Array | None, like: Array) -> tuple[Array, Array, Array]:
    """Where the search for log x starts, and its bounds."""
    limits = jnp.finfo(like.dtype)
    lowest = jnp.asarray(np.log(limits.tiny).item() + 1, like.dtype)
    highest = jnp.asarray(np.log(limits.max).item() - 1, like.dtype)
    highest = highest if last is None else jnp.fmin(jnp.log(last), highest)
    guess, highest, _ = jnp.broadcast_arrays(lax.stop_gradient(guess), highest, like)
    return jnp.clip(guess, lowest, highest), lowest, highest


@compiled(quick=is_small)
def _residual(values: Any, log_x: Array, log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
    """An increasing function of log x that vanishes at the quantile, and its slope."""
    left = log_cdf < log_sf
    # Both tails are nearly straight in log x: the left as it is, the right after another log.
    tail = jnp.where(left, values.cdf, values.sf)
    flat = (tail == -np.inf) | (tail == 0) | (values.pdf == -np.inf)
    side = jnp.sign(jnp.where(left, tail - log_cdf, log_sf - tail))
    tail = jnp.where(flat, -1, tail)
    value = jnp.where(left, tail - log_cdf, jnp.log(tail / log_sf))
    slope = jnp.exp(values.pdf + log_x - tail) / jnp.where(left, 1, -tail)
    # Far in a tail, rounding swamps that difference of logarithms. A slope that is much too steep
    # would give a step short enough to pass for convergence.
    blurred = jnp.abs(tail) * float(jnp.finfo(tail.dtype).eps) > 0.1
    # A constant function would give the implicit derivative a zero denominator.
    level = lax.stop_gradient(side) + (log_x - lax.stop_gradient(log_x))
    return jnp.where(flat, level, value), jnp.where(flat | blurred, np.nan, slope)


@compiled(quick=is_small)
def _with_limits(
    law: Any, q: Array, upper: Array, log_x: Array, lowest: Array, highest: Array
) -> Array:
    # Below the smallest float the answer is 0; that includes every quantile of an atom at 0.
    x = jnp.where(log_x >= highest - 1e-3, np.inf, jnp.exp(log_x))
    x = jnp.where(log_x <= lowest + 1, 0, x)
    edge = jnp.where(jnp.where(upper, q == 0, q == 1) & ~jnp.asarray(law._is_zero()), np.inf, 0)
    inside = (q > 0) & (q < 1)
    return jnp.where((q >= 0) & (q <= 1) & ~jnp.isnan(x), jnp.where(inside, x, edge), np.nan)
