"""Sums of many pieces, each of which is the outcome of a loop.

The pieces of all lanes form one line, cut into equal stretches for a fixed crew of workers, and
each worker starts a piece as soon as it ends one.

`compound_sum` of a term that calls `iterate` gives the same draws, but compiles the step six times
and idles at the end of every round. For `truncated_gamma` it takes 3 to 4 times as long to compile,
and an eighth longer to run, which is why this second scheduler exists.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.types import PyTree
from .._loops.blocks import unfused
from .._loops.control import while_loop
from .._loops.tuning import tuning
from .._math.tables import count_below
from ._loops import take_lanes
from ._stream import Stream

_WORKERS_A_LANE = 32
# Adding single pieces to a huge total would lose them in float32.
_PIECES_A_SUBTOTAL = 256


class _Crew(NamedTuple):
    lane: Array
    piece: Array
    step: Array
    state: Array
    subtotal: Array
    totals: Array


def sum_pieces(
    advance: Callable[[tuple[Array, ...], Array, PyTree], Array],
    outcome: Callable[[Array, Array], tuple[Array, Array]],
    stream: Stream,
    counts: Array,
    parameters: PyTree,
    *,
    uniforms: int,
    max_steps: int,
) -> Array:
    """In each lane, the sum of the values of `counts` pieces, a float array of at least 1.

    A piece starts from a state of NaN and steps `state = advance(numbers, state, parameters)`,
    with `uniforms` fresh numbers each time, until `done, value = outcome(state, count)` says it is
    done, or `max_steps` make it NaN. The numbers depend on its lane and its place there, so the
    batch affects only how the sum rounds.
    """
    size = stream.lane.shape[0]
    counts = jnp.broadcast_to(counts, (size,))
    if size == 0:
        return counts
    workers = max(tuning().spare_lanes, tuning().workers_a_lane * size)
    lanes, pieces = _stretches(counts, min(workers, _WORKERS_A_LANE * size))
    whole = counts.astype(np.int32)

    def is_busy(crew: _Crew) -> Array:
        return (crew.lane < lanes[1:]) | ((crew.lane == lanes[1:]) & (crew.piece < pieces[1:]))

    def work(crew: _Crew) -> _Crew:
        """One step of each worker's piece. A worker that ends one moves on to the next."""
        inputs = stream, parameters, whole
        their_stream, their_parameters, count = take_lanes(inputs, crew.lane, size)
        fork, step = their_stream.fork(crew.piece).fork(crew.step), crew.step + 1
        # Two boundaries: fused with the cipher, a float64 step would call exp once an element.
        always, unused = step[0] > 0, (crew.state,) * uniforms
        numbers = unfused(always, lambda: fork.uniforms(uniforms, counts.dtype), unused)
        state = unfused(always, lambda: advance(numbers, crew.state, their_parameters), crew.state)
        done, value = outcome(state, count)
        ended = (done | (step >= max_steps)) & is_busy(crew)
        subtotal = crew.subtotal + jnp.where(ended, jnp.where(done, value, np.nan), 0)
        piece = crew.piece + ended.astype(np.int32)
        last = piece == count
        hand_in = last | (piece % _PIECES_A_SUBTOTAL == 0)
        return _Crew(
            crew.lane + last.astype(np.int32),
            jnp.where(last, 0, piece),
            jnp.where(ended, 0, step),
            jnp.where(ended, np.nan, state),
            jnp.where(hand_in, 0, subtotal),
            crew.totals.at[crew.lane].add(jnp.where(hand_in, subtotal, 0), mode="drop"),
        )

    empty = jnp.zeros(lanes[1:].shape, counts.dtype)
    start = _Crew(lanes[:-1], pieces[:-1], 0 * lanes[1:], empty + np.nan, empty, 0 * counts)
    crew = while_loop(lambda crew: jnp.any(is_busy(crew)), work, start)
    return crew.totals.at[crew.lane].add(crew.subtotal, mode="drop")


def _stretches(counts: Array, workers: int) -> tuple[Array, Array]:
    """The lane and piece at which each worker starts, and after them the end of the line.

    The cuts need only be in order, so the rounding of a long line in floats does no harm.
    """
    ends = jnp.cumsum(counts)
    cuts = ends[-1] * (lax.iota(counts.dtype, workers)[1:] / workers)
    lanes = jnp.minimum(count_below(ends, cuts, inclusive=True), counts.size - 1)
    pieces = jnp.clip(cuts - (ends - counts)[lanes], 0, counts[lanes] - 1).astype(np.int32)
    return jnp.pad(lanes.astype(np.int32), 1, constant_values=(0, counts.size)), jnp.pad(pieces, 1)
