"""The recursion x ← rho x + w along the last axis."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import libm
from .._numerics.blocks import padded_size
from .._numerics.control import scan
from .._numerics.elementary import Pair
from .._numerics.recurrences import compensated_add, linear_recurrence
from .._numerics.tuning import tuning
from ..random._loops import draw_array
from ..random._stream import Stream


def decay_terms(step: Array) -> tuple[Array, Array]:
    """rho as whole + part, with whole 0 or 1, so that a rho near 1 keeps its distance from 1."""
    short = step < math.log(2)
    return short.astype(step.dtype), jnp.where(short, libm.expm1(-step), libm.exp(-step))


class _Step(NamedTuple):
    """−log rho, rho in two terms, and the innovation with its rounding error."""

    length: Array
    whole: Array
    part: Array
    innovation: Array
    error: Array

    @classmethod
    def of(cls, length: Array, innovation: Array, error: Array) -> "_Step":
        return cls(length, *decay_terms(length), innovation, error)


def accumulate(start: Array, steps: Array, innovations: Array) -> Array:
    """The path from `start`, given one step −log rho and one innovation for each time."""
    values = _recur((start, jnp.zeros_like(start)), steps, jnp.moveaxis(innovations, -1, 0))[0]
    return jnp.moveaxis(values, 0, -1)


def draw_paths(
    draw: Callable[[Stream, Array], Array], key: Array, start: Array, steps: Array
) -> Array:
    """Paths from `start`, with innovations from `draw(stream, step)`.

    The result is that of `accumulate` on the innovations that `draw_array` would give. A path
    longer than one block is made a block at a time, so that the temporaries stay in cache. Each
    block takes the same random numbers as it would in a single pass.
    """
    length = len(steps)
    if length <= tuning().draw_block or not start.size:
        return accumulate(start, steps, draw_array(draw, key, start.shape + steps.shape, steps))
    count = -(-length // tuning().draw_block)
    block = padded_size(-(-length // count))
    blocks = jnp.pad(steps, (0, count * block - length)).reshape(count, block)
    stream = Stream.from_key(key, start.size * length)

    def extend(state: tuple[Array, Pair], steps: Array) -> tuple[tuple[Array, Pair], Array]:
        first, last = state
        lanes = Stream(stream.key0, stream.key1, first + lax.iota(np.uint32, block))
        values, errors = _recur(last, steps, draw(lanes, steps))
        return (first + np.uint32(block), (values[-1], errors[-1])), values

    def one_path(row: Pair) -> Array:
        first, start = row
        return scan(extend, (first, (start, 0 * start)), blocks)[1].ravel()[:length]

    paths = lax.map(one_path, (stream.lane[::length], start.ravel()))
    return paths.reshape(start.shape + steps.shape)


def _recur(start: Pair, steps: Array, innovations: Array) -> Pair:
    """Run x ← rho x + w along the first axis, and return each value with its rounding error.

    That error is carried into the next step, as in compensated summation (Kahan 1965). Without it,
    a float32 path would not decay at all over steps below 1e-7.
    """

    def advance(state: Pair, step: _Step) -> Pair:
        value, error = state
        carried = (step.whole + step.part) * error + step.error
        change = step.innovation + (step.part * value + carried)
        return compensated_add(step.whole * value, change)

    def as_step(end: Pair, chunk: _Step) -> _Step:
        return _Step.of(chunk.length.sum(0), *end)

    inputs = _Step.of(steps, innovations, jnp.zeros_like(steps))
    return linear_recurrence(advance, as_step, start, inputs)
