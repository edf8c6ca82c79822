"""Cells of time: what the curves do on each, and the loop that adds their draws to intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Model
from .._numerics.blocks import when_any
from .._numerics.reductions import reduce_rows
from .._numerics.tables import count_below
from .._numerics.tuning import tuning
from ..inversion._atoms import huge_rate
from ..random._stream import Stream
from ._sampler import in_blocks

_FEW_ROUNDS = 128
"""Up to this many rounds, stragglers waste far less time than a loop for them takes to compile."""


class Survey(NamedTuple):
    """The shape's continuous growth over each cell, NaN for a bad model, and bounds on the rate.
    The bounds are NaN on a cell at the origin if the rate tends to 0 or infinity there."""

    growth: Array
    least: Array
    greatest: Array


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
    huge = huge_rate(lower.dtype)
    earlier, later = neighbours(model.rate_at, 2 if model.rate_is_monotone() else probes)
    singular = (lower == 0) & ~((earlier[0] > 0) & (earlier[0] < np.inf)) & ~(earlier[0] < 0)
    earlier, later = jnp.minimum(earlier, huge), jnp.minimum(later, huge)
    if model.rate_is_monotone():
        low, high, margin = later[0], later[0], jnp.ones_like(lower)
    else:
        ratios = jnp.maximum(earlier, later) / jnp.minimum(earlier, later)
        low, high, ratio = reduce_rows(minima=[later], maxima=[later, ratios])
        margin = jnp.sqrt(ratio)
    least, greatest = jnp.minimum(earlier[0], low), jnp.maximum(earlier[0], high)
    positive = jnp.where(singular, (low >= 0) & (later[-1] > 0), least > 0)
    least, greatest = least / margin, jnp.minimum(greatest * margin, huge)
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
        masses, rates, owners = jump_cells(model, edges)
        flags = flags.at[owners].add(jnp.where((masses >= 0) & (rates > 0), 0, np.nan), mode="drop")
    return flags


def jump_cells(model: Model, edges: Array) -> tuple[Array, Array, Array]:
    """The mass, rate and interval of each jump of the shape. A mass of 0 stands for none."""
    times, on, after = model.jumps()
    owners = jnp.concatenate([count_below(edges, times, on) for on in (False, True)]) - 1
    masses = jnp.where((owners >= 0) & (owners < len(edges) - 1), jnp.concatenate([on, after]), 0)
    rates = jnp.where(masses == 0, 1, jnp.tile(model.rate_at(times), 2))
    return masses, rates, jnp.maximum(owners, 0).astype(np.int32)


def sum_cells(
    draw: Callable[[Stream, Any], Array],
    describe: Callable[[Array], tuple[Any, Array]],
    count: Array | int,
    stream: Stream,
    edges: Array,
    most: int | None = None,
) -> Array:
    """Add `draw(stream, cell)` of each of `count` cells to its interval, for every lane.

    `describe(indices)` gives those cells' parameters and their intervals. With a static bound
    `most` on the count, the sum can be differentiated in reverse mode.
    """
    intervals = len(edges) - 1

    def on_block(stream: Stream) -> Array:
        paths = stream.lane.size
        # Few paths take several cells a round, to fill the vector units. Many take one, as scalars.
        room = tuning().lanes_a_round
        width = int(np.clip(room // paths, 1, max(intervals, most or 0, 4)))
        brief = paths <= room and intervals <= _FEW_ROUNDS * width

        def spread(leaf: Array) -> Array:
            return leaf[0] if width == 1 else jnp.repeat(leaf, paths)

        def add(round_index: Array, totals: Array) -> Array:
            index = round_index.astype(np.int32) * width + lax.iota(np.int32, width)
            cells, owners = describe(jnp.minimum(index, count - 1))
            lanes = Stream(stream.key0, stream.key1, jnp.tile(stream.lane, width), brief)
            draws = draw(lanes.fork(spread(index)), jax.tree.map(spread, cells))
            owners = jnp.where(index < count, owners, intervals)
            return totals.at[owners].add(draws.reshape(width, paths), mode="drop")

        totals = jnp.zeros((intervals, paths), edges.dtype)
        if most is None:
            return lax.fori_loop(jnp.int32(0), jnp.int32((count + width - 1) // width), add, totals)

        def step(totals: Array, round_index: Array) -> tuple[Array, None]:
            return when_any(
                round_index * width < count, lambda t: add(round_index, t), totals
            ), None

        rounds = lax.iota(np.int32, -(-most // width))
        return lax.scan(jax.checkpoint(step, prevent_cse=False), totals, rounds)[0]

    return in_blocks(on_block, stream)
