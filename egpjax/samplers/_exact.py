"""Exact paths: a gamma draw at the greatest rate of each cell, and the few jumps that it lacks."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model import Model
from .._numerics.blocks import any_in_batch, apart
from .._numerics.elementary import log, log_of_positive
from .._numerics.panels import Panels, subdivide
from .._numerics.reductions import reduce_rows
from .._numerics.tables import count_below
from .._numerics.trees import pytree
from ..random._gamma import draw_gamma
from ..random._loops import iterate
from ..random._stream import Stream, to_exponential
from ._cells import cut_at_breaks, interval_of, jump_cells, probe_count, sum_cells, survey
from ._sampler import Sampler

_SPARE_CELLS = 96
_SPLIT_ABOVE = 16
_CELL_COST = 1.4
"""What one more cell costs, in candidate jumps."""
_MAX_PIECES = 2**20
_MAX_CANDIDATES = 2**14


class _Cell(NamedTuple):
    lower: Array
    upper: Array
    base: Array
    growth: Array
    least: Array
    greatest: Array
    spread: Array
    """log(greatest / least)"""


@pytree
class Exact(Sampler):
    """Exact paths, on any times however coarse. This is the default.

    If lo ≤ b ≤ hi on a cell where the shape grows by A, the increment is G(A)/hi plus finitely
    many jumps: of Poisson(A log(hi/lo)) candidates, each with a time s distributed as da and a
    log-uniform rate R in [lo, hi], those with R > b(s) add an exponential of rate R.

    >>> process = egp.ExtendedGammaProcess(2.0, egp.curves.Exponential(1.0, 0.5))
    >>> process.sample(jax.random.key(0), [1.0, 2.0], (3,), method=egp.samplers.Exact()).shape
    (3, 2)
    """

    def _draw(self, model: Model, stream: Stream, edges: Array) -> Array:
        probes = probe_count(len(edges) + model.all_breaks().size)
        lower, upper, pieces = _plan(model, edges, probes)
        ends = jnp.cumsum(jnp.where(jnp.isnan(pieces), 1, pieces).astype(np.int32), dtype=np.int32)
        tables = jnp.stack([lower, upper, pieces]), jnp.stack([ends, interval_of(edges, upper)])
        jumps = jump_cells(model, edges) if model.may_jump() else None

        def describe(index: Array) -> tuple[_Cell, Array]:
            slot = count_below(ends, index, inclusive=True)
            (lower, upper, pieces), (end, own) = (jnp.take(t, slot, 1, mode="clip") for t in tables)
            after, width = (end - 1 - index).astype(edges.dtype), (upper - lower) / pieces
            start = jnp.where(after + 1 < pieces, upper - (after + 1) * width, lower)
            cell = _describe(model, start, upper - after * width, probes)
            cell = cell._replace(growth=jnp.where(jnp.isnan(pieces), np.nan, cell.growth))
            if jumps is None:
                return cell, own
            is_jump = index >= ends[-1]
            mass, rate, owner = (x[jnp.maximum(index - ends[-1], 0)] for x in jumps)
            rate = jnp.where(rate > 0, rate, np.nan)
            return cell._replace(
                growth=jnp.where(is_jump, mass, cell.growth),
                least=jnp.where(is_jump, rate, cell.least),
                greatest=jnp.where(is_jump, rate, cell.greatest),
                spread=jnp.where(is_jump, 0 * rate, cell.spread),
            ), jnp.where(is_jump, owner, own)

        def describe_once(index: Array) -> tuple[_Cell, Array]:
            # Without the boundary, XLA would repeat the survey's arithmetic for every path.
            blank = _Cell(*[jnp.zeros(index.shape, edges.dtype)] * len(_Cell._fields))
            return apart(index[0] >= 0, lambda: describe(index), (blank, index))

        count = ends[-1] + (0 if jumps is None else len(jumps[0]))
        return sum_cells(partial(_draw_cell, model), describe_once, count, stream, edges)

    def _failure(self) -> str:
        return (
            "The rate could not be bounded on this interval: it has a narrow feature, reaches 0 or "
            "infinity, or the shape is too large to follow it. List the times of such features in "
            "`breaks`, sample on finer times, or use float64."
        )


def _plan(model: Model, edges: Array, probes: int) -> tuple[Array, Array, Array]:
    """Cells, and the number of equal pieces to draw each in: NaN if it cannot be drawn."""
    cuts = cut_at_breaks(model, edges)[:, None]
    eps = float(jnp.finfo(edges.dtype).eps)

    def assess(cuts: Array) -> tuple[Array, Array, Array]:
        lower, upper = cuts[:-1], cuts[1:]
        growth, least, greatest = survey(model, lower, upper, probes)
        # Next to a singular origin, cells shrink until a jump in what is left is below rounding.
        singular = jnp.where(growth > eps / 4, np.inf, 0 * growth)
        candidates = jnp.where(jnp.isnan(least), singular, growth * (log(greatest) - log(least)))
        return jnp.where(growth == 0, 0, candidates), growth, growth / model.rate_at(upper)

    table, _ = subdivide(assess, _crowding, cuts, figures=3, rounds=_SPARE_CELLS)
    lower, upper, candidates, growth, mean = table[:, :, 0]
    # If the rate tends to infinity, what is left may also be too small to show in the first value.
    in_first = upper <= jnp.where(edges > 0, edges, np.inf).min()
    # Cutting a cell in m pieces divides its candidates by m.
    pieces = jnp.maximum(jnp.round(jnp.sqrt(candidates * (1 / _CELL_COST))), 1)
    first, total = reduce_rows(
        [jnp.where(in_first, mean, 0), jnp.where(pieces <= _MAX_PIECES, pieces, 1)]
    )
    unseen = (lower == 0) & (model.rate_at(lower) == np.inf) & (mean <= eps * first)
    pieces = jnp.where(unseen, 1, pieces)
    faulty = ~(pieces <= _MAX_PIECES) | (total > 2.0**30)
    return lower, upper, jnp.where(faulty, np.nan, jnp.where(growth == 0, 0, pieces))


def _crowding(cells: Panels) -> Array:
    return jnp.nan_to_num(cells.figures[0] / _SPLIT_ABOVE)


def _describe(model: Model, lower: Array, upper: Array, probes: int) -> _Cell:
    growth, *bounds = survey(model, lower, upper, probes)
    least, greatest = (jnp.where(jnp.isnan(b), model.rate_at(upper), b) for b in bounds)
    lower, upper = model.interior(lower, upper)
    spread = log(greatest) - log(least)
    return _Cell(lower, upper, model.shape_at(lower), growth, least, greatest, spread)


def _draw_cell(model: Model, stream: Stream, cell: _Cell) -> Array:
    """Candidates are the arrivals of a unit Poisson process, whose clock also gives their times."""
    dtype = cell.growth.dtype
    candidates = cell.growth * cell.spread
    body, arrival, rest = stream.split(3)

    def add_candidate(stream: Stream, state: Any, cell: _Cell) -> tuple[Array, Array]:
        clock, total = state
        level, size, wait = stream.uniforms(3, dtype)
        time = model.time_of(cell.base + clock / cell.spread, cell.lower, cell.upper)
        rate, scale = model.rate_at(time), jnp.exp(-level * cell.spread) / cell.least
        jump = jnp.where(rate * scale < 1, -log_of_positive(size) * scale, 0)
        if not model.rate_is_monotone():
            slack = 64 * float(jnp.finfo(dtype).eps)
            outside = ~(rate >= cell.least * (1 - slack)) | (rate > cell.greatest * (1 + slack)) & (
                cell.greatest < 1e30
            )
            jump = jnp.where(outside, np.nan, jump)
        return clock + log_of_positive(wait), total + jump

    affordable = candidates <= _MAX_CANDIDATES / 2
    clock = apart(
        any_in_batch(candidates > 0),
        lambda: jnp.where(affordable, candidates, 0) - to_exponential(arrival.uniform(dtype)),
        jnp.zeros(stream.lane.shape, dtype),
    )
    gamma = draw_gamma(body, jnp.where(affordable, cell.growth, np.nan)) / cell.greatest
    return iterate(
        lambda _, state, __: state[0] > 0,
        add_candidate,
        rest,
        (clock, gamma),
        cell,
        max_steps=_MAX_CANDIDATES,
    )[1]
