"""The piecewise-constant rates of Al Masry, Mercier and Verdier (2017), section 5.

A cell ends where 1/b has moved by eps from its value at the cell's start. A grid on which b
is monotone tells how many cells end between each two points, so all ends are then found at once.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import is_concrete
from .._arrays.types import Pair
from .._loops.blocks import map_rows
from .._loops.compiling import compiled
from .._loops.control import scan
from .._loops.recurrences import running
from .._math.polynomials import by_precision
from .._math.roots import find_root
from .._math.tables import count_below
from .._shell.checks import is_positive, require_positive, require_size
from ..curves import Linear
from ..curves._model import Model
from ._sources import Span, integrate

MAX_CELLS = 2**20
TRACED_CELLS = 2**12
WALK_BYTES = 2**19
"""About the memory that the grid of one interval takes."""
AVERAGES = ("shape", "time")


class Partition(NamedTuple):
    """Cell i is (edges[i], edges[i + 1]]. Cells past `count` are empty. NaN if too many are needed.

    Attributes:
        edges: the ends of the cells, increasing.
        rate: the reciprocal of the mean of 1/b in each cell.
        lower_rate: the rate of the lower process: the greatest b in each cell.
        upper_rate: the rate of the upper process: the least b in each cell.
        count: how many cells are in use.
    """

    edges: Array
    rate: Array
    lower_rate: Array
    upper_rate: Array
    count: Array  # type: ignore[assignment]


class _Walk(NamedTuple):
    """For each step of the grid: the level of 1/b that its first cell is measured from, and how
    many cells end in it. A step that `restarts` ends one cell, at a break."""

    times: Array
    scales: Array
    level: Array
    ends: Array
    restarts: Array


def cells_to_allow(
    model: Model, start: Array, stop: Array, eps: Array, average: str, max_cells: int | None
) -> int:
    """Check the settings, and choose the static number of cells from few, to compile seldom."""
    require_positive("eps", eps)
    if average not in AVERAGES:
        raise ValueError(f"average must be one of {AVERAGES}, got {average!r}.")
    limit = MAX_CELLS if max_cells is None else require_size("max_cells", max_cells)
    if limit > MAX_CELLS:
        raise ValueError(f"max_cells must be at most {MAX_CELLS}, got {max_cells}.")
    if not is_concrete(model, start, stop, eps):
        return max_cells or TRACED_CELLS
    with jax.ensure_compile_time_eval():
        needed = float(_most_cells(model, *np.broadcast_arrays(start, stop), eps))
    if needed > limit:
        raise ValueError(
            f"eps = {float(eps):.3g} needs {needed:.3g} cells, more than the limit of {limit}. "
            "Use a larger eps, or the default method, which is exact."
        )
    return max_cells or next(n for n in (2**8, 2**12, 2**16, MAX_CELLS) if not needed > n)


@compiled()
def _most_cells(model: Model, start: Array, stop: Array, eps: Array) -> Array:
    counts = map_rows(
        lambda ends: _walk(model, ends[0], ends[1], eps).ends.sum() + 1,
        (start.ravel(), stop.ravel()),
        WALK_BYTES,
    )
    return counts.max(initial=1)


def partition(
    model: Model, start: Array, stop: Array, eps: Array, average: str, cells: int
) -> Partition:
    """Derivatives hold the inner edges fixed, except for those at breaks."""
    fixed = lax.stop_gradient(model)
    walk = _walk(fixed, *lax.stop_gradient((start, stop, eps)))
    count = walk.ends.sum() + 1
    valid = (count <= cells) & is_positive(eps) & (start >= 0) & (stop >= start)
    inner = _inner_edges(fixed, walk, lax.stop_gradient(eps), cells - 1)
    # An edge within rounding of the end would leave the end's derivative to a cell with no shape.
    last = stop * (1 - 4 * float(jnp.finfo(stop.dtype).eps))
    used = (lax.iota(start.dtype, cells - 1) < count - 1) & ~(inner >= last)
    count = used.sum(dtype=np.int32) + 1
    inner = jnp.where(used, jnp.where(inner <= start, start, _on_breaks(model, inner)), stop)
    edges = jnp.concatenate([start[None], inner, stop[None]])
    least, greatest = _extremes(model, walk.times, edges)
    measure = model
    if average != "shape":
        clock = Linear(*jnp.array([1, 0], start.dtype))
        measure = dataclasses.replace(model, shape=clock, breaks=model.all_breaks())
    span = Span(measure, edges[:-1], edges[1:], with_jumps=False)
    (mass,), (moment,) = (
        integrate(f, span) for f in (lambda b: [jnp.ones_like(b)], lambda b: [1 / b])
    )
    mean = jnp.where(mass == 0, greatest, mass / jnp.where(mass == 0, 1, moment))
    mean = mean + lax.stop_gradient(jnp.clip(mean, least, greatest) - mean)
    edges, mean, greatest, least = (
        jnp.where(valid, x, np.nan) for x in (edges, mean, greatest, least)
    )
    return Partition(edges, mean, greatest, least, jnp.where(valid, count, 1).astype(np.int32))


def _on_breaks(model: Model, times: Array) -> Array:
    """The same times, of which those that are breaks move with them."""
    breaks = model.all_breaks()
    if not breaks.size:
        return times
    nearest = breaks[jnp.minimum(count_below(breaks, times), breaks.size - 1)]
    return jnp.where(nearest == times, nearest, times)


def _monotone_grid(model: Model, start: Array, stop: Array) -> Array:
    """Times between which the rate is monotone, if it has no feature narrower than their gaps."""
    halvings = by_precision(start.dtype, 90, 200)
    shares = [np.exp2(np.linspace(-halvings, 0, 4 * halvings + 1)), np.zeros(1)]
    if not model.rate_is_monotone():
        shares.append(np.linspace(0, 1, 4093))
    times = start + (stop - start) * np.unique(np.concatenate(shares)).astype(start.dtype)
    # On a break itself, the rate's jump would be taken for a steep slope.
    times = model.interior(times, times)[0]
    breaks = jnp.clip(model.all_breaks(), start, stop)
    sides = [
        model.interior(breaks, jnp.full_like(breaks, stop))[0],
        model.interior(jnp.full_like(breaks, start), breaks)[1],
    ]
    first, last = model.interior(start, stop)
    times = jnp.sort(jnp.clip(jnp.concatenate([times, *sides]), first, last))
    if model.rate_is_monotone():
        return times
    rates = model.rate_at(times)
    rise, following = rates[1:-1] - rates[:-2], rates[2:] - rates[1:-1]
    sign = jnp.where(
        (rise > 0) & (following <= 0), 1, jnp.where((rise < 0) & (following >= 0), -1, 0)
    )

    def narrow(bracket: Pair, _: None) -> tuple[Pair, None]:
        lower, upper = bracket
        middle = (lower + upper) / 2
        before_turn = sign.astype(middle.dtype) * model.slope_at(middle) > 0
        return (jnp.where(before_turn, middle, lower), jnp.where(before_turn, upper, middle)), None

    turns = scan(narrow, (times[:-2], times[2:]), length=by_precision(start.dtype, 16, 40))[0][0]
    better = sign.astype(rates.dtype) * (model.rate_at(turns) - rates[1:-1]) > 0
    return jnp.sort(times.at[1:-1].set(jnp.where(better, turns, times[1:-1])))


def _walk(model: Model, start: Array, stop: Array, eps: Array) -> _Walk:
    """Follow 1/b along a grid on which it is monotone, and count the cells that end in each step.

    A cell ends when 1/b has moved by `eps`. The count starts anew at each break.
    """
    times = _monotone_grid(model, start, stop)
    scales = 1 / model.rate_at(times)
    scales = scales.at[0].set(jnp.where(jnp.isnan(scales[0]), scales[1], scales[0]))
    passed = count_below(model.all_breaks(), times)
    step = lax.iota(np.int32, len(times) - 1)
    opening = _opening_steps(model, times, scales, eps)
    restarts = (passed[1:] > passed[:-1]) | (step == opening - 1)

    anew = jnp.concatenate([jnp.ones(1, bool), restarts | (step < opening)])
    origins = scales[lax.cummax(jnp.where(anew, lax.iota(np.int32, len(times)), 0))]
    moves = _with_play(jnp.where(anew, 0, (scales - origins) / eps))
    level = (origins + moves * eps)[:-1]
    ends = jnp.where(restarts, 1, jnp.where(anew[1:], 0, jnp.abs(jnp.diff(moves))))
    return _Walk(
        times,
        scales,
        level,
        jnp.where((scales[1:] >= 0) | (stop == start), jnp.where(stop == start, 0, ends), np.nan),
        restarts,
    )


def _with_play(positions: Array) -> Array:
    """A whole number that follows the positions, and moves only once it is 1 or more away.

    Each step clips it to an interval, and two clips in a row are one clip.
    """

    def then(earlier: Pair, later: Pair) -> Pair:
        return jnp.clip(earlier[0], *later), jnp.clip(earlier[1], *later)

    return running(then, (jnp.floor(positions), jnp.ceil(positions)))[0]


def _opening_steps(model: Model, times: Array, scales: Array, eps: Array) -> Array:
    """Where b(0) = 0, the steps of a first cell with ∫ da/b and ∫ dt/b below eps (5.5)."""
    bound = jnp.where(jnp.isfinite(scales[:-1]), jnp.maximum(scales[:-1], scales[1:]), 0)
    by_shape, by_time = (
        jnp.sum(jnp.cumsum(jnp.diff(x) * bound) <= eps, dtype=np.int32)
        for x in (model.shape_at(times), times)
    )
    # ∫ dt/b may diverge while ∫ da/b does not. Then it stops the cell at once, and is left out.
    vanished = jnp.sum(~jnp.isfinite(scales), dtype=np.int32)
    steps = jnp.where(by_time > vanished + 8, jnp.minimum(by_shape, by_time), by_shape)
    return jnp.where(scales[0] == np.inf, steps, 0)


def _inner_edges(model: Model, walk: _Walk, eps: Array, count: int) -> Array:
    totals = jnp.cumsum(walk.ends)
    index = lax.iota(eps.dtype, count)
    step = jnp.minimum(count_below(totals, index, inclusive=True), len(totals) - 1)
    lower, upper = walk.times[step], walk.times[step + 1]
    direction = jnp.sign(walk.scales[step + 1] - walk.level[step])
    target = walk.level[step] + direction * eps * (index + 1 - (totals - walk.ends)[step])
    wanted = (index < totals[-1]) & ~walk.restarts[step]

    def excess(share: Array) -> Array:
        scale = 1 / model.rate_at(lower + share * (upper - lower))
        return jnp.where(wanted, direction * (scale - target), 0)

    edges = lower + find_root(excess, jnp.full_like(lower, 0.5), 0, 1) * (upper - lower)
    breaks = jnp.append(model.all_breaks(), np.inf)
    restart = jnp.minimum(breaks[count_below(breaks, lower)], upper)
    return lax.cummax(jnp.where(walk.restarts[step], restart, edges))


def _extremes(model: Model, times: Array, edges: Array) -> tuple[Array, Array]:
    """The least and greatest rate in each cell: at its ends, or at a point of the grid."""
    ends = model.rate_at(jnp.stack(model.interior(edges[:-1], edges[1:])))
    cell = jnp.clip(count_below(edges, times) - 1, 0, len(edges) - 2)
    rates = model.rate_at(times)
    # The grid does not move with the ends, so it must not win a tie with one.
    inside = (times > edges[cell]) & (times < edges[cell + 1]) & ~jnp.isnan(rates)
    low = jnp.full_like(edges[1:], np.inf).at[cell].min(jnp.where(inside, rates, np.inf))
    high = jnp.zeros_like(edges[1:]).at[cell].max(jnp.where(inside, rates, 0))
    least, greatest = jnp.fmin(*ends), jnp.fmax(*ends)
    return jnp.where(low < least, low, least), jnp.where(high > greatest, high, greatest)
