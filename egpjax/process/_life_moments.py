"""The mean and variance of a lifetime, by adaptive quadrature of its reliability R."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.types import LogValues
from .._loops.compiling import compiled, is_small
from .._loops.loops import Mode
from .._loops.stages import map_padded, staged, taken, unflatten
from .._loops.tuning import tuning
from .._math.elementary import exp, log
from .._math.panels import Panels, gauss_nodes, subdivide
from .._math.partials import with_partials
from .._math.polynomials import by_precision
from .._math.reductions import sum_rows
from ._time_scales import TimeGrid

_PARTS = 8
"""Each round splits one panel in this many, which fills a block of contour integrals."""
_ORDER = 20
_NODES = _ORDER + _ORDER // 2 + 2
"""Of a panel: a Gauss rule, one of half the order to check it, and both ends."""
_ROUNDS = 40
_LEAST_LIVES = 16
"""In a block. With fewer, the steps between the contours would take most of the time."""
_LOG_IMPOSSIBLE = -708.0
"""A chance of never failing that float64 cannot hold counts as 0, in both precisions."""


class _Areas(NamedTuple):
    """Over each panel: ∫ R, ∫ R (t − lower) / width, the same for 1 − R, which keeps its own
    digits, and the error of the first."""

    alive: Array
    alive_moment: Array
    failed: Array
    failed_moment: Array
    error: Array


@staged()
def life_moments(life: Any) -> tuple[Array, Array]:
    """The mean and the variance of each `Lifetime` of a batch. It is staged.

    The mean is ∫ R dt. Panels in log t cover the times up to a horizon, beyond which a bound shows
    R to be negligible, and the worst panel is split until all are accurate.
    """
    block = max(tuning().contour_block // (_PARTS * _NODES), _LEAST_LIVES)
    shape = life._batch_shape()
    shared, columns = life._split(shape)
    length = min(1 << max(math.prod(shape) - 1, 0).bit_length(), block)
    integrate = _in_one_program if life.process.is_gamma() else with_partials(_integrate)
    return unflatten(map_padded(integrate, shared, columns, length=length, block=block), shape)


@compiled()
def _in_one_program(shared: Any, columns: dict[str, Array]) -> tuple[Array, Array]:
    """A closed form has no costly compilation to share, and takes less time than stages would."""
    return with_partials(_integrate)(shared, columns)


def _integrate(shared: Any, columns: dict[str, Array], mode: Mode) -> tuple[Array, Array]:
    """`life_moments` for one block. The `columns` are the fields that differ within it."""
    # A single lifetime keeps the layout that its other methods were compiled for.
    single = len(columns["start"]) == 1
    life = shared._joined(taken(columns, 0) if single else columns)
    edges, horizon = _first_panels(life, life._time_grid())

    def assess(edges: Array) -> _Areas:
        return _areas(edges, life._map(type(life)._evaluate_for_quantile, _times(edges)))

    figures = len(_Areas._fields)
    table, left = subdivide(
        assess, _excess, edges, figures=figures, rounds=_ROUNDS, parts=_PARTS, mode=mode
    )
    return _moments(table, left, horizon)


@compiled(quick=lambda life, grid: life.start.size == 1)
def _first_panels(life: Any, grid: TimeGrid) -> tuple[Array, Array]:
    """Their edges, and the horizon, which is 0 if the life is and infinite if it may be."""
    margin = life._widest_margin()
    typical, horizon = (x.reshape(-1) for x in grid.map(_horizon, margin))
    horizon = jnp.where(margin.reshape(-1) == 0, 0, horizon)
    end = jnp.where((horizon > 0) & (horizon < np.inf), horizon, 0)[None]
    # Even steps in log t, from well before the typical life.
    shares = np.linspace(1, 0, _PARTS, dtype=end.dtype)[:, None]
    ratio = jnp.where(end > typical[None], typical[None] / end, 1) / 2
    edges = jnp.concatenate([0 * end, end * exp(shares * log(ratio))])
    breaks = life.process.all_breaks()
    if breaks.size:
        cuts = jnp.clip(breaks[:, None] - life.start.reshape(1, -1), 0, end)
        edges = jnp.sort(jnp.concatenate([edges, cuts]), axis=0)
    return edges, horizon


def _horizon(grid: TimeGrid, margin: Array) -> tuple[Array, Array]:
    """A typical life, and a time by which t² R(t) is negligible, from Chernoff's bound
    R ≤ exp(c − Λ(c / margin)). That is infinite if the unit may never fail."""
    levels = np.exp2(np.arange(0, 28, 1.5)).astype(margin.dtype)
    steps = jax.vmap(lambda c: grid.exponent_steps(c / margin))(levels)
    exponents = jnp.cumsum(steps, axis=1)
    log_bound = (levels[:, None] - exponents).min(0)
    typical = grid.typical_time(exponents[0])
    log_weight = 2 * log(jnp.maximum(grid.times / typical, 1))
    negligible = log_bound + log_weight < by_precision(margin.dtype, -18, -34)
    may_survive = grid.converges(steps[0]) & (log_bound[-1] > _LOG_IMPOSSIBLE)
    horizon = jnp.append(grid.times, np.nan)[jnp.argmax(jnp.append(negligible, True))]
    return typical, jnp.where(may_survive, np.inf, horizon)


def _rule(edges: Array) -> tuple[Array, Array]:
    """Times of shape (nodes, panels, batch), and weights, which are 0 at the two ends."""
    lower, upper = edges[:-1], edges[1:]
    times, weights = gauss_nodes(lower, upper, _ORDER, _ORDER // 2)
    inset = jnp.minimum(1e-6 * jnp.stack([lower, upper]), (upper - lower)[None] / 512)
    ends = jnp.stack([lower + inset[0], upper - inset[1]])
    return jnp.concatenate([times, ends]), jnp.concatenate([weights, 0 * ends])


@compiled(quick=is_small)
def _times(edges: Array) -> Array:
    return _rule(edges)[0]


@compiled(quick=is_small)
def _areas(edges: Array, law: LogValues) -> _Areas:
    """Each panel's integrals and their error, from the life's law at the times of `_rule`.

    The error is the difference between the two Gauss rules, plus any drop that neither resolves,
    less what rounding alone would explain.
    """
    times, weights = _rule(edges)
    is_fine = (np.arange(_NODES) < _ORDER)[:, None, None]
    fine, widths = jnp.where(is_fine, weights, 0), jnp.diff(edges, axis=0)
    since = (times - edges[None, :-1]) / jnp.where(widths > 0, widths, 1)[None]
    alive, failed = exp(law.sf), exp(law.cdf)
    terms = [fine * tail * factor for tail in (alive, failed) for factor in (1, since)]
    *areas, coarse = sum_rows([*terms, (weights - fine) * alive])
    # Both rules may miss a sudden drop alike: at an end, or midway, where both are symmetric. The
    # reliability is monotone, so it shows as one step far greater than those beside it.
    in_order = jnp.concatenate([alive[-2:-1], alive[:_ORDER], alive[-1:]])
    steps = jnp.pad(jnp.abs(jnp.diff(in_order, axis=0)), ((1, 1), (0, 0), (0, 0)))
    sudden = jnp.maximum(steps[1:-1] - 2 * (steps[:-2] + steps[2:]), 0)
    unseen = (jnp.concatenate([weights[:1], weights[:_ORDER]]) * sudden).sum(0)
    # A narrow law also feels the rounding of the times.
    drop = edges[1:] * jnp.abs(alive[-2] - alive[-1])
    noise = 16 * float(jnp.finfo(edges.dtype).eps) * (areas[0] + drop / 4)
    error = jnp.maximum(jnp.abs(areas[0] - coarse) + unseen - noise, 0)
    return _Areas._make([*areas, error])


def _excess(panels: Panels) -> Array:
    """The error beside the life's spread, so that a narrow law gets its variance right too."""
    areas = _Areas(*panels.figures)
    spread = jnp.minimum(areas.alive, areas.failed).sum(0)[None]
    allowed = by_precision(spread.dtype, 3e-4, 1e-8) * spread
    return jnp.where(areas.error == 0, 0, areas.error / allowed)


@compiled(quick=is_small)
def _moments(table: Array, excess: Array, horizon: Array) -> tuple[Array, Array]:
    """The variance is 2 ∫ |t − mean| × the smaller tail, so a narrow law loses no digits."""
    panels = Panels.of(table)
    areas = _Areas(*panels.figures)
    mean = areas.alive.sum(0)
    # In units of the mean, nothing overflows before the variance does.
    unit = lax.stop_gradient(jnp.where(mean > 0, mean, 1))
    gap, width = (
        (mean[None] - panels.lower) / unit[None],
        (panels.upper - panels.lower) / unit[None],
    )
    areas = _Areas(*(area / unit[None] for area in areas))
    before = gap * areas.failed - width * areas.failed_moment
    after = width * areas.alive_moment - gap * areas.alive + jnp.where(gap > 0, gap * gap / 2, 0)
    halves = jnp.where(panels.filled(), jnp.where(panels.upper <= mean[None], before, after), 0)
    mean, var = (
        jnp.where(horizon < np.inf, jnp.where(excess <= 1, moment, np.nan), horizon)
        for moment in (mean, 2 * jnp.maximum(halves.sum(0), 0) * unit * unit)
    )
    return mean, var
