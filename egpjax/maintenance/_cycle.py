"""What a cycle of periodic inspection holds on average, for every replacement level at once.

Let Fₖ be the cdf of the wear at the k-th inspection, M the level and L the threshold. A cycle has
Σ Fₖ(M) inspections, from k = 0. With S and f the tail and the density of the increment over a time u
after the k-th, the unit is still in use then and has failed with probability

    G(u) = Fₖ(M) S(L − M) − ∫₀ᴹ f(L − x) Fₖ(x) dx.

Its sum at the next inspections is the chance of a corrective replacement, and its integral the
downtime (Park 1988; van Noortwijk 2009). Every term is a running integral of a density in x. So one
grid in x serves all levels, and the tails cost no inversion of their own.
"""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from .._model import Model
from .._numerics import libm
from .._numerics.blocks import map_rows, stored
from .._numerics.compiling import compiled
from .._numerics.elementary import log, stirling_error
from .._numerics.loops import Mode, repeat, with_partials
from .._numerics.polynomials import by_precision
from .._numerics.quadrature import gauss_legendre
from .._numerics.tables import count_below
from ..curves import Constant
from ..inversion._contour import log_values
from ..inversion._short import log_density, total_shape
from ..inversion._sources import Span
from ..special._regularized import gamma_tails

MOST_STEPS = 2**14
_ORDER, _TIME_ORDER = 16, 12
_END_PANELS = np.array([3.0, 10.0, 22.0])
"""Their edges, in the logit of x / L beyond the last even one. An increment of small shape makes
the integrands powers of the distance to an end, which are smooth in that logit."""
_TIME_PANELS = 0.35
"""For each unit of √shape in an interval: G rises over a share of about 1 / √shape of it."""


class Grid(NamedTuple):
    """Panels in the logit of x / L: their `edges`, and `logits` at Gauss nodes in each."""

    edges: np.ndarray
    logits: np.ndarray
    to_series: np.ndarray
    """From values at a panel's nodes to a Legendre series."""
    to_integrals: np.ndarray
    """From those values to the integrals from the panel's start to each node, and to its end."""


@cache
def grid(panels: int, dtype: np.dtype) -> Grid:
    """Even in arcsin √(x / L), where a law of either x or L − x has about one width throughout."""
    inner = 2 * np.log(np.tan(np.arange(1, panels) * np.pi / (2 * panels)))
    edges = np.concatenate([inner[0] - _END_PANELS[::-1], inner, inner[-1] + _END_PANELS])
    nodes = legendre.leggauss(_ORDER)[0]
    logits = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    to_series = np.linalg.inv(legendre.legvander(nodes, _ORDER - 1))
    integrals = legendre.legval(np.append(nodes, 1), legendre.legint(to_series, lbnd=-1)) / 2
    return Grid(*(x.astype(dtype) for x in (edges, logits, to_series.T, integrals)))


class Cycle(NamedTuple):
    """The mean number of inspections, the chance of a failure and the mean downtime, in that order
    on a first axis: `at_nodes` of the grid, and `at_zero`, where every inspection replaces.
    `roughness` is about 30 times the error that the grid causes."""

    at_nodes: Array
    at_zero: Array
    roughness: Array


@compiled("panels")
def cycles(shared: tuple[Model, Array, Array], columns: tuple[Array, Array], panels: int) -> Cycle:
    """For vectors of intervals and of thresholds, which are the last axis of the result.

    `shared` are the model, an age by which every cycle has ended, and one by which every unit has
    failed. A cycle of more than `MOST_STEPS` steps gives NaN.
    """
    return with_partials(partial(_cycles, panels))(shared, columns)


def _cycles(panels: int, shared: Any, columns: tuple[Array, Array], mode: Mode) -> Cycle:
    rows = map_rows(lambda row: _cycle(*shared, *row, panels, mode), columns, 2**24)
    return Cycle(*(jnp.moveaxis(x, 0, -1) for x in rows))


class _Progress(NamedTuple):
    """The inspections that are past, and the panels of time since the last of them."""

    total: Cycle
    inspections: Array
    panel: Array
    pending: Array


def _cycle(
    model: Model,
    horizon: Array,
    end: Array,
    interval: Array,
    threshold: Array,
    panels: int,
    mode: Mode,
) -> Cycle:
    dtype, own = interval.dtype, grid(panels, interval.dtype)
    nodes, weights = gauss_legendre(_TIME_ORDER, dtype)
    x, y = (threshold * libm.sigmoid(side * own.logits) for side in (1, -1))
    stretch = x * y / threshold * np.diff(own.edges)[:, None]
    first = threshold * libm.sigmoid(own.edges[0])

    def running(densities: Array) -> Array:
        """∫ dx from the first edge to each node."""
        parts = jnp.matmul(densities * stretch[None], own.to_integrals, precision="highest")
        return parts[..., :-1] + (jnp.cumsum(parts[..., -1:], -2) - parts[..., -1:])

    def advance(_: Array, state: _Progress) -> _Progress:
        start = state.inspections * interval
        length = jnp.minimum(interval, jnp.maximum(end - start, 0))
        growth = lax.stop_gradient(model.shape_at(start + length) - model.shape_at(start))
        count = jnp.maximum(jnp.ceil(_TIME_PANELS * jnp.sqrt(jnp.maximum(growth, 0))), 1)
        is_last = ~(state.panel + 1 < count)
        shares, time_weights = _time_rule(start, (state.panel + nodes) / count, weights / count)
        stops = start + length * jnp.append(shares, 1)
        below, density, tails, densities = _laws(model, start, stops, first, threshold, x, y)
        # The first mixture is for the next inspection. The second integrates over the time to it.
        at_end = jnp.where(is_last, 1, 0).astype(dtype)
        mixing = jnp.stack(
            [
                jnp.append(0 * time_weights, at_end),
                jnp.append(length * time_weights, at_end * (interval - length)),
            ]
        )
        tails = jnp.matmul(mixing, tails, precision="highest")
        densities = jnp.tensordot(mixing, densities, 1, precision="highest")
        integrands = jnp.concatenate([density[None], densities])
        cdf, passing = jnp.split(running(integrands), [1])
        cdf = below + cdf
        failed = cdf * (tails[:, None, None] + passing) - running(densities * cdf)
        ends = jnp.matmul(
            integrands[:2] * stretch[None], own.to_series[:, -2:], precision="highest"
        )
        roughness = jnp.abs(ends).sum((1, 2)).max()
        is_new = state.inspections == 0
        total = Cycle(
            state.total.at_nodes + jnp.concatenate([at_end * cdf, failed]),
            state.total.at_zero + jnp.where(is_new, jnp.append(at_end, tails), 0),
            jnp.maximum(state.total.roughness, lax.stop_gradient(roughness)),
        )
        goes_on = (start + interval < horizon) & (cdf[0, -1, -1] > by_precision(dtype, 1e-7, 1e-12))
        following = _Progress(
            total,
            state.inspections + at_end,
            jnp.where(is_last, 0, state.panel + 1),
            ~is_last | goes_on,
        )
        return jax.tree.map(partial(jnp.where, state.pending), following, state)

    zero = jnp.zeros((), dtype)
    nothing = Cycle(jnp.zeros((3, *x.shape), dtype), jnp.zeros(3, dtype), zero)
    state = _Progress(nothing, zero, zero, interval > 0)
    state = repeat(lambda _, state: state.pending, advance, state, MOST_STEPS, mode)
    return Cycle(*(jnp.where(state.pending, np.nan, part) for part in state.total))


def _time_rule(start: Array, nodes: Array, weights: Array) -> tuple[Array, Array]:
    """Shares of an interval and their weights, crowded at its start. G has a term in u log u there
    if the level is the threshold, and in a new unit a power of u."""
    power = jnp.where(start == 0, 3, 2).astype(nodes.dtype)
    lower = jnp.where(start == 0, nodes * nodes, nodes)
    return lower * nodes, power * lower * weights


def _laws(
    model: Model, start: Array, stops: Array, first: Array, threshold: Array, x: Array, y: Array
) -> tuple[Array, Array, Array, Array]:
    """The cdf at `first` and the density at x of the wear by the `start`, and the tails at the
    threshold and the densities at y of the increments from there to the `stops`."""
    starts, stops = jnp.append(0 * start, jnp.full_like(stops, start)), jnp.append(start, stops)
    is_wear = np.arange(len(stops)) == 0
    ends = jnp.where(is_wear, first, threshold)
    by_rate = _of_constant_rate if isinstance(model.rate, Constant) else _of_varying_rate
    cdf, sf, densities = by_rate(model, starts, stops, ends, x.ravel(), y.ravel())
    densities = densities.reshape(-1, *x.shape)
    return cdf[0], densities[0], sf[1:], densities[1:]


def _of_constant_rate(
    model: Model, starts: Array, stops: Array, ends: Array, x: Array, y: Array
) -> tuple[Array, Array, Array]:
    """Gamma laws, whose points share their logarithms: each density is one exponential."""
    shapes = total_shape(model, starts, stops)
    rate = jnp.where(model.rate.value > 0, model.rate.value, np.nan)
    idle = shapes == 0
    shapes = jnp.where(idle, 1, jnp.where(shapes > 0, shapes, np.nan))
    tails = gamma_tails(shapes, rate * ends, log(rate * ends))
    log_shapes = log(shapes)
    constants = log_shapes / 2 - math.log(2 * math.pi) / 2 - stirling_error(shapes)
    constants = jnp.where(idle, -np.inf, constants)

    def densities(rows: slice, points: Array) -> Array:
        a, log_a, constant = (column[rows, None] for column in (shapes, log_shapes, constants))
        scaled, logs = (rate * points)[None], stored(log(rate * points))[None]
        return libm.exp(a * (logs - log_a) - (scaled - a) + constant) * stored(1 / points)[None]

    both = jnp.concatenate([densities(slice(1), x), densities(slice(1, None), y)])
    return (
        jnp.where(idle, 1, libm.exp(tails.lower)),
        jnp.where(idle, 0, libm.exp(tails.upper)),
        both,
    )


def _of_varying_rate(
    model: Model, starts: Array, stops: Array, ends: Array, x: Array, y: Array
) -> tuple[Array, Array, Array]:
    """A density is not followed into the far tail, where the series would need the contour."""
    fixed = lax.stop_gradient((model, starts, stops))
    shapes, lowest = total_shape(*fixed), jnp.fmin(*fixed[0].rate_at(jnp.stack(fixed[1:])))
    reach = jnp.fmin((shapes + 8 * jnp.sqrt(shapes) + 32) / lowest, lax.stop_gradient(ends[-1]))
    reach = jnp.where(reach > 0, reach, lax.stop_gradient(ends[-1]))
    tails = log_values(Span(model, starts, stops), jnp.stack([ends, reach]))
    reach = jnp.where(tails.sf[1] < -30, reach, np.inf)[None]
    points = jnp.where((np.arange(len(stops)) == 0)[None], x[:, None], y[:, None])
    # An empty interval has no density, and a stand-in spares the contour.
    idle = (shapes == 0)[None]
    starts, stops = (jnp.where(idle[0], t[-1], t) for t in (starts, stops))
    logs = log_density(
        model, starts, stops, jnp.minimum(points, jnp.where(idle, reach[:, -1:], reach))
    )[0]
    densities = jnp.where((points > reach) | idle, 0, libm.exp(logs))
    return libm.exp(tails.cdf[0]), libm.exp(tails.sf[0]), densities.T


@compiled("panels")
def at_levels(cycle: Cycle, column: Array, share: Array, panels: int) -> Array:
    """The three figures, on a first axis, for levels that are this `share` of the threshold."""
    own = grid(panels, share.dtype)
    column, share = jnp.broadcast_arrays(column, share)
    inside = (share > 0) & (share < 1)
    safe = jnp.where(inside, share, 0.5)
    logit = jnp.where(inside, libm.log(safe) - libm.log1p(-safe), own.edges[-1])
    logit = jnp.clip(logit, own.edges[0], own.edges[-1])
    edges = jnp.asarray(own.edges)
    panel = count_below(edges[1:-1], logit)
    position = 2 * (logit - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
    series = jnp.einsum("fpnc,nk->cpkf", cycle.at_nodes, own.to_series, precision="highest")
    polynomials = [jnp.ones_like(position), position]
    for n in range(1, _ORDER - 1):
        polynomials.append(
            ((2 * n + 1) * position * polynomials[-1] - n * polynomials[-2]) / (n + 1)
        )
    values = (series[column, panel] * jnp.stack(polynomials, -1)[..., None]).sum(-2)
    values = jnp.where((share <= 0)[..., None], cycle.at_zero.T[column], jnp.maximum(values, 0))
    return jnp.moveaxis(values, -1, 0)
