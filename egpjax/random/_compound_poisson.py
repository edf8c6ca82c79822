"""Sums of a Poisson number of terms, at a cost that follows the terms where most sums are empty."""

from collections.abc import Callable
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.types import PyTree
from .._loops.blocks import any_in_batch, padded_size, unfused, when_any
from .._loops.control import while_loop
from ._loops import compound_sum, take_lanes
from ._poisson import draw_poisson
from ._stream import Stream, to_exponential

_GROUP, _ARRIVALS_A_ROUND = 128, 4
"""All groups wait for the busiest, and the larger they are, the less their counts differ. But a
small batch still draws all the arrivals of its group."""
_RARE = 0.5
"""The greatest mean for which lanes share their arrivals. A group then has about 64 at most."""
_MOST_ROUNDS = 64
"""The chance that a group needs more is below 1e-60."""

Term = Callable[[Stream, PyTree], PyTree]


def compound_poisson(term: Term, stream: Stream, mean: Array, parameters: PyTree) -> PyTree:
    """`compound_sum` of a Poisson count with this `mean`, for a stream of consecutive lanes."""
    term, rare = jax.jit(term), (mean >= 0) & (mean <= _RARE)
    mean, parameters = lax.stop_gradient((mean, parameters))

    def add_frequent(totals: PyTree) -> PyTree:
        counts = draw_poisson(stream.fork(0), jnp.where(rare, 0, mean))
        return jax.tree.map(jnp.add, totals, compound_sum(term, stream.fork(1), counts, parameters))

    totals = _rare_sums(term, stream.fork(2), jnp.where(rare, mean, 0), parameters)
    return when_any(~rare, add_frequent, totals)


def _rare_sums(term: Term, stream: Stream, mean: Array, parameters: PyTree) -> PyTree:
    """Each group of lanes has one Poisson process, whose arrivals go to its lanes at random.

    A lane keeps those that come before its mean. What it gets thus depends on no other lane's
    parameters, and no lane is asked whether it has any.
    """
    size, first = stream.lane.size, stream.lane[:1].sum(dtype=np.uint32)
    totals = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, stream, parameters))
    if not size:
        return totals
    # The batch may start and end within a group.
    groups = padded_size((size + _GROUP - 2) // _GROUP + 1)
    slots = (_ARRIVALS_A_ROUND, groups)
    rank, group = (lax.broadcasted_iota(np.uint32, slots, axis).ravel() for axis in (0, 1))
    of_slots = Stream(
        stream.key0, stream.key1, (first // _GROUP + group) * _ARRIVALS_A_ROUND + rank
    )
    first_lanes = group.astype(np.int32) * _GROUP - (first % _GROUP).astype(np.int32)
    latest = mean.max()

    def arrive(index: Array) -> tuple[Array, Array]:
        wait, place = of_slots.fork(0).fork(index).uniforms(2, mean.dtype)
        lanes = first_lanes + (place * _GROUP).astype(np.int32)
        return to_exponential(wait) * (1 / _GROUP), jnp.where(lanes < 0, size, lanes)

    def add_arrivals(carry: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
        index, clock, totals = carry
        blank = jnp.zeros(rank.shape, mean.dtype)
        waits, lanes = unfused(index >= 0, lambda: arrive(index), (blank, first_lanes))
        times = jnp.stack(list(accumulate(waits.reshape(slots), initial=clock))[1:])
        limit, taken = take_lanes((mean, parameters), lanes, size)

        def kept() -> PyTree:
            terms = term(of_slots.fork(1).fork(index), taken)
            return jax.tree.map(lambda leaf: jnp.where(times.ravel() < limit, leaf, 0), terms)

        terms = unfused(index >= 0, kept, jax.tree.map(lambda _: blank, totals))
        totals = jax.tree.map(lambda a, b: a.at[lanes].add(b, mode="drop"), totals, terms)
        return index + 1, times[-1], totals

    def unfinished(carry: tuple[Array, Array, PyTree]) -> Array:
        return (carry[0] < _MOST_ROUNDS) & any_in_batch(carry[1] < latest)

    start = jnp.int32(0), jnp.zeros(groups, mean.dtype), totals
    return while_loop(unfinished, add_arrivals, start)[2]
