"""What a cycle of periodic inspection holds on average, for every replacement level at once.

Let Fₖ be the cdf of the wear at the k-th inspection, M the level and L the threshold. A cycle has
Σ Fₖ(M) inspections, from k = 0. With S and f the tail and the density of the increment over a time
u after the k-th, the unit is still in use then and has failed with probability

    G(u) = Fₖ(M) S(L − M) − ∫₀ᴹ f(L − x) Fₖ(x) dx.

Its sum at the next inspections is the chance of a corrective replacement, and its integral the
downtime (Park 1988; van Noortwijk 2009). Every term is a running integral of a density in x. So one
grid in x serves all levels, and the tails cost no inversion of their own.
"""

from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from .._arrays.trees import select
from .._loops.blocks import map_rows
from .._loops.compiling import compiled
from .._loops.loops import Mode, repeat
from .._math import libm
from .._math.elementary import log, log1p, power
from .._math.partials import with_partials
from .._math.polynomials import by_precision
from .._math.quadrature import chebyshev_sum, gauss_legendre
from .._math.tables import count_below
from ..curves._model import Model
from ._densities import laws_at

MOST_STEPS = 2**14
_ORDER, _TIME_ORDER = 16, 12
_END_PANELS = np.array([3.0, 10.0, 22.0])
"""Their edges, in the logit of x / L beyond the last even one. An increment of small shape makes
the integrands powers of the distance to an end, which are smooth in that logit."""
_DEVIATIONS_A_PANEL = 6.0


class Grid(NamedTuple):
    """Panels in the logit of x / L: their `edges`, and `logits` at Gauss nodes in each."""

    edges: np.ndarray
    logits: np.ndarray
    to_series: np.ndarray
    """From values at a panel's nodes to a Chebyshev series."""
    to_integrals: np.ndarray
    """From those values to the integrals from the panel's start to each node, and to its end."""


@cache
def wear_grid(panels: int, dtype: np.dtype) -> Grid:
    """Even in arcsin √(x / L), where a law of either x or L − x has about one width throughout."""
    inner = 2 * np.log(np.tan(np.arange(1, panels) * np.pi / (2 * panels)))
    # The last increments of a wear that levels off are narrow, and lie in the end panels.
    splits = 1 if panels <= 24 else min(panels // 12, 8)
    ends = np.interp(np.arange(1, 3 * splits + 1) / splits, range(4), [0, *_END_PANELS])
    edges = np.concatenate([inner[0] - ends[::-1], inner, inner[-1] + ends])
    nodes = np.polynomial.legendre.leggauss(_ORDER)[0]
    logits = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, _ORDER - 1))
    integrals = chebyshev.chebval(np.append(nodes, 1), chebyshev.chebint(to_series, lbnd=-1)) / 2
    return Grid(*(x.astype(dtype) for x in (edges, logits, to_series.T, integrals)))


class Cycle(NamedTuple):
    """The mean number of inspections, the chance of a failure and the mean downtime, in that order
    on a first axis: `at_nodes` of the grid, and `at_zero`, where every inspection replaces.
    `roughness` is about 30 times the error that the grid causes."""

    at_nodes: Array
    at_zero: Array
    roughness: Array


class Units(NamedTuple):
    """The `model` of units that fail at these `thresholds`, in these `shares`. From the age
    `horizon` on an inspection replaces any unit, and after the age `end` no unit fails."""

    model: Model
    thresholds: Array
    shares: Array
    horizon: Array
    end: Array


@compiled("panels")
def cycles(units: Units, intervals: Array, panels: int) -> Cycle:
    """For a vector of intervals, which are the last axis of the result. One of 0 takes no work. A
    cycle of more than `MOST_STEPS` steps gives NaN."""
    return with_partials(partial(_cycles, panels))(units, intervals)


def _cycles(panels: int, units: Units, intervals: Array, mode: Mode) -> Cycle:
    grid = wear_grid(panels, intervals.dtype)
    size = units.thresholds.size * grid.logits.size
    rows = map_rows(partial(_cycle, units, grid, mode), intervals, 2**12 * size)
    return Cycle(*(jnp.moveaxis(x, 0, -1) for x in rows))


class _Progress(NamedTuple):
    """The inspections that are past, and the place that `_time_rule` has `reached` since the
    last."""

    total: Cycle
    inspections: Array
    reached: Array
    pending: Array


def _cycle(units: Units, grid: Grid, mode: Mode, interval: Array) -> Cycle:
    """For one interval, add up the terms of each inspection until no unit is in use.

    A step of the loop takes one panel of the time from an inspection to the next.
    """
    dtype = interval.dtype

    def advance(_: Array, state: _Progress) -> _Progress:
        """Add one panel's terms. The last of an interval adds those of the inspection too."""
        start = state.inspections * interval
        # A unit that outlasts the end wears no more, so all its further inspections are alike.
        is_settled = start >= units.end
        left = lax.stop_gradient(
            jnp.ceil((units.horizon - start) / jnp.where(is_settled, interval, 1))
        )
        alike, start = jnp.where(is_settled, left, 1), jnp.minimum(start, units.end)
        length = jnp.minimum(interval, jnp.maximum(units.end - start, 0))
        shares, spans, reached = _time_rule(units, start, length, state.reached)
        is_last = ~(reached < 1)
        at_end = is_last.astype(dtype)
        # The first row is for the next inspection. The second integrates over the time to it.
        mixing = jnp.stack(
            [
                jnp.append(0 * spans, at_end),
                jnp.append(length * spans, at_end * (interval - length)),
            ]
        )
        stops = start + length * jnp.append(shares, 1)
        in_use, failed, tails, roughness = _figures(units, grid, start, stops, mixing)
        total = Cycle(
            state.total.at_nodes + jnp.concatenate([at_end * alike * in_use[None], failed]),
            state.total.at_zero + jnp.where(start == 0, jnp.append(at_end, tails), 0),
            jnp.maximum(state.total.roughness, lax.stop_gradient(roughness)),
        )
        goes_on = in_use[-1, -1] > by_precision(dtype, 1e-7, 1e-10)
        goes_on &= (start + interval < units.horizon) & ~is_settled
        reached = jnp.where(is_last, 0, reached)
        following = _Progress(total, state.inspections + at_end, reached, ~is_last | goes_on)
        return select(state.pending, following, state)

    zero = jnp.zeros((), dtype)
    nothing = Cycle(jnp.zeros((3, *grid.logits.shape), dtype), jnp.zeros(3, dtype), zero)
    state = _Progress(nothing, zero, zero, interval > 0)
    state = repeat(lambda _, state: state.pending, advance, state, MOST_STEPS, mode)
    return Cycle(*(jnp.where(state.pending, np.nan, part) for part in state.total))


def _time_rule(
    units: Units, start: Array, length: Array, lower: Array
) -> tuple[Array, Array, Array]:
    """Shares of an interval and their weights on the panel from `lower`, and where that ends.

    Panels are even in a root of the share, which crowds the nodes at the start: G has a term in
    u log u there if the level is the threshold, and in a new unit a power of u. They end at breaks.
    """
    nodes, weights = gauss_legendre(_TIME_ORDER, start.dtype)
    degree = jnp.where(start == 0, 3, 2).astype(start.dtype)
    count = _time_panels(*lax.stop_gradient((units, start, length)), degree)
    upper = (jnp.floor(lower * count + 0.01) + 1) / count
    if (breaks := units.model.all_breaks()).size:
        ahead = (breaks > start) & (breaks < start + length)
        places = power(jnp.where(ahead, (breaks - start) / length, 1), 1 / degree)
        upper = jnp.minimum(upper, jnp.where(places > lower, places, 1).min())
    roots = lower + (upper - lower) * nodes
    slopes = jnp.where(start == 0, roots * roots, roots)
    return slopes * roots, degree * slopes * (upper - lower) * weights, upper


def _time_panels(units: Units, start: Array, length: Array, power: Array) -> Array:
    """G rises while the mean wear gains about one deviation. That is quickest at the end, and
    slower where units differ."""
    model, middle, stop = units.model, start + length / 2, start + length
    growth = model.shape_at(stop) - model.shape_at(start)
    root = jnp.sqrt(jnp.maximum(growth, float(jnp.finfo(growth.dtype).tiny)))
    quickening = jnp.clip(model.rate_at(middle) / model.rate_at(stop), 1, 4)
    speed = jnp.fmax(power * length * model.slope_at(stop) / root, 2 * root) * quickening
    scales = units.thresholds / jnp.sum(units.shares * units.thresholds)
    speed *= lax.rsqrt(1 + growth * jnp.sum(units.shares * (scales - 1) ** 2))
    return jnp.clip(jnp.nan_to_num(jnp.ceil(speed / _DEVIATIONS_A_PANEL)), 1, 256)


def _figures(
    units: Units, grid: Grid, start: Array, stops: Array, mixing: Array
) -> tuple[Array, Array, Array, Array]:
    """At the inspection at `start`, as means over the units: Fₖ at the nodes, two mixtures of G
    over the `stops`, the same of S(L), and the roughness."""
    is_wear = (np.arange(len(stops) + 1) == 0)[:, None]
    ends = jnp.where(is_wear, libm.sigmoid(grid.edges[0]), 1) * units.thresholds[None]
    starts = jnp.append(0 * start, jnp.full_like(stops, start))
    # The grid is symmetric, so the wear x takes the same values as y = L − x, in reverse.
    y = (units.thresholds[:, None, None] * libm.sigmoid(-grid.logits)[None]).ravel()
    splits = max(len(grid.logits).bit_length() // 2 - 1, 1)
    laws = laws_at(units.model, starts, jnp.append(start, stops), y, ends, splits)
    tails = jnp.matmul(mixing, laws.sf[1:], precision="highest")
    # dx is x y / L in the logit, and each density already has one of those two factors.
    shape = (-1, len(units.shares), *grid.logits.shape)
    stretch = (libm.sigmoid(grid.logits) * np.diff(grid.edges)[:, None])[None, None]
    wear = (laws.densities[0].reshape(shape) * stretch)[..., ::-1, ::-1]
    passing = jnp.matmul(mixing, laws.densities[1:], precision="highest").reshape(shape) * stretch

    def running(integrands: Array) -> Array:
        """From the first edge to each node."""
        parts = jnp.matmul(integrands, grid.to_integrals, precision="highest")
        return parts[..., :-1] + (jnp.cumsum(parts[..., -1:], -2) - parts[..., -1:])

    def mean(figures: Array) -> Array:
        return jnp.tensordot(units.shares, figures, (0, 1), precision="highest")

    integrands = jnp.concatenate([wear, passing])
    in_use, beyond = jnp.split(running(integrands), [1])
    in_use += laws.cdf[:1, :, None, None]
    failed = in_use * (tails[..., None, None] + beyond) - running(passing * in_use)
    # An error in f(L − x) moves G only in proportion to the units whose wear lies above x.
    felt = jnp.concatenate([wear, passing[:1] * (in_use[..., -1:, -1:] - in_use)])
    last_terms = jnp.matmul(felt, grid.to_series[:, -2:], precision="highest")
    roughness = jnp.maximum(mean(jnp.abs(last_terms)).sum((1, 2)).max(), 30 * laws.error)
    return mean(in_use)[0], mean(failed), mean(tails), roughness


@compiled("panels")
def at_levels(cycle: Cycle, column: Array, share: Array, panels: int) -> Array:
    """The three figures, on a first axis, for levels that are this `share` of the threshold."""
    grid = wear_grid(panels, share.dtype)
    column, share = jnp.broadcast_arrays(column, share)
    inside = (share > 0) & (share < 1)
    safe = jnp.where(inside, share, 0.5)
    logit = jnp.where(inside, log(safe) - log1p(-safe), grid.edges[-1])
    logit = jnp.clip(logit, grid.edges[0], grid.edges[-1])
    edges = jnp.asarray(grid.edges)
    panel = count_below(edges[1:-1], logit)
    position = 2 * (logit - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
    series = jnp.einsum("fpnc,nk->kcpf", cycle.at_nodes, grid.to_series, precision="highest")
    values = chebyshev_sum(list(series[:, column, panel]), position[..., None])
    values = jnp.where((share <= 0)[..., None], cycle.at_zero.T[column], jnp.maximum(values, 0))
    return jnp.moveaxis(values, -1, 0)
