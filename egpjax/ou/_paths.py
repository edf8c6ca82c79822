"""The recursion x ← rho x + w along the last axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.types import Pair
from .._loops.blocks import padded_size
from .._loops.control import scan
from .._loops.recurrences import compensated_add, linear_recurrence
from .._loops.tuning import tuning
from .._math.elementary import exp, expm1
from ..random._loops import draw_array
from ..random._stream import Stream


def decay_terms(step: Array) -> tuple[Array, Array]:
    """rho as whole + part, with whole 0 or 1, so that a rho near 1 keeps its distance from 1."""
    short = step < 0.5
    return short.astype(step.dtype), jnp.where(short, expm1(-step), exp(-step))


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
    _, values = _recur((start, jnp.zeros_like(start)), steps, jnp.moveaxis(innovations, -1, 0))
    return jnp.moveaxis(values, 0, -1)


def draw_paths(
    draw: Callable[[Stream, Array], Array], key: Array, start: Array, steps: Array
) -> Array:
    """Paths from `start`, with innovations from `draw(stream, step)`.

    The result is that of `accumulate` on the innovations that `draw_array` would give. A large job
    is done a block at a time, so that the innovations are still in cache for the recursion. A block
    is several whole paths, or a stretch of a long one, and takes the same random numbers as it
    would in a single pass.
    """
    length, block = len(steps), tuning().draw_block
    # An accelerator has no cache to fit, and `draw_array` keeps its memory in bounds.
    together = start.size if tuning().wide_bytes is None else min(start.size, 1)
    if together * length <= block:
        return accumulate(start, steps, draw_array(draw, key, start.shape + steps.shape, steps))
    groups, rows = _divide(start.size, max(block // length, 1))
    stretches, width = _divide(length, block)
    stream, size = Stream.from_key(key, start.size * length), padded_size(rows * width)

    def extend(state: tuple[Array, Pair], steps: Array) -> tuple[tuple[Array, Pair], Array]:
        first, last = state
        lanes = Stream(stream.key0, stream.key1, first + lax.iota(np.uint32, size))
        innovations = draw(lanes, _padded(jnp.tile(steps, rows), size))[: rows * width]
        last, values = _recur(last, steps, innovations.reshape(rows, width).T)
        return (first + np.uint32(width), last), values.T

    def of_group(group: Pair) -> Array:
        first, start = group
        in_stretches = _padded(steps, stretches * width).reshape(stretches, width)
        values = scan(extend, (first, (start, 0 * start)), in_stretches)[1]
        return values.reshape(rows, -1)[:, :length]

    starts = _padded(start.ravel(), groups * rows).reshape(groups, rows)
    paths = lax.map(of_group, (stream.lane[:: rows * length], starts))
    return paths.reshape(-1, length)[: start.size].reshape(start.shape + steps.shape)


def _divide(total: int, most: int) -> tuple[int, int]:
    """The fewest equal parts of at most this size that cover the total, and their size."""
    count = -(-total // most)
    return count, -(-total // count)


def _padded(vector: Array, size: int) -> Array:
    return jnp.pad(vector, (0, size - len(vector)))


def _recur(start: Pair, steps: Array, innovations: Array) -> tuple[Pair, Array]:
    """Run x ← rho x + w along the first axis. Return the end with its rounding error, and the path.

    That error is carried into the next step, as in compensated summation (Kahan 1965). Without it,
    a float32 path would not decay at all over steps below 1e-7.
    """

    def advance(state: Pair, step: _Step) -> Pair:
        value, error = state
        # The error is added last, since the step before finishes with it and all else can overlap.
        rho = step.whole + step.part
        change = (step.part * value + (step.innovation + step.error)) + rho * error
        return compensated_add(step.whole * value, change)

    def as_step(end: Pair, chunk: _Step) -> _Step:
        return _Step.of(chunk.length.sum(0), *end)

    inputs = _Step.of(steps, innovations, jnp.zeros_like(steps))
    last, (values, _) = linear_recurrence(advance, as_step, start, inputs)
    return last, values
