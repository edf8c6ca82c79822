"""Quantiles of a law, by Newton's method in log x on the smaller tail, and how they move."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._arrays.types import PyTree
from .._loops.compiling import compiled, is_small
from .._loops.stages import array_module
from .._math.elementary import exp, log, log1p
from .._math.interpolant import interpolated_quantiles
from .._math.partials import along
from .._math.roots import search_root

_SEARCH_STEPS = 6
"""About how many evaluations a quantile takes."""


def quantile(law: Any, q: Any, upper: Any) -> Array:
    """The x at which the lower or the `upper` tail of a `Law` is q. It is staged."""
    module = array_module(q)
    q = module.asarray(q)
    # The odds are negative unless q is a probability.
    odds = module.where(q == 1, np.inf, q / module.where(q == 1, 1, 1 - q))
    return _quantiles(law, odds, upper)[0]


def keeping_quantiles(
    log_values: Callable[..., Any],
    primals: PyTree,
    tangents: PyTree,
    moving: Array,
    moves: tuple[Any, Any] = (0, 0),
) -> Array:
    """The change dx = (dq − ∂F/∂θ dθ) / f of points that are `moving`, and 0 for the others.

    Args:
        log_values: gives the law's `LogValues` at the points, from the `primals`.
        tangents: those of the primals, which may be symbolic zeros.
        moves: those of log q and of log(1 − q). By default each point keeps its quantile.
    """
    values, slopes = along(log_values, primals, tangents)
    left, moving = values.cdf < values.sf, moving & jnp.isfinite(values.pdf)
    ratio = exp(jnp.where(moving, jnp.where(left, values.cdf, values.sf) - values.pdf, 0))
    change = jnp.where(left, moves[0] - slopes.cdf, slopes.sf - moves[1])
    return jnp.where(moving, ratio * change, 0)


@jax.custom_jvp
def _quantiles(law: Any, odds: Array, upper: Array) -> tuple[Array, Array]:
    """Each quantile, and a point at which its law can be evaluated even if that is 0 or inf."""
    search = partial(_search, upper=upper)
    if (batch := law._interpolated_batch(odds, _SEARCH_STEPS)) is None:
        return law._map(search, odds)
    evaluate = partial(law._map_numbered, type(law)._evaluate_for_quantile)
    return interpolated_quantiles(evaluate, partial(law._map_numbered, search), batch, odds, upper)


def _quantiles_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (law, odds, upper), (x, guess) = primals, _quantiles(*primals)
    # Next to the smallest float, the derivative of x underflows.
    moving = (x >= 4 * float(jnp.finfo(x.dtype).tiny)) & (x < np.inf)
    point = jnp.where(moving, x, lax.stop_gradient(guess))
    moves = (0, 0)
    if not isinstance(tangents[1], SymbolicZero):
        moves = jax.jvp(lambda odds: _targets(odds, upper), (odds,), (tangents[1],))[1]
    change = keeping_quantiles(
        lambda law: law._map_smooth(type(law)._evaluate_for_quantile, point),
        (law,),
        tangents[:1],
        moving,
        moves,
    )
    return (x, guess), (change, jnp.zeros_like(guess))


_quantiles.defjvp(_quantiles_jvp, symbolic_zeros=True)


def _search(law: Any, odds: Array, upper: Array) -> tuple[Array, Array]:
    """The quantile, and the guess from which it was found.

    The variable of the search is log(x / guess), between the ends of the range of floats. The
    function is the logarithm of whichever tail is the smaller at the answer, so that a tail of
    1e-300 keeps its digits. A search that ends at a bound gives 0 or inf.
    """
    targets = _targets(odds, upper)
    guess, zero, lowest, highest = _bracket(*law._search_start(*targets), targets[0])

    def with_slope(offset: Array) -> tuple[Array, Array]:
        x = _point(guess, offset)
        return _residual(law._evaluate_for_quantile(x), x, *targets)

    offset = search_root(with_slope, zero, lowest, highest)
    return _with_limits(law, odds, upper, guess, offset, lowest, highest), guess


@compiled(quick=is_small)
def _point(guess: Array, offset: Array) -> Array:
    """x, from log(x / guess). Measured from a guess, the logarithm keeps more of its digits."""
    half = exp(offset / 2)
    return guess * half * half


@compiled(quick=is_small)
def _targets(odds: Array, upper: Array) -> tuple[Array, Array]:
    """The logarithms of the lower and the upper tail."""
    odds = jnp.where((odds > 0) & (odds < np.inf), odds, 1)
    other = -log1p(odds)
    given = jnp.where(odds > 1, -log1p(1 / jnp.where(odds > 1, odds, 1)), log(odds) + other)
    return jnp.where(upper, other, given), jnp.where(upper, given, other)


@compiled(quick=is_small)
def _bracket(guess: Array, last: Array | None, like: Array) -> tuple[Array, ...]:
    """The x from which the search starts, and its start and bounds in log(x / that)."""
    limits = jnp.finfo(like.dtype)
    lowest = jnp.asarray(np.log(limits.tiny).item() + 0.01, like.dtype)
    highest = jnp.asarray(np.log(limits.max).item() - 0.01, like.dtype)
    # A little beyond the last, so that rounding cannot keep the search from reaching it.
    highest = highest if last is None else jnp.fmin(log(last) + 0.01, highest)
    guess, highest, _ = jnp.broadcast_arrays(guess, highest, like)
    guess = jnp.clip(jnp.where(jnp.isnan(guess), 0, guess), lowest + 1, highest)
    return exp(guess), jnp.zeros_like(guess), lowest - guess, highest - guess


@compiled(quick=is_small)
def _residual(values: Any, x: Array, log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
    """An increasing function of log x that vanishes at the quantile, and its slope."""
    left = log_cdf < log_sf
    # Both tails are nearly straight in log x: the left as it is, the right after another log.
    tail = jnp.where(left, values.cdf, values.sf)
    flat = (tail == -np.inf) | (tail == 0) | (values.pdf == -np.inf)
    side = jnp.sign(jnp.where(left, tail - log_cdf, log_sf - tail))
    tail = jnp.where(flat, -1, tail)
    value = jnp.where(left, tail - log_cdf, log(tail / log_sf))
    slope = exp(values.pdf + log(x) - tail) / jnp.where(left, 1, -tail)
    # Far in a tail, rounding swamps that difference of logarithms.
    cancels = jnp.abs(tail) * float(jnp.finfo(tail.dtype).eps) > 0.1
    return jnp.where(flat, side, value), jnp.where(flat | cancels, np.nan, slope)


@compiled(quick=is_small)
def _with_limits(
    law: Any, odds: Array, upper: Array, guess: Array, offset: Array, lowest: Array, highest: Array
) -> Array:
    """The quantile where its search ended, its limits at q = 0 and 1, or NaN for a bad q."""
    # Below the smallest float the answer is 0; that includes every quantile of an atom at 0.
    x = jnp.where(offset >= highest - 1e-3, np.inf, _point(guess, offset))
    x = jnp.where(offset <= lowest + 1e-3, 0, x)
    is_last = jnp.where(upper, odds == 0, odds == np.inf) & ~jnp.asarray(law._is_zero())
    limited = jnp.where((odds > 0) & (odds < np.inf), x, jnp.where(is_last, np.inf, 0))
    return jnp.where((odds >= 0) & ~jnp.isnan(x), limited, np.nan)
