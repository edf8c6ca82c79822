"""Exact paths: a gamma draw at the greatest rate of each cell, and the few jumps that it lacks."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import pytree, select
from .._loops.blocks import skip_if_idle, unfused
from .._math.elementary import exp, log_of_positive
from .._math.panels import Panels, subdivide
from .._math.reductions import reduce_rows
from .._math.tables import count_below
from ..curves._model import Model
from ..random._gamma import draw_scaled_gamma
from ..random._loops import iterate
from ..random._poisson import draw_modest_poisson
from ..random._stream import Stream
from ._cells import (
    Survey,
    cut_at_breaks,
    interval_of,
    jump_cells,
    log_huge_rate,
    probe_count,
    sum_cells,
    survey,
)
from ._continuation import Continuation, continuation, origin_failure
from ._sampler import Sampler

_SPLIT_ABOVE = 16
_CELL_COST = 2.0
"""What one more cell costs, in the candidate jumps that bounds on the rate alone would give."""
_STEPS = 16
"""A monotone rate is bounded on so many parts of a cell, to find a sloping bound for the whole."""
_FEW_CANDIDATES = 0.1
"""Up to this many, a sloping bound would not repay the search for it."""
_MAX_PIECES = 2**20
_MAX_CANDIDATES = 2**14
_NEVER = 50
"""An event of probability exp(−this) is finer than any uniform."""


class _Cell(NamedTuple):
    """A span of time that is drawn in one piece.

    Attributes:
        lower: its start.
        upper: its end. It is 0 in a cell of the continuation.
        base: the shape at its start, counted from the origin in the continuation.
        growth: that of the shape.
        least: a lower bound of log b.
        greatest: an upper bound of log b.
        spread: the candidates for each unit of growth, which is their mean depth below `greatest`.
        time_per_shape: where the shape is as good as straight, its inverse slope, or else 0.
        tilt: how much the candidates' depth rises across the cell.
    """

    lower: Array
    upper: Array
    base: Array
    growth: Array
    least: Array
    greatest: Array
    spread: Array
    time_per_shape: Array
    tilt: Array


class _Plan(NamedTuple):
    """Panels of time, and the number of cells to draw each in: NaN if it cannot be drawn."""

    lower: Array
    upper: Array
    pieces: Array


@pytree
class Exact(Sampler):
    """Exact paths, on any times however coarse. This is the default.

    If lo ≤ b ≤ hi on a cell where the shape grows by A, the increment is G(A)/hi plus finitely
    many jumps: of Poisson(A log(hi/lo)) candidates, each with a time s distributed as da and a
    log-uniform rate R in [lo, hi], those with R > b(s) add an exponential of rate R. For a
    monotone rate, lo follows a line in the shape instead, which spares nearly half of them.

    Where b tends to 0 or infinity at the origin, the first cells are cut in the shape instead of
    in time, with the curves continued as power laws. A draw beyond the floats is inf or 0.

    >>> process = egp.ExtendedGammaProcess(2.0, egp.curves.Exponential(1.0, 0.5))
    >>> process.sample(jax.random.key(0), [1.0, 2.0], (3,), method=egp.samplers.Exact()).shape
    (3, 2)
    """

    def _draw(self, model: Model, stream: Stream, edges: Array) -> Array:
        """Plan panels of time, cut them into cells, and add each cell's draw to its interval.

        The cells are numbered through the panels, and the shape's own jumps follow as
        cells of a constant rate.
        """
        probes, origin = _probes(model, edges), continuation(model, edges)
        plan = _plan(model, origin, edges)
        counts = jnp.where(jnp.isnan(plan.pieces), 1, plan.pieces).astype(np.int32)
        ends = jnp.cumsum(counts, dtype=np.int32)
        tables = jnp.stack(plan), jnp.stack([ends, interval_of(edges, plan.upper)])
        jumps = jump_cells(model, edges) if model.may_jump() else None

        def describe(index: Array) -> tuple[_Cell, Array]:
            slot = count_below(ends, index, inclusive=True)
            (lower, upper, pieces), (end, interval) = (
                jnp.take(t, slot, 1, mode="clip") for t in tables
            )
            after, width = (end - 1 - index).astype(edges.dtype), (upper - lower) / pieces
            start = jnp.where(after + 1 < pieces, upper - (after + 1) * width, lower)
            cell = _describe(model, start, upper - after * width, probes)
            if origin is not None:
                cell = select(slot == len(ends) - 1, _continued(origin, after, pieces), cell)
            cell = cell._replace(growth=jnp.where(jnp.isnan(pieces), np.nan, cell.growth))
            if jumps is None:
                return cell, interval
            is_jump, zero = index >= ends[-1], jnp.zeros_like(lower)
            mass, log_rate, owner = (x[jnp.maximum(index - ends[-1], 0)] for x in jumps)
            jump = _Cell(zero, zero, zero, mass, log_rate, log_rate, zero, zero, zero)
            return select(is_jump, (jump, owner), (cell, interval))

        def describe_once(index: Array) -> tuple[_Cell, Array]:
            # Without the boundary, XLA would repeat the survey's arithmetic for every path.
            blank = _Cell(*[jnp.zeros(index.shape, edges.dtype)] * len(_Cell._fields))
            return unfused(index[0] >= 0, lambda: describe(index), (blank, index))

        count = ends[-1] + (0 if jumps is None else len(jumps[0]))
        return sum_cells(partial(_draw_cell, model, origin), describe_once, count, stream, edges)

    def _failure(self, model: Model, edges: Array) -> str:
        """The cause of a NaN, from the first panel that cannot be drawn."""
        lower, upper, pieces = jax.jit(_plan)(model, continuation(model, edges), edges)
        faulty = np.flatnonzero(np.isnan(pieces))
        if not faulty.size:
            more_room = f"Pass more `panels` than {model.panels} to ExtendedGammaProcess."
            if model.rate_is_monotone():
                return f"The rate changes too much within one of the sampler's cells. {more_room}"
            return (
                "The rate has a feature too narrow for the sampler's probes. List its times in "
                f"`breaks`. If the rate is smooth, the cells are too few. {more_room}"
            )
        first = faulty[np.argmin(lower[faulty])]
        if lower[first] == 0 and (message := origin_failure(model, edges)):
            return message
        where = f"between t = {lower[first]:.6g} and {upper[first]:.6g}"
        if np.isnan(survey(model, lower, upper, _probes(model, edges)).growth[first]):
            return f"The shape falls, or the rate is not positive, {where}. Change that curve."
        return (
            f"The shape is too large {where}: an exact path would take over {_MAX_PIECES} cells. "
            "Use process.sample with method=samplers.DiscretizedRate, whose cost does not grow."
        )


def _probes(model: Model, edges: Array) -> int:
    return probe_count(len(edges) + model.all_breaks().size)


def _negligible(dtype: np.dtype) -> float:
    """So little shape that the chance of a jump in it is below rounding."""
    return float(jnp.finfo(dtype).eps) / 4


def _plan(model: Model, origin: Continuation | None, edges: Array) -> _Plan:
    """The continuation, if there may be one, is the last panel."""
    cuts = cut_at_breaks(model, edges)[:, None]
    cuts = cuts if origin is None else jnp.maximum(cuts, origin.time)
    eps = float(jnp.finfo(edges.dtype).eps)

    def assess(cuts: Array) -> tuple[Array, Array, Array]:
        lower, upper = cuts[:-1], cuts[1:]
        found = survey(model, lower, upper, _probes(model, edges))
        growth = found.growth
        # At a singular origin that is no power law, cells shrink until nothing is left.
        singular = jnp.where(growth > _negligible(edges.dtype), np.inf, 0 * growth)
        candidates = jnp.where(jnp.isnan(found.least), singular, growth * _spread(found))
        return jnp.where(growth == 0, 0, candidates), growth, growth / model.rate_at(upper)

    table, _ = subdivide(assess, _crowding, cuts, figures=3, rounds=2 * model.panels)
    lower, upper, candidates, growth, mean = table[:, :, 0]
    # If the rate tends to infinity, what is left may also be too small to show in the first value.
    in_first = upper <= jnp.where(edges > 0, edges, np.inf).min()
    pieces = _pieces(candidates)
    first, total = reduce_rows(
        [jnp.where(in_first, mean, 0), jnp.where(pieces <= _MAX_PIECES, pieces, 1)]
    )
    unseen = (candidates == np.inf) & (model.rate_at(lower) == np.inf) & (mean <= eps * first)
    plan = _Plan(lower, upper, jnp.where(growth == 0, 0, jnp.where(unseen, 1, pieces)))
    if origin is not None:
        pieces = jnp.where(origin.mass > 0, _pieces(4 * origin.mass * jnp.abs(origin.ratio)), 0)
        plan = _Plan(*map(jnp.append, plan, (0 * origin.time, origin.time, pieces)))
    feasible = (plan.pieces <= _MAX_PIECES) & (total <= 2.0**30)
    return plan._replace(pieces=jnp.where(feasible, plan.pieces, np.nan))


def _pieces(candidates: Array) -> Array:
    """Cutting a cell in m pieces divides its candidates by m."""
    return jnp.maximum(jnp.round(jnp.sqrt(candidates * (1 / _CELL_COST))), 1)


def _crowding(cells: Panels) -> Array:
    return jnp.nan_to_num(cells.figures[0] / _SPLIT_ABOVE)


def _spread(found: Survey) -> Array:
    """0 where the gamma draw is sure to overflow, as P(G(A) < x) is at most about x^A."""
    growth, least, greatest = found
    overflows = growth * (-greatest - log_huge_rate(growth.dtype)) > _NEVER
    return jnp.where(overflows, 0, greatest - least)


def _describe(model: Model, lower: Array, upper: Array, probes: int) -> _Cell:
    growth, *bounds = survey(model, lower, upper, probes)
    at_end = jnp.minimum(model.log_rate_at(upper), log_huge_rate(upper.dtype))
    found = Survey(growth, *(jnp.where(jnp.isnan(bound), at_end, bound) for bound in bounds))
    lower, upper = model.interior(lower, upper)
    base = model.shape_at(lower)
    time_per_shape = _time_per_shape(model, lower, upper, base, growth)
    cell = _Cell(
        lower, upper, base, *found, _spread(found), time_per_shape, jnp.zeros_like(time_per_shape)
    )
    if not model.rate_is_monotone():
        return cell
    crowded = (cell.growth * cell.spread > _FEW_CANDIDATES) & (time_per_shape == 0)
    bounds = skip_if_idle(crowded, lambda _: _sloping_bound(model, cell), (cell.spread, cell.tilt))
    better = crowded & (bounds[0] < cell.spread)
    spread, tilt = select(better, bounds, (cell.spread, cell.tilt))
    return cell._replace(spread=spread, tilt=tilt)


def _sloping_bound(model: Model, cell: _Cell) -> tuple[Array, Array]:
    """The mean and the rise of a line, in the shape, above the depth of log b below its greatest.

    It is parallel to the chord, and clears the deeper end of each step. A rate that is near
    exponential in the shape then needs little over half the candidates.
    """
    shares = np.linspace(0, 1, _STEPS + 1, dtype=cell.lower.dtype)[:, None]
    times = jnp.minimum(
        cell.lower[None] + shares * (cell.upper - cell.lower)[None], cell.upper[None]
    )
    depths = cell.greatest[None] - model.log_rate_at(times)
    tilt = depths[-1] - depths[0]
    line = tilt[None] * ((model.shape_at(times) - cell.base[None]) / cell.growth[None] - 0.5)
    gaps = jnp.maximum(depths[1:], depths[:-1]) - jnp.minimum(line[1:], line[:-1])
    return jnp.maximum(gaps.max(0), jnp.abs(tilt) / 2), tilt


def _time_per_shape(model: Model, lower: Array, upper: Array, base: Array, growth: Array) -> Array:
    """A small growth on a large base rounds away, and with it the times that the shape's inverse
    gives. A straight line serves instead where its error is the smaller."""
    time_per_shape, eps = (upper - lower) / growth, float(jnp.finfo(base.dtype).eps)
    slopes = model.slope_at(jnp.stack([lower, (lower + upper) / 2, upper]))
    bend, rounding = (
        jnp.abs(slopes * time_per_shape[None] - 1).max(0) / 4,
        eps * jnp.abs(base) / growth,
    )
    return jnp.where((rounding > bend) & (rounding > 256 * eps) & (growth > 0), time_per_shape, 0)


def _continued(origin: Continuation, index: Array, pieces: Array) -> _Cell:
    """Equal steps in √u give each cell as many candidates, 4 A |ratio| / pieces².

    If b falls to 0 in the first cell, the Lévy density that G(A)/hi lacks is exactly that of
    Poisson(A ratio) jumps E/b(s), with s distributed as da.
    """
    unit = origin.mass / pieces**2
    base, growth = unit * index**2, unit * (2 * index + 1)
    inner = jnp.where(index == 0, jnp.minimum(_negligible(unit.dtype), growth), base)
    ends = [
        jnp.minimum(origin.log_rate_after(x), log_huge_rate(unit.dtype))
        for x in (inner, base + growth)
    ]
    found = Survey(growth, jnp.minimum(*ends), jnp.maximum(*ends))
    spread = jnp.where((index == 0) & (origin.ratio > 0), origin.ratio, _spread(found))
    zero = jnp.zeros_like(base)
    return _Cell(zero, zero, base, *found, spread, zero, zero)


def _is_outside(log_rate: Array, cell: _Cell) -> Array:
    """Whether the probes missed something, by more than rounding."""
    slack = float(jnp.finfo(log_rate.dtype).eps) * (64 + 4 * jnp.abs(cell.greatest))
    log_rate = jnp.minimum(log_rate, log_huge_rate(log_rate.dtype))
    return ~((log_rate >= cell.least - slack) & (log_rate <= cell.greatest + slack))


def _draw_cell(model: Model, origin: Continuation | None, stream: Stream, cell: _Cell) -> Array:
    """G(A)/hi, plus the candidates that pass the thinning (Lewis and Shedler 1979).

    The Lévy density exp(−bx)/x exceeds that at the rate hi by ∫ exp(−Rx) dR over b < R
    < hi. So a candidate with log R uniform below log hi is kept if R > b, and is then
    exponential with rate R.
    """
    dtype = cell.growth.dtype
    candidates = cell.growth * cell.spread
    body, number, rest = stream.split(3)

    def add_candidate(stream: Stream, total: Array, inputs: tuple[Array, _Cell]) -> Array:
        """Draw a point (shape gained, log R) under the cell's bound, and add its jump if R > b."""
        cell = inputs[1]
        level, size, position = stream.uniforms(3, dtype)
        # Two like trapezoids make a rectangle, so what lies outside the one is turned into it.
        depth = level * cell.spread
        turned = depth > cell.spread + cell.tilt * (position - 0.5)
        proposed = cell.greatest - jnp.where(turned, 2 * cell.spread - depth, depth)
        gained = jnp.where(turned, 1 - position, position) * cell.growth
        value = cell.base + gained
        on_line = jnp.minimum(cell.lower + gained * cell.time_per_shape, cell.upper)
        time = jnp.where(
            cell.time_per_shape > 0, on_line, model.time_of(value, cell.lower, cell.upper)
        )
        log_rate = model.log_rate_at(time)
        outside = False if model.rate_is_monotone() else _is_outside(log_rate, cell)
        if origin is not None:
            continued = cell.upper == 0
            log_rate = jnp.where(continued, origin.log_rate_after(value), log_rate)
            proposed = jnp.where(
                continued & (cell.base == 0) & (origin.ratio > 0), log_rate, proposed
            )
            outside = outside & ~continued
        jump = jnp.where(proposed >= log_rate, -log_of_positive(size) * exp(-proposed), 0)
        return total + jnp.where(outside, np.nan, jump)

    affordable = candidates <= _MAX_CANDIDATES / 2
    count = draw_modest_poisson(number, jnp.where(affordable, candidates, 0))
    gamma = draw_scaled_gamma(body, jnp.where(affordable, cell.growth, np.nan), -cell.greatest)
    return iterate(
        lambda index, _, inputs: index < inputs[0],
        add_candidate,
        rest,
        gamma,
        (count, cell),
        max_steps=_MAX_CANDIDATES,
    )
