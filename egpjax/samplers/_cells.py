"""Cells of time: what the curves do on each, and the loop that adds their draws to intervals."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.types import PyTree
from .._loops.control import while_loop
from .._loops.tuning import tuning
from .._math.reductions import reduce_rows
from .._math.tables import count_below
from ..curves._model import Model
from ..random._stream import Stream
from ._continuation import is_singular
from ._sampler import in_blocks

_FEW_ROUNDS, _FEW_LANES = 128, 2**12
"""Up to this much work, stragglers waste far less time than a loop for them takes to compile."""
_LIKELY_CELLS = 64
"""Of a larger bound on the cells, a round that has no lanes to spare takes this many."""
_LONG_ROW = 256
"""So many paths are enough for a vectorised loop of their own."""
_SPARE_CELLS = 4
"""An interval may turn out to have several cells, so a small batch draws this many at once."""


class Survey(NamedTuple):
    """The shape's continuous growth over each cell, NaN for a bad model, and bounds on log b.
    The bounds are NaN on a cell at the origin if the rate tends to 0 or infinity there."""

    growth: Array
    least: Array
    greatest: Array


def log_huge_rate(dtype: np.dtype) -> float:
    """At any greater rate, all the wear that can be drawn underflows. Bounds stop here."""
    limits = jnp.finfo(dtype)
    return -math.log(limits.tiny) - 2 * math.log(limits.eps)


def probe_count(cells: int) -> int:
    return int(np.clip(8192 // cells, 9, 257))


def survey(model: Model, lower: Array, upper: Array, probes: int) -> Survey:
    """A curve that is not known to be monotone is probed, and its bounds get a margin."""
    first, last = model.interior(lower, upper)

    def neighbours(curve: Callable[[Array], Array], count: int) -> tuple[Array, Array]:
        # Chebyshev points, which a periodic function cannot hide between.
        shares = np.sin(np.linspace(0, np.pi / 2, count)).astype(lower.dtype) ** 2
        values = curve(
            jnp.minimum(first[None] + jnp.tensordot(shares, last - first, 0), last[None])
        )
        return values[:-1], values[1:]

    growth = model.growth(lower, upper)
    if not model.shape_is_monotone():
        earlier, later = neighbours(model.shape_at, probes)
        sizes = jnp.maximum(jnp.abs(earlier), jnp.abs(later))
        size, fall = reduce_rows(maxima=[sizes, earlier - later])
        noise = 64 * float(jnp.finfo(lower.dtype).eps) * size
        # Hidden cancellation, as in 1 − exp(−t), is noise on the scale of the whole rise.
        growth = jnp.where(fall > noise + 1e-3 * growth / probes, np.nan, growth)
    huge = log_huge_rate(lower.dtype)
    earlier, later = neighbours(model.log_rate_at, 2 if model.rate_is_monotone() else probes)
    singular = (lower == 0) & is_singular(model, first, earlier[0])
    earlier, later = jnp.minimum(earlier, huge), jnp.minimum(later, huge)
    if model.rate_is_monotone():
        low, high, margin = later[0], later[0], jnp.zeros_like(lower)
    else:
        low, high, step = reduce_rows(minima=[later], maxima=[later, jnp.abs(later - earlier)])
        margin = step / 2
    least, greatest = jnp.minimum(earlier[0], low), jnp.maximum(earlier[0], high)
    positive = jnp.where(singular, ~jnp.isnan(low) & (later[-1] > -np.inf), least > -np.inf)
    least, greatest = least - margin, jnp.minimum(greatest + margin, huge)
    valid = positive & (growth >= 0) & (growth < np.inf)
    growth = jnp.where(upper == lower, 0, jnp.where(valid, growth, np.nan))
    return Survey(growth, *(jnp.where(singular, np.nan, bound) for bound in (least, greatest)))


def cut_at_breaks(model: Model, edges: Array) -> Array:
    breaks = jnp.clip(model.all_breaks(), edges[0], edges[-1])
    return jnp.sort(jnp.concatenate([edges, breaks])) if breaks.size else edges


def interval_of(edges: Array, upper: Array) -> Array:
    """Which interval between `edges` holds the cell that ends at `upper`."""
    return count_below(edges[1:], upper)


def faults(model: Model, edges: Array) -> Array:
    """NaN for each interval on which the model is bad, and 0 for the others."""
    model, edges = lax.stop_gradient((model, edges))
    cuts = cut_at_breaks(model, edges)
    growth = survey(model, cuts[:-1], cuts[1:], probe_count(len(cuts))).growth
    flags = jnp.zeros(len(edges) - 1, edges.dtype).at[interval_of(edges, cuts[1:])].add(0 * growth)
    if model.may_jump():
        masses, _, owners = jump_cells(model, edges)
        flags = flags.at[owners].add(0 * masses, mode="drop")
    return flags


def jump_cells(model: Model, edges: Array) -> tuple[Array, Array, Array]:
    """The mass, log b and interval of each jump of the shape. A mass of 0 stands for none, and NaN
    for a bad model."""
    times, on, after = model.jumps()
    owners = jnp.concatenate([count_below(edges, times, on) for on in (False, True)]) - 1
    masses = jnp.where((owners >= 0) & (owners < len(edges) - 1), jnp.concatenate([on, after]), 0)
    log_rates = jnp.where(masses == 0, 0, jnp.tile(model.log_rate_at(times), 2))
    masses = jnp.where((masses >= 0) & (log_rates > -np.inf), masses, np.nan)
    return masses, log_rates, jnp.maximum(owners, 0).astype(np.int32)


def sum_cells(
    draw: Callable[[Stream, PyTree], PyTree],
    describe: Callable[[Array], tuple[PyTree, Array | None]],
    count: Array | int,
    stream: Stream,
    edges: Array,
    most: int = 0,
) -> Array:
    """Add `draw(stream, cell)` of each of `count` cells to its interval, for every lane.

    `describe(indices)` gives those cells' parameters and their intervals. If it gives None for the
    intervals, `draw` returns one beside each value. A static bound `most` on the count lets more
    cells share a round.
    """
    intervals = len(edges) - 1

    def on_block(stream: Stream) -> Array:
        """The increments of one block of paths, of shape (intervals, paths)."""
        paths = stream.lane.size
        # A round takes several cells, to fill the vector units. If the paths alone do that, each
        # cell is a row of lanes that share its numbers.
        in_rows, spare = paths >= _LONG_ROW, tuning().spare_lanes // paths
        room = tuning().lanes_in_rows if in_rows else tuning().lanes_a_round
        # The bound may be far above the count, and a round costs the same however few it fills.
        likely = max(intervals, min(most, max(spare, _LIKELY_CELLS)), min(spare, _SPARE_CELLS))
        width = _even_share(likely, room // paths)
        brief = paths <= _FEW_LANES // width and intervals <= _FEW_ROUNDS * width
        lanes = jnp.tile(stream.lane, (width, 1) if in_rows and width > 1 else width)

        def spread(leaf: Array) -> Array:
            return leaf[0] if width == 1 else leaf[:, None] if in_rows else jnp.repeat(leaf, paths)

        def add(done: Array, totals: Array) -> Array:
            index = done * width + lax.iota(np.int32, width)
            cells, owners = describe(jnp.minimum(index, count - 1))
            of_cells = Stream(stream.key0, stream.key1, lanes, brief).fork(spread(index))
            drawn = draw(of_cells, jax.tree.map(spread, cells))
            if owners is not None:
                owners = jnp.where(index < count, owners, intervals)
                return totals.at[owners].add(drawn.reshape(width, paths), mode="drop")
            values, owners = (leaf.reshape(width, paths) for leaf in drawn)
            owners = jnp.where((index < count)[:, None], owners, intervals)
            return totals.at[owners, lax.iota(np.int32, paths)[None]].add(values, mode="drop")

        totals = jnp.zeros((intervals, paths), edges.dtype)
        # The counter goes up by 1: XLA drops a loop whose stride is above its constant limit.
        start, rounds = (jnp.int32(0), totals), (count + width - 1) // width
        return while_loop(lambda c: c[0] < rounds, lambda c: (c[0] + 1, add(*c)), start)[1]

    return in_blocks(on_block, stream)


def _even_share(cells: int, most: int) -> int:
    """How many cells to take in a round, so that the last round is nearly full. The number is even
    if it can be, since XLA does not vectorise a loop that its threads cannot share equally."""
    if most < 2 or cells <= most:
        return cells if cells <= most else 1
    rounds = -(-cells // (most - most % 2))
    return 2 * -(-cells // (2 * rounds))
