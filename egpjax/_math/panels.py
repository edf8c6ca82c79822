"""Adaptive subdivision of intervals in [0, ∞), and Gauss rules on the pieces.

Panels are split at their geometric mean, and a panel that starts at 0 ever nearer to 0, so that
power laws and scales from 1e-300 to 1e300 take few of them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.compiling import compiled, is_small
from .._loops.loops import Mode, repeat
from .elementary import exp, log1p
from .quadrature import gauss_legendre
from .reductions import reduce_rows


class Panels(NamedTuple):
    """Arrays of shape (slots, batch), in no order: the ends of each panel, and its `figures`.
    An empty slot has equal ends, and figures of 0."""

    lower: Array
    upper: Array
    figures: Sequence[Array]

    @classmethod
    def of(cls, table: Array) -> "Panels":
        return cls(table[0], table[1], list(table[2:]))

    def filled(self) -> Array:
        return self.upper > self.lower


class _Search(NamedTuple):
    """`table` stacks the arrays of `Panels`. The panels between `edges` are assessed next: the
    first replaces the one in the slot `parent`, and the others go into free slots."""

    table: Array
    edges: Array
    parent: Array
    worst: Array
    searching: Array


def subdivide(
    assess: Callable[[Array], Sequence[Array]],
    excess: Callable[[Panels], Array],
    edges: Array,
    *,
    figures: int,
    rounds: int,
    parts: int = 2,
    mode: Mode = Mode.VALUE,
) -> tuple[Array, Array]:
    """Split the worst panel of each interval in `parts`, until none fails or `rounds` are done.

    The first panels lie between the sorted `edges`, of shape (edges, batch). `assess(edges)` gives
    this many `figures` for some adjacent panels, and `excess(panels)` is above 1 for those that
    fail. Derivatives hold the cuts fixed. This is staged if `assess` is.

    Returns the table for `Panels.of`, and the greatest excess that is left.
    """
    # The loop itself assesses the last few panels, so that `assess` is usually compiled once.
    early = max(len(edges) - 1 - parts, 0)
    known = assess(edges[: early + 1]) if early else None
    start = _begin(edges, known, figures, rounds, parts)

    def step(done: Array, search: _Search) -> _Search:
        return _advance(search, assess(search.edges), done, excess, early)

    search = repeat(lambda _, search: search.searching, step, start, rounds + 1, mode)
    return search.table, search.worst


def _rows(edges: Array, figures: Sequence[Array]) -> Array:
    filled = edges[1:] > edges[:-1]
    return jnp.stack([edges[:-1], edges[1:], *(jnp.where(filled, x, 0) for x in figures)])


@compiled("figures", "rounds", "parts", quick=is_small)
def _begin(edges: Array, known: Any, figures: int, rounds: int, parts: int) -> _Search:
    """A table with room for all the rounds, holding the first panels that are `known`."""
    early, size = max(len(edges) - 1 - parts, 0), edges.shape[1]
    is_end = (np.arange(2 + figures) < 2)[:, None, None]
    empty = jnp.where(is_end, lax.stop_gradient(edges[-1])[None, None], 0)
    table = jnp.broadcast_to(empty, (2 + figures, 1 + (rounds + 1) * (parts - 1), size))
    if early:
        table = jnp.concatenate([_rows(edges[: early + 1], known), table], axis=1)
    last = jnp.pad(edges[early:], ((0, early + parts + 1 - len(edges)), (0, 0)), "edge")
    parent = jnp.full(size, early, np.int32)
    return _Search(table, last, parent, jnp.zeros_like(edges[0]), jnp.ones(size, bool))


@compiled("excess", "early", quick=is_small)
def _advance(search: _Search, figures: Any, done: Array, excess: Any, early: int) -> _Search:
    """Enter the `figures` of the panels just assessed, and choose the next to split.

    That is the one with the greatest excess, among those that are wide enough for rounding to tell
    their parts from each other.
    """
    limits, parts = jnp.finfo(search.edges.dtype), len(search.edges) - 1
    rows = _rows(search.edges, figures)
    slot = lax.iota(np.int32, search.table.shape[1])[:, None]
    table = jnp.where((slot == search.parent[None])[None], rows[:, :1], search.table)
    table = lax.dynamic_update_slice_in_dim(table, rows[:, 1:], early + 1 + done * (parts - 1), 1)
    panels = Panels.of(lax.stop_gradient(table))
    badness = jnp.where(panels.filled(), excess(panels), 0)
    wide_enough = panels.upper - panels.lower > 2 * parts * float(limits.eps) * panels.upper
    wide_enough &= panels.upper > 2 * float(limits.tiny) ** 0.75
    divisible = jnp.where(wide_enough, badness, 0)
    worst, most, top = reduce_rows(maxima=[badness, divisible, panels.upper])
    searching = (most > 1) & ~jnp.isnan(worst)
    parent = jnp.argmax(divisible, 0).astype(np.int32)
    lower, upper = jnp.take_along_axis(table[:2], parent[None, None], 1, mode="clip")[:, 0]
    edges = jnp.where(searching[None], _split(lower, upper, top, parts), top[None])
    return _Search(table, edges, jnp.where(searching, parent, -1), worst, searching)


def _split(lower: Array, upper: Array, top: Array, parts: int) -> Array:
    """The edges of the parts of a panel, evenly spaced in log t.

    A panel from 0 is cut first at `upper` × `upper` / `top`, where `top` is the end of the whole
    interval. So repeated splits square the distance from 0, and soon reach any scale.
    """
    low, high = lax.stop_gradient((lower, upper))
    limits = jnp.finfo(lower.dtype)
    shrink = jnp.clip(high / top, float(limits.eps) ** 0.75, 0.5**parts)
    least = jnp.where(low > 0, low, jnp.maximum(high * shrink, float(limits.tiny) ** 0.75))
    # From 0, the first cut is at `least`.
    index = np.arange(parts + 1, dtype=lower.dtype)[:, None]
    shares = jnp.where((low > 0)[None], index / parts, (index - 1) / (parts - 1))
    cuts = least[None] * exp(shares * log1p((high - least) / least)[None])
    return jnp.where(index == 0, lower[None], jnp.where(index == parts, upper[None], cuts))


def gauss_nodes(lower: Array, upper: Array, *counts: int) -> tuple[Array, Array]:
    """Nodes and weights of Gauss rules of these sizes, one after another on a new first axis.

    They are spaced in log t, or in t^(1/3) on a panel that starts at 0.
    """
    rules = [gauss_legendre(count, lower.dtype) for count in counts]
    axes = tuple(range(1, lower.ndim + 1))
    u, weights = (np.expand_dims(np.concatenate(parts), axes) for parts in zip(*rules, strict=True))
    lower, width = lower[None], (upper - lower)[None]
    from_zero = lower == 0
    base = jnp.where(from_zero, 1, lower)
    length = log1p(jnp.where(from_zero, 1, width) / base)
    spaced = base * exp(u * length)
    return (
        jnp.where(from_zero, lower + width * u**3, spaced),
        weights * jnp.where(from_zero, width * (3 * u**2), spaced * length),
    )
