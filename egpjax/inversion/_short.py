"""The density of an increment over which the rate changes little, as a corrected gamma density.

With atoms (w, b) of total weight A and mean rate c, d = 1 − b/c, and Π (1 − dz)^(−w) = Σ c_k z^k,

    f(x) = gamma(x; A, c) Π (1 − d)^w Σ c_k (cx)^k / (A)_k.

This is a hundredth of the work of a contour. Where the series or its fixed rule in time has not
converged, the result says so, and the contour takes over.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Model
from .._numerics import libm
from .._numerics.arithmetic import HALF_LOG_TWO_PI
from .._numerics.blocks import any_in_batch, map_blocks, stored, unfused
from .._numerics.checks import is_positive
from .._numerics.compiling import compiled
from .._numerics.control import short_scan
from .._numerics.elementary import log, log1pmx, quotient, stirling_error
from .._numerics.loops import Mode, repeat, with_partials
from .._numerics.panels import gauss_nodes
from .._numerics.polynomials import by_precision
from .._numerics.quadrature import gauss_legendre, tanh_sinh
from .._numerics.reductions import reduce_rows, sum_rows
from .._numerics.stages import array_module, redo_where
from .._numerics.tables import count_below
from .._numerics.tuning import tuning
from ..curves import Constant, _Formula
from ._contour import log_values
from ._sources import Span

_FEW = 2048
"""Up to this many increments, the cheaper rule would not repay its compilation."""
_LEAST_REDONE = 256
_FEW_ROWS = 12
"""XLA vectorises up to this many operations in a row, but not a reduction so short."""
_MOST_GROWING_TERMS, _SLOWEST, _GREATEST_SECOND_TERM = 20, 0.01, 10
"""Limits on |b − c| x − A, on b / c and on the series' second term. Beyond them the terms grow for
too long, or without bound (empirical)."""
_MOST_CANCELLATION = (30, 1e3)
"""In float32 and float64: how many times its sum the sizes of the series' terms may add up to."""
_RULE_TOLERANCE = (1e-4, 2e-10)
"""In float32 and float64: the error in a log-density that the rule in time may cause."""


class _Rule(NamedTuple):
    """Atoms of shape (nodes, increments), and an estimate of their relative error."""

    weights: Array
    rates: Array
    error: Array


def log_density(
    model: Model,
    start: Array,
    stop: Array,
    x: Array,
    fall_back: bool = True,
    shortfall: Array | None = None,
) -> tuple[Array, Array]:
    """The log-density at x, whose last axis is the increments, and which of them are approximate.

    It is staged. Without `fall_back` no contour is compiled, and an increment that needs one gets
    the gamma density with its shape and mean, or NaN. `shortfall` is as in a `Span`.
    """
    columns = (start, stop, shortfall, x)
    result = _without_contour(model, *columns)
    if not fall_back or isinstance(model.rate, Constant):
        return result
    limits = {"least": _LEAST_REDONE, "most": tuning().contour_block}
    return redo_where(result[1], partial(_by_contour, model), result, *columns, **limits)


@compiled()
def _without_contour(
    model: Model, start: Array, stop: Array, shortfall: Array | None, x: Array
) -> tuple[Array, Array]:
    columns, block = (start, stop, shortfall, jnp.atleast_2d(x)), tuning().series_block
    coarse = partial(_by_series, _coarse_rule, model, Mode.REVERSE)

    def fine(*columns: Any) -> tuple[Array, Array]:
        values, approximate = _by_fine_rule(model, columns)
        return values, approximate > 0

    if isinstance(model.rate, Constant):
        result = _of_constant_rate(model, *columns), jnp.zeros(start.shape, bool)
    elif len(start) <= _FEW:
        result = fine(*columns)
    else:
        result = map_blocks(coarse, *columns, block=block)
        limits = {"least": _LEAST_REDONE, "most": block // 8}
        result = redo_where(result[1], jax.checkpoint(fine), result, *columns, **limits)
    return result[0].reshape(x.shape), result[1]


@with_partials
def _by_fine_rule(model: Model, columns: Any, mode: Mode) -> tuple[Array, Array]:
    values, approximate = _by_series(_fine_rule, model, mode, *columns)
    return values, approximate.astype(values.dtype)


def total_shape(model: Model, start: Array, stop: Array) -> Array:
    """The growth of the shape over (start, stop], jumps included."""
    growth, breaks = model.growth(start, stop), model.all_breaks()
    if not breaks.size:
        return growth
    smooth = count_below(breaks, start) == count_below(breaks, stop, inclusive=True)
    return jnp.where(smooth, growth, model.shape_at(stop) - model.shape_at(start))


def log_gamma_density(shape: Array, rate: Array, x: Array) -> Array:
    """In Stirling's centred form, which loses no digits at a large shape."""
    mean = quotient(shape, rate)
    near = jnp.abs(x - mean) < 0.5 * mean
    excess = quotient(x, mean) - 1
    log_x = log(x)
    far = log_x - log(mean) - excess
    deviance = jnp.where(near, log1pmx(jnp.where(near, excess, 0)), far)
    return shape * deviance - log_x + (0.5 * log(shape) - HALF_LOG_TWO_PI - stirling_error(shape))


def _of_constant_rate(
    model: Model, start: Array, stop: Array, shortfall: Array | None, x: Array
) -> Array:
    ordered = (start >= 0) & (stop >= start) & (stop < np.inf)
    total, rate = total_shape(model, start, stop)[None], model.rate.value
    if shortfall is not None:
        total += Span(model, start, stop, shortfall).lost_growth()[None]
    valid = ordered[None] & (total >= 0) & is_positive(rate) & ~jnp.isnan(x)
    inside = valid & (total > 0) & is_positive(x)
    at_zero = jnp.where(total < 1, np.inf, jnp.where(total == 1, log(rate), -np.inf))
    edge = jnp.where(valid, jnp.where(x == 0, at_zero, -np.inf), np.nan)
    values = log_gamma_density(jnp.where(total > 0, total, 1), rate, jnp.where(inside, x, 1))
    return jnp.where(inside, values, edge)


def _by_contour(
    model: Model, start: Array, stop: Array, shortfall: Array | None, x: Array
) -> tuple[Any, Any]:
    module = array_module(x)
    outside = (x < 0) | (x == np.inf)
    pdf = log_values(Span(model, start, stop, shortfall), module.where(outside, 1, x)).pdf
    return module.where(outside & ~module.isnan(pdf), -np.inf, pdf), np.zeros(start.shape, bool)


def _by_series(
    make_rule: Callable[..., _Rule],
    model: Model,
    mode: Mode,
    start: Array,
    stop: Array,
    shortfall: Array | None,
    x: Array,
) -> tuple[Array, Array]:
    """The module's formula on the atoms of `make_rule`, and which increments it does not settle.

    Where the series has not converged, the value is that of the gamma law with the same mean.
    """
    dtype = x.dtype
    ordinary, start, stop, x = _with_stand_ins(start, stop, x)
    weights, rates, error = make_rule(model, start, stop)
    if shortfall is not None:
        weights *= 1 + quotient(jnp.where(ordinary, shortfall, 0), stop - start)[None]
    lightest, slowest, heaviest, fastest = _extremes(weights, rates)
    usable = (lightest >= 0) & is_positive(heaviest) & (slowest > 0) & (fastest < np.inf)
    weights, rates = (jnp.where(usable[None], array, 1) for array in (weights, rates))
    total, moment, mean = _sums(weights, weights * rates, quotient(weights, rates))
    centre, farthest = quotient(moment, total), lax.stop_gradient(x.max(0))
    reach = centre * farthest
    deviation = jnp.maximum(centre - slowest, fastest - centre) * farthest
    mild = usable & (deviation < total + _MOST_GROWING_TERMS) & (slowest > _SLOWEST * centre)
    offsets = jnp.where(mild[None], quotient(centre[None] - rates, centre[None]), 0)
    rounds = 1 if make_rule is _coarse_rule else 8
    correction, converged = _log_correction(
        weights, offsets, total, reach, x / farthest[None], mild, rounds, mode
    )
    # Far in the right tail, the slowest atoms count exponentially more than the rule's tests show.
    tilt = lax.stop_gradient(jnp.maximum((centre - slowest) * farthest - total, 0))
    error = error + (error + float(jnp.finfo(dtype).eps)) * (libm.exp(tilt) - 1)
    sensitivity = jnp.abs(reach - total) + jnp.sqrt(total) + 1
    exact = ordinary & converged & (error * sensitivity < by_precision(dtype, *_RULE_TOLERANCE))
    if model.all_breaks().size:
        breaks = model.all_breaks()
        exact &= count_below(breaks, start) == count_below(breaks, stop, inclusive=True)
    rate = jnp.where(converged, centre, quotient(total, mean))
    values = log_gamma_density(total[None], rate[None], x) + correction
    return jnp.where(usable[None], values, np.nan), ~exact


def _with_stand_ins(start: Array, stop: Array, x: Array) -> tuple[Array, Array, Array, Array]:
    """Which increments are ordinary, and the arguments with harmless values for the others. Those
    keep NaN out of the gradients of the increments that the contour will replace."""
    ordinary = (stop > start) & (start >= 0) & (stop < np.inf) & jnp.all((x > 0) & (x < np.inf), 0)
    last = lax.stop_gradient(jnp.where(ordinary, stop, 0).max(initial=0))
    last = jnp.where(last > 0, last, 1)
    start, stop = jnp.where(ordinary, start, last / 2), jnp.where(ordinary, stop, last)
    return ordinary, start, stop, jnp.where(ordinary[None], x, 1)


def _log_correction(
    weights: Array,
    offsets: Array,
    total: Array,
    reach: Array,
    shares: Array,
    mild: Array,
    rounds: int,
    mode: Mode,
) -> tuple[Array, Array]:
    """log(Π (1 − d)^w Σ c_k (cx)^k / (A)_k) at cx = reach × shares, and whether it has converged.
    It is 0 where it has not, or where the increment is not `mild` enough to try."""
    dtype = reach.dtype
    # Σ w d is 0 only to rounding, which a large shape magnifies and the series then sees.
    (log_factor,) = _sums(weights * (log1pmx(-offsets) - offsets))
    mild &= -log_factor * reach * reach < _GREATEST_SECOND_TERM * (total + 1) ** 2
    reached = jnp.where(mild, reach, 0)
    series, size, tail = _series(weights, offsets, total, reached, shares, rounds, mode)
    least = series.min(0)
    converged = mild & (tail < _tolerance(dtype) * least)
    converged &= size < by_precision(dtype, *_MOST_CANCELLATION) * least
    correction = log_factor[None] + log(jnp.where(converged[None], series, 1))
    return jnp.where(converged[None], correction, 0), converged


def _tolerance(dtype: np.dtype) -> float:
    return by_precision(dtype, 3e-6, 2e-11)


class _Sums(NamedTuple):
    """Each atom's part of the last term, that term, and at each point its power and the sum."""

    parts: Array
    term: Array
    power: Array
    series: Array
    size: Array
    tail: Array


def _series(
    weights: Array,
    offsets: Array,
    total: Array,
    reach: Array,
    shares: Array,
    rounds: int,
    mode: Mode,
) -> tuple[Array, Array, Array]:
    """The sum at cx = reach × shares, and at reach the size of all terms and of the last two."""

    def add_term(sums: _Sums, k: Array) -> tuple[_Sums, None]:
        parts = offsets * (reach / (total + (k - 1)))[None] * (sums.parts + sums.term[None])
        term, power = _sum(weights * parts) / k, sums.power * shares
        latest, before = (jnp.abs(lax.stop_gradient(x)) for x in (term, sums.term))
        return _Sums(
            parts,
            term,
            power,
            sums.series + term[None] * power,
            sums.size + latest,
            latest + before,
        ), None

    def add_round(done: Any, sums: _Sums) -> _Sums:
        orders = jnp.asarray(done * terms, total.dtype) + np.arange(1, terms + 1, dtype=total.dtype)
        return short_scan(add_term, sums, orders)[0]

    def unfinished(_: Array, sums: _Sums) -> Array:
        return sums.tail > _tolerance(total.dtype) * sums.series.min(0)

    terms = by_precision(total.dtype, 6, 10)
    one, ones = jnp.ones_like(total), jnp.ones_like(shares)
    sums = _Sums(jnp.zeros_like(weights), one, ones, ones, one, one)
    sums = add_round(0, sums) if rounds == 1 else repeat(unfinished, add_round, sums, rounds, mode)
    return sums.series, sums.size, sums.tail


def _extremes(*arrays: Array) -> list[Array]:
    """The minima and then the maxima, over the first axis."""
    if len(arrays[0]) > _FEW_ROWS:
        return reduce_rows(minima=arrays, maxima=arrays)
    fixed = lax.stop_gradient(arrays)
    return [reduce(combine, rows) for combine in (jnp.minimum, jnp.maximum) for rows in fixed]


def _sums(*arrays: Array) -> list[Array]:
    return sum_rows(list(arrays)) if len(arrays[0]) > _FEW_ROWS else [*map(_sum, arrays)]


@jax.custom_jvp
def _sum(rows: Array) -> Array:
    return rows.sum(0) if len(rows) > _FEW_ROWS else reduce(jnp.add, rows)


# In reverse mode the slices would become padding, which stops the loops from being vectorised.
_sum.defjvps(lambda tangent, *_: tangent.sum(0))


@cache
def _end_weights(count: int, dtype: np.dtype) -> np.ndarray:
    """The weights that extrapolate from Gauss nodes to 0 and to 1, of shape (count, 2)."""
    nodes = 2 * gauss_legendre(count, np.dtype(float))[0] - 1
    basis = partial(np.polynomial.legendre.legvander, deg=count - 1)
    return np.linalg.solve(basis(nodes).T, basis(np.array([-1.0, 1.0])).T).astype(dtype)


def _coarse_rule(model: Model, start: Array, stop: Array) -> _Rule:
    """A few Gauss nodes, trusted if they predict the rate at the ends and the shape's growth."""
    count, eps = by_precision(start.dtype, 4, 6), float(jnp.finfo(start.dtype).eps)
    times, steps = gauss_nodes(start, stop, count)
    weights, rates = unfused(
        any_in_batch(stop > start),
        lambda: (steps * model.slope_at(times), model.rate_at(times)),
        (times, times),
    )
    fixed, lower, upper, total, inner = lax.stop_gradient(
        (model, start, stop, _sum(weights), rates)
    )
    rise, noise = fixed.rise(lower, upper, total)
    ends = fixed.rate_at(jnp.stack([lower, upper]))
    predicted = _sum((inner - inner[:1])[:, None] * _end_weights(count, start.dtype)[:, :, None])
    misses = jnp.maximum(jnp.abs(predicted + inner[:1] - ends) / ends - 16 * eps, 0)
    if isinstance(model.rate, _Formula):
        # Of an analytic curve, Gauss's rule gets twice as many digits as extrapolation does.
        misses *= jnp.fmin(100 * misses * ends / jnp.abs(ends[1] - ends[0])[None], 1)
    error = _sum(misses) + jnp.maximum(jnp.abs(rise - total) - noise, 0) / total
    return _Rule(weights, rates, jnp.where(lower > 0, error, np.inf))


def _fine_rule(model: Model, start: Array, stop: Array) -> _Rule:
    """A tanh-sinh rule, which allows an infinite slope at 0, checked by every other node."""
    count, eps = by_precision(start.dtype, 29, 57), float(jnp.finfo(start.dtype).eps)
    nodes, _, steps = tanh_sinh(count, start.dtype, by_precision(start.dtype, 2.5, 3.2))
    width = (stop - start)[None]
    times = start[None] + width * nodes[:, None]
    slopes, rates = width * steps[:, None] * model.slope_at(times), model.rate_at(times)
    # Every other node makes a rule of its own, so alternating signs give the difference.
    signs = np.where(np.arange(count) % 2, 1, -1).astype(start.dtype)[:, None]
    levels = lax.stop_gradient(rates / rates[:1] - 1)
    mass, *differences = sum_rows([slopes, *(signs * slopes * levels**n for n in (1, 2))])
    rise, noise = model.rise(start, stop, mass)
    missed = rise - mass
    # What lies before the first node of an interval from the origin is lumped into that node.
    lumped = (np.arange(count) == 0)[:, None] & (start == 0)[None]
    weights = jnp.where(lumped, jnp.maximum(slopes + missed[None], 0), slopes)
    before, early = model.shape_at(jnp.stack([start, times[1]]))
    allowed = noise + jnp.where(start == 0, early - before, 0)
    error = (sum(map(jnp.abs, differences)) + jnp.maximum(jnp.abs(missed) - allowed, 0)) / mass
    return _Rule(stored(weights), rates, lax.stop_gradient(jnp.maximum(error - 4 * eps, 0)))
